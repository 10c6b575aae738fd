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
        self._multipliers: dict[int, tuple[Vector, Vector]] = {}
        """By key: those of the last adversary's rows, and what they leave of the direction."""

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        lp, n = self._follower_lp, len(self.columns)
        lp.set_cost(self._all.slopes(point) + tilt[self.columns])
        if self._others.nnz:
            shift = np.append(np.zeros(n), self._others @ point)
            lp.set_bounds(self._lower - shift, self._upper - shift)
        if lp.solve() is not LPStatus.OPTIMAL:
            return False
        point[self.columns], on_rows = lp.point_and_row_multipliers()
        rates[self._owned] = np.append(self._all.slopes(point) - self._own.T @ on_rows, on_rows)
        return True

    def assume(self, point: Vector) -> None:
        at = np.append(point[self.columns], self._rows @ point)
        equality = self._lower == self._upper
        self._down = np.append(
            np.where(equality, 0, np.minimum(self._lower - at, 0)), np.full(len(self._deltas), -math.inf)
        )
        self._up = np.append(np.where(equality, 0, np.maximum(self._upper - at, 0)), self._deltas)
        self._cost, self._placed = self._all.slopes(point), False

    def ceiling(self, key: int, direction: Vector) -> float:
        """The rows' last multipliers stay feasible, since those of the columns' bounds take up any change."""
        if key not in self._multipliers:
            return math.inf
        on_rows, through_rows = self._multipliers[key]
        betas = on_rows[-len(self._deltas) :]
        slopes = np.append(direction[self.columns] - through_rows - betas[self._member] * self._cost, on_rows)
        priced = np.flatnonzero(np.abs(slopes) > tolerances.NOISE)
        return float(slopes[priced] @ np.where(slopes > 0, self._up, self._down)[priced])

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
        through_rows, betas = self._own.T @ on_rows[:height], on_rows[height:][self._member]
        self._multipliers[key] = on_rows, through_rows
        move[np.bincount(self._member, own != 0)[self._member] == 0] = 0
        result.move[self.columns] = move
        # The rise falls as room is used up, and as the move grows dearer.
        result.slopes[self.columns] -= own - betas * self._cost
        if self._others.nnz:
            result.slopes -= self._others.T @ on_rows[:height]
        if self._all.prices is not None:
            result.slopes -= self._all.prices.T @ (betas * move)
        return True

    def edge_slopes(self, direction: Vector) -> Vector:
        """Per quantity: how `direction` changes along the edge that moves it, in the last response's basis."""
        own, slopes = direction[self.columns], np.zeros(len(self.problem.lower))
        on_rows = self._follower_lp.row_prices(own[None, :])[0]
        slopes[self._owned] = np.append(own - self._own.T @ on_rows, on_rows)
        return slopes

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
