"""Find the followers that finitely many responses describe, and lay each out in dense arrays.

Those are the polyhedral ones with a linear cost that see only bounded integers of the leader.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pyomo_nrb._presolve.bounds import implied_ranges
from pyomo_nrb._presolve.grids import is_delicate, spacings
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Follower, Problem

_MOST_ENTRIES = 4_000_000
_MOST_VALUES = 1e6  # of one integer
_OPPOSED = -0.9  # the cosine between the two levels' costs


@dataclass(frozen=True, eq=False)
class Discrete:
    """It minimises `(cost + prices @ x) @ y`, where y and then `own @ y + leader @ x` lie within the bounds."""

    follower: Follower
    linking: Indices
    """The columns of x."""
    own: Vector
    leader: Vector
    prices: Vector | None
    lower: Vector
    upper: Vector
    step: Vector
    cost_grid: float
    """The spacing of its cost's values, or 0."""
    has_grid: bool
    """Whether its variables, rows and cost all take evenly spaced values."""
    is_opposed: bool
    """Whether the leader wants nearly the opposite of what it wants."""
    is_max_min: bool
    """Whether the leader wants little else."""

    @property
    def has_moves(self) -> bool:
        """Whether clauses over moves describe its optimal responses."""
        return self.has_grid and not self.is_max_min

    @property
    def has_responses(self) -> bool:
        """Whether it gets clauses over responses."""
        return not self.has_grid or self.is_opposed

    @cached_property
    def moving(self) -> Indices:
        """The rows that the leader moves."""
        return np.flatnonzero(self.leader.any(axis=1))

    def slopes(self, x: Vector) -> Vector:
        return self.follower.cost if self.prices is None else self.follower.cost + self.prices @ x


_found: WeakKeyDictionary[Problem, dict[int, Discrete]] = WeakKeyDictionary()


def discrete_followers(problem: Problem) -> dict[int, Discrete]:
    """By position. A continuous follower counts only in a max-min problem, where other bounds are worthless."""
    if problem not in _found:
        wanted = {j: f for j, f in enumerate(problem.followers) if _is_candidate(problem, f)}
        _found[problem] = {}
        if wanted:
            low, high = implied_ranges(problem.matrix, problem.lower, problem.upper, problem.step)
            counts = np.maximum(np.abs(low), np.abs(high)) / np.where(problem.step > 0, problem.step, 1)
            bounded = (problem.step > 0) & (counts <= _MOST_VALUES)
            for j, follower in wanted.items():
                whole = follower.columns[problem.step[follower.columns] > 0]
                laid = _laid_out(problem, follower, bounded) if bounded[whole].all() else None
                if laid is not None:
                    _found[problem][j] = laid
    return _found[problem]


def _is_candidate(problem: Problem, follower: Follower) -> bool:
    if not (follower.polyhedral and len(follower.columns)) or follower.hessian is not None or follower.multipliers:
        return False
    if problem.step[follower.columns].any():
        return True
    return follower.linear and bool(problem.step.any()) and _cosines(problem, follower)[1] < _OPPOSED


def _cosines(problem: Problem, follower: Follower) -> tuple[float, float]:
    """Between its cost and the leader's, over its own columns and over all."""
    units = np.where(problem.step > 0, problem.step, 1)
    ours, theirs = problem.cost * units, follower.cost * units[follower.columns]
    inner = ours[follower.columns] @ theirs / (np.linalg.norm(theirs) or 1)
    return float(inner / (np.linalg.norm(ours[follower.columns]) or 1)), float(inner / (np.linalg.norm(ours) or 1))


def _laid_out(problem: Problem, follower: Follower, bounded: Mask) -> Discrete | None:
    rows, columns, prices = problem.matrix[follower.rows], follower.columns, follower.prices
    linking = np.setdiff1d(rows.indices if prices is None else np.append(rows.indices, prices.indices), columns)
    size = (len(follower.rows) + len(columns) * (prices is not None)) * (len(columns) + len(linking))
    if size > _MOST_ENTRIES or not bounded[linking].all():
        return None
    dense = rows[:, np.append(columns, linking)].toarray()
    forms = sparse.csr_array(np.vstack([dense, np.append(follower.cost, np.zeros(len(linking)))]))
    step, owned = problem.step[np.append(columns, linking)], problem.owned(follower)
    if is_delicate(forms, step).any() or np.abs(forms.data).max(initial=0) > tolerances.LOOSE:
        return None
    tariff = None if prices is None else prices[:, linking].toarray()
    charges = np.column_stack([follower.cost] + ([] if tariff is None else [tariff * problem.step[linking]]))
    cost, cost_step = sparse.csr_array(charges.reshape(1, -1)), np.repeat(problem.step[columns], charges.shape[1])
    if is_delicate(cost, cost_step).any():
        return None
    even = (spacings(forms, step) > 0) | (np.diff(forms.indptr) == 0)
    own, whole = _cosines(problem, follower)
    return Discrete(
        follower,
        linking,
        dense[:, : len(columns)],
        dense[:, len(columns) :],
        tariff,
        problem.lower[owned],
        problem.upper[owned],
        problem.step[columns],
        cost_grid=float(spacings(cost, cost_step)[0]),
        has_grid=bool(even.all() and step.all() and tariff is None),
        is_opposed=own < _OPPOSED,
        is_max_min=whole < _OPPOSED,
    )
