"""Linear followers, with or without prices. All of them share one LP, since a call costs more than a pivot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.base import Oracle, Worst
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem, merged

# Primal simplex after a change of costs, and dual after one of bounds.
_OPTIONS: dict[str, Any] = {"simplex_strategy": 0, "simplex_dual_edge_weight_strategy": 1}
_MOST_ENTRIES = 2e6
_TIE, _HUGE = 1e-6, 1e30
_PER_DIRECTION, _PER_ENTRY = 1.5e-5, 2e-8  # work


class LinearOracle(Oracle):
    together = True

    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        return follower.polyhedral and follower.hessian is None and not problem.step[follower.columns].any()

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        self._all = whole = merged(self.members)
        self._owned, self._rows = problem.owned(whole), problem.matrix[whole.rows]
        self._own = sparse.csr_array(self._rows[:, whole.columns])
        self._others = sparse.csr_array(
            self._rows @ sparse.diags_array(1.0 - np.isin(np.arange(problem.width), whole.columns))
        )
        self._others.eliminate_zeros()
        self._lower, self._upper = problem.lower[self._owned], problem.upper[self._owned]
        self._member = np.repeat(np.arange(len(self.members)), [len(follower.columns) for follower in self.members])
        self._deltas = np.array([math.inf if follower.delta is None else follower.delta for follower in self.members])
        self._bases: dict[int, Any] = {}
        self._held = whole.cost
        """The costs in the adversary's rows."""
        self._last: int | None = None
        self._directions: dict[int, Vector] = {}
        self._ceilings: dict[int, float] = {}
        self._stack: Vector | None = None
        of_rows = np.repeat(np.arange(len(self.members)), [len(follower.rows) for follower in self.members])
        self._order = np.argsort(np.append(self._member, of_rows), kind="stable")
        """The quantities, follower by follower."""
        self._starts = np.cumsum([0, *(len(f.columns) + len(f.rows) for f in self.members)])[:-1]
        self._transposed = sparse.csr_array(self._own.T)
        self._prices_transposed = None if whole.prices is None else whole.prices.T
        self._has_basis = False

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        lp, n = self._follower_lp, len(self.columns)
        cost = self._all.slopes(point)
        lp.set_cost(cost + tilt[self.columns])
        if self._others.nnz:
            shift = np.append(np.zeros(n), self._others @ point)
            lp.set_bounds(self._lower - shift, self._upper - shift)
        self._has_basis = lp.solve() is LPStatus.OPTIMAL
        if not self._has_basis:
            return False
        point[self.columns], on_rows = lp.point_and_row_multipliers()
        rates[self._owned] = np.append(cost - self._transposed @ on_rows, on_rows)
        self._on_rows = on_rows
        return True

    def assume(self, point: Vector) -> None:
        at = np.append(point[self.columns], self._rows @ point)
        equality = self._lower == self._upper
        self._down = np.append(
            np.where(equality, 0, np.minimum(self._lower - at, 0)), np.full(len(self._deltas), -math.inf)
        )
        self._up = np.append(np.where(equality, 0, np.maximum(self._upper - at, 0)), self._deltas)
        self._cost, self._placed = self._all.slopes(point), False
        self._ceilings = {}

    def ceiling(self, key: int, direction: Vector) -> float:
        """From the follower's basis, for all rows at once. It is exact until an edge meets a further constraint."""
        if not self._has_basis or len(self._owned) * len(self._directions) > _MOST_ENTRIES:
            return math.inf
        if self._directions.get(key) is not direction:
            self._directions[key], self._stack = direction, None
            return float(self._by_basis(direction[None, self.columns])[0])
        if not self._ceilings:
            if self._stack is None:
                self._stack = np.array([known[self.columns] for known in self._directions.values()])
            self._ceilings = dict(zip(self._directions, self._by_basis(self._stack).tolist(), strict=True))
        return self._ceilings.get(key, math.inf)

    def _by_basis(self, directions: Vector) -> Vector:
        """Any multipliers of the rows, and any beta, bound a rise: those of the columns' bounds take up the rest."""
        self.clock.work += len(directions) * (_PER_DIRECTION + _PER_ENTRY * len(self._owned))
        order, count = self._order, len(self._owned)
        on_rows = self._follower_lp.row_prices(directions)
        slopes = np.hstack([directions - (self._transposed @ on_rows.T).T, on_rows])[:, order]
        costs = np.append(self._cost - self._transposed @ self._on_rows, self._on_rows)[order]
        down, up = self._down[:count][order], self._up[:count][order]
        priced = np.where(costs > 0, down == 0, up == 0) & (np.abs(costs) > _TIE) & (down < up)
        costs = np.where(np.abs(costs) > tolerances.NOISE, costs, 0)
        ratios = slopes * np.where(priced, 1 / np.where(priced, costs, 1), 0)
        betas = np.maximum(np.maximum.reduceat(ratios, self._starts, axis=1), 0) * (self._deltas < math.inf)
        spread, deltas = np.diff(self._starts, append=count), np.where(self._deltas < math.inf, self._deltas, 0)
        down, up, least = np.maximum(down, -_HUGE), np.minimum(up, _HUGE), np.full(betas.shape, math.inf)
        for share in (1.0, 0.0):
            left = slopes - np.repeat(betas, spread, axis=1) * costs if share else slopes
            left[np.abs(left) <= 10 * tolerances.NOISE] = 0
            rises = np.add.reduceat(np.maximum(left * down, left * up), self._starts, axis=1)
            least = np.minimum(least, rises + share * betas * deltas)
        return least.sum(axis=1)

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        lp, height = self._place_adversary(), self._own.shape[0]
        if key != self._last:
            if self._last is not None:
                self._bases[self._last] = lp.save_basis()
            if key in self._bases:
                lp.restore_basis(self._bases[key])
            self._last = key
        own = direction[self.columns]
        lp.set_cost(-own)
        status = lp.solve()
        if status is LPStatus.UNBOUNDED:
            return False
        if status is not LPStatus.OPTIMAL:
            raise NumericalError("HiGHS found no near-optimal response, although one exists. Rescale the model.")
        move, on_rows = lp.point_and_row_multipliers()
        on_rows = -on_rows
        betas = on_rows[height:][self._member]
        move[np.bincount(self._member, own != 0)[self._member] == 0] = 0
        result.move[self.columns] = move
        # The rise falls as room is used up, and as the move grows dearer.
        result.slopes[self.columns] -= own - betas * self._cost
        if self._others.nnz:
            result.slopes -= self._others.T @ on_rows[:height]
        if self._prices_transposed is not None:
            result.slopes -= self._prices_transposed @ (betas * move)
        return True

    def _place_adversary(self) -> LinearProgram:
        lp = self._adversary_lp
        if not self._placed:
            changed = np.flatnonzero(self._cost != self._held)
            lp.set_entries(self._own.shape[0] + self._member[changed], changed, self._cost[changed])
            lp.set_bounds(self._down, self._up)
            self._held, self._placed = self._cost, True
        return lp

    @cached_property
    def _follower_lp(self) -> LinearProgram:
        return LinearProgram(self._own, self._all.cost, self._lower, self._upper, self.clock, **_OPTIONS)

    @cached_property
    def _adversary_lp(self) -> LinearProgram:
        """Over the moves, with a last row for each follower's loss."""
        count, self._held = len(self.columns), self._cost
        losses = sparse.csr_array((self._cost, (self._member, np.arange(count))), (len(self.members), count))
        matrix = sparse.csr_array(sparse.vstack([self._own, losses]))
        return LinearProgram(matrix, np.zeros(count), self._down, self._up, self.clock, **_OPTIONS)
