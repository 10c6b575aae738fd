"""What an oracle answers, once the leader has decided."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import Follower, Problem


@dataclass(eq=False)
class Worst:
    """The near-optimal responses that raise a row most. Each oracle fills in its own followers' entries."""

    move: Vector
    """Per column."""
    slopes: Vector
    """Per column: the rate at which the rise changes with it, where the oracle knows that."""


class Oracle(abc.ABC):
    together: ClassVar[bool] = False
    """Whether one oracle serves all followers of its kind, or each has its own."""
    is_slow: ClassVar[bool] = False
    """Whether an answer takes a search of its own."""

    @staticmethod
    @abc.abstractmethod
    def accepts(problem: Problem, follower: Follower) -> bool: ...

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        self.problem, self.clock = problem, clock
        self.members = [problem.followers[j] for j in followers]
        self.columns: Indices = np.concatenate([follower.columns for follower in self.members])

    @abc.abstractmethod
    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        """Put optimal responses into `point`. False if there are none.

        `tilt` is a tiny cost per column that may break ties. `rates` takes, per quantity, the rate at which the least
        cost changes with its bounds, if the followers have multipliers.
        """

    @abc.abstractmethod
    def assume(self, point: Vector) -> None:
        """The responses in `point` are optimal. What follows is about this point."""

    @abc.abstractmethod
    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        """Maximise `direction`, which has an entry per column. False if there is no limit. Calls with the same
        `key` resemble each other."""

    def ceiling(self, key: int, direction: Vector) -> float:
        """A bound on the worst rise that costs no solve."""
        return np.inf


def linking(problem: Problem, follower: Follower) -> Indices:
    """The columns that are not the follower's, but that its problem depends on."""
    parts = [problem.matrix[follower.rows].indices]
    if follower.prices is not None:
        parts.append(follower.prices.indices)
    if follower.term is not None and not follower.polyhedral:
        parts.append(np.array([follower.term]))
    seen = np.unique(np.concatenate(parts))
    if problem.terms is not None and (inside := np.flatnonzero(np.isin(problem.terms.columns, seen))).size:
        seen = np.union1d(np.setdiff1d(seen, problem.terms.columns), problem.terms.mentions[inside].indices)
    return np.setdiff1d(seen, follower.columns)
