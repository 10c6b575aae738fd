"""An oracle for every follower of a problem."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._oracles.base import Oracle, Worst
from pyomo_nrb._oracles.conic import ConicOracle
from pyomo_nrb._oracles.integer import IntegerOracle
from pyomo_nrb._oracles.linear import LinearOracle
from pyomo_nrb._oracles.listed import ListedOracle
from pyomo_nrb._oracles.nonconvex import NonconvexOracle
from pyomo_nrb._oracles.parametric import WeightedOracle
from pyomo_nrb._oracles.quadratic import QuadraticOracle
from pyomo_nrb._problem.arrays import Mask, Vector
from pyomo_nrb._problem.problem import Problem

ORACLES: tuple[type[Oracle], ...] = (
    LinearOracle,
    QuadraticOracle,
    WeightedOracle,
    ListedOracle,
    IntegerOracle,
    ConicOracle,
    NonconvexOracle,
)
"""A follower gets the first that accepts it."""


class Ensemble:
    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._problem = problem
        kinds: dict[type[Oracle] | None, list[int]] = defaultdict(list)
        for j, follower in enumerate(problem.followers):
            if len(follower.columns):
                kinds[next((kind for kind in ORACLES if kind.accepts(problem, follower)), None)].append(j)
        self.is_complete = kinds.pop(None, None) is None
        groups = [
            (kind, group)
            for kind, members in kinds.items()
            if kind is not None
            for group in ([members] if kind.together else [[j] for j in members])
        ]
        self.oracles = [kind(problem, group, clock) for kind, group in groups]
        self._of = {j: oracle for oracle, (_, group) in zip(self.oracles, groups, strict=True) for j in group}
        self._involved: dict[int, tuple[list[Oracle], Mask]] = {}
        self._directions: dict[int, tuple[Vector, Vector]] = {}
        self._told: set[Oracle] = set()

    def respond(self, point: Vector, tilt: Vector) -> Vector | None:
        """Put optimal responses into `point`, and the multipliers that the leader uses. Returns the rate at which a
        follower's least cost changes with each quantity's bounds; None if some follower has no optimum."""
        problem = self._problem
        rates = np.zeros(len(problem.lower))
        if not all(oracle.respond(point, tilt, rates) for oracle in self.oracles):
            return None
        for follower in problem.followers:
            for used in follower.multipliers:
                if used.column is not None:
                    point[used.column] = used.factor * rates[problem.width + used.row] + used.value
        return rates

    def assume(self, point: Vector) -> None:
        """The responses in `point` are optimal. What follows is about this point."""
        self._point, self._told = point, set()

    def ceiling(self, k: int, normal: Vector) -> float:
        """A bound on `worst` that costs no solve."""
        oracles, direction = self._facing(k, normal)
        return sum(oracle.ceiling(k, direction) for oracle in oracles)

    def worst(self, k: int, normal: Vector) -> Worst | None:
        """For protected row k, whose gradient is `normal`. None if the followers can raise it without limit."""
        oracles, direction = self._facing(k, normal)
        result = Worst(np.zeros(len(normal)), np.zeros(len(normal)))
        return result if all(oracle.worst(k, direction, result) for oracle in oracles) else None

    def _facing(self, k: int, normal: Vector) -> tuple[list[Oracle], Vector]:
        if k not in self._involved:
            followers, moving = self._problem.protected[k].followers, np.zeros(len(normal), dtype=bool)
            for j in followers:
                moving[self._problem.followers[j].columns] = True
            self._involved[k] = list(dict.fromkeys(self._of[j] for j in followers if j in self._of)), moving
        oracles, moving = self._involved[k]
        for oracle in oracles:
            if oracle not in self._told:
                oracle.assume(self._point)
                self._told.add(oracle)
        if k not in self._directions or self._directions[k][0] is not normal:  # oracles know a direction by identity
            self._directions[k] = normal, normal * moving
        return oracles, self._directions[k][1]
