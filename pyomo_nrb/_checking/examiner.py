"""Solve a convex or integer linear follower, and its adversaries, at the model's current values."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._checking.arrays import conic_of, dense, numbers
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.conic import solve_conic
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._modeling.convex.form import Form
from pyomo_nrb._modeling.convex.function import Function, is_number
from pyomo_nrb._modeling.convex.program import Program
from pyomo_nrb._oracles.conic_moves import Adversary, cost_of, is_bounded, repaired
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._verification.check import Optimality

_CLEAR = 1e-6


class Examiner:
    def __init__(self, program: Program, form: Form, clock: Clock) -> None:
        self.program, self._form, self._delta, self._clock = program, form, program.delta, clock
        self._count = len(program.variables)
        integer = np.append(program.integer, np.zeros(len(form.definitions), dtype=bool))
        self._point = numbers([*program.variables, *form.definitions])
        self._point[integer] = np.round(self._point[integer])
        self._exact = dataclasses.replace(conic_of(form), integer=integer).around(self._point)

    def optimality(self, feasible: bool, tolerance: float) -> Optimality:
        """`feasible` tells whether the current response is, within the tolerance."""
        conic = self._conic = repaired(self._exact) if feasible else self._exact
        solution = solve_conic(conic, self._clock)
        if solution.status is not LPStatus.OPTIMAL:
            return Optimality(math.inf if solution.status is LPStatus.UNBOUNDED else math.nan, False)
        move, self._multipliers = solution.point, solution.multipliers
        gap = -cost_of(conic, move)
        weights = np.where(np.abs(move) > tolerances.FEASIBLE, 1, 1e-2)
        unit = self.program.least_size
        self._size = size = float(np.abs(weights * conic.cost * self._point).max(initial=unit))
        rounding = np.sum((abs(conic.factor) @ np.abs(self._point) * tolerance / 10) ** 2)
        ok, note = feasible and gap <= tolerance * size + rounding, ""
        if feasible and not ok and conic.cones:
            # Where the feasible set has no interior, an error e in a constraint moves the optimum by sqrt(e).
            error = np.abs(conic.limits - self._exact.limits) + tolerances.LP * np.abs(conic.limits)
            ok = gap <= min(4 * np.abs(self._multipliers) @ error, 10 * math.sqrt(tolerance) * size)
            note = (
                f"Follower '{self.program.name}' has almost no room at this decision (Slater's condition fails), so "
                f"its optimum is known only to within {gap * self.program.unit:.1g}."
            ) * bool(ok)
        # A cost is flat at a curved minimum, so Clarabel places it no better than a response that costs the same.
        as_good = bool(conic.cones) and ok and (gap <= tolerances.LP * size or note)
        self._centre = np.zeros(len(move)) if as_good else move
        self._at_optimum = repaired(conic.around(self._centre))
        if self._delta is not None:
            central = dataclasses.replace(solution, point=move - self._centre)
            self._adversary = Adversary(self._at_optimum, self._delta, central, unit, self._clock)
        return Optimality(
            gap * self.program.unit + 0.0, bool(ok), response=(self._point + move)[: self._count], note=note
        )

    def worst(self, direction: Function) -> Vector | None:
        """The near-optimal response with the largest `direction`; None if there is no limit."""
        move = self._adversary.worst(dense(direction, len(self._point)))
        return None if move is None else (self._point + self._centre + move)[: self._count]

    def cheapest(self, direction: Function, rise: float) -> Vector | None:
        """The best response among those that raise `direction` by `rise`."""
        normal = dense(direction, len(self._point))
        solution = solve_conic(self._conic.with_rows(-normal[None, :], np.array([-rise])), self._clock)
        return (self._point + solution.point)[: self._count] if solution.status is LPStatus.OPTIMAL else None

    def clear_of_ties(self, direction: Function | None) -> Vector | None:
        """The best response, or the worst near-optimal one, among those that a small step of the leader's would
        leave feasible and near-optimal."""
        conic, count = self._at_optimum, len(self._form.rows)
        moving = [
            not (row.equality or (row.room.has_numeric_slopes and is_number(row.room.constant)))
            for row in self._form.rows
        ]
        clearance = np.zeros(len(conic.limits))
        clearance[:count] = _CLEAR * np.where(moving, abs(conic.matrix[:count]).sum(axis=1), 0)
        conic = dataclasses.replace(conic, limits=conic.limits - clearance)
        if direction is not None:
            if self._delta != math.inf:
                conic = conic.with_rows(conic.cost[None, :], np.array([(self._delta or 0) - _CLEAR * self._size]))
            conic = conic.towards(dense(direction, len(self._point)))
        solution = solve_conic(conic, self._clock)
        solved = solution.status is LPStatus.OPTIMAL
        return (self._point + self._centre + solution.point)[: self._count] if solved else None

    def is_bounded(self) -> bool:
        if all(variable.has_lb() and variable.has_ub() for variable in self.program.variables):
            return True
        return is_bounded(self._at_optimum, self._count, self._delta or 0.0, self._clock)

    def prices(self) -> dict[int, float]:
        """By the id of each constraint: the rate at which the least cost changes with its right-hand side."""
        prices: dict[int, float] = {}
        for row, multiplier in zip(self._form.rows, self._multipliers.tolist(), strict=False):
            prices[id(row.source)] = prices.get(id(row.source), 0.0) - row.rate * multiplier
        for cone, (_, span) in zip(self._form.cones, self._conic.spans(), strict=True):
            # The quadratic spelling is the cone's own form, times twice its last signed entry.
            size = 2 * self._conic.limits[span][cone.cone.signed[-1]]
            if cone.spelled is not None and size > tolerances.FEASIBLE:
                prices[id(cone.spelled.source)] = float(-cone.spelled.rate * self._multipliers[span.start] / size)
        return {} if self.program.integer.any() else prices

    def accepts(self, prices: list[tuple[Any, float]], tolerance: float) -> bool:
        """Whether some optimal multipliers have these prices. If so, `prices()` completes them.

        They do if the response stays optimal once their constraints are charged for and dropped.
        """
        conic, given = self._conic, {id(constraint): price for constraint, price in prices}
        charges, kept = np.zeros(len(conic.limits)), np.ones(len(conic.limits), dtype=bool)
        unplaced = dict(given)
        for i, row in enumerate(self._form.rows):
            if id(row.source) in given:
                kept[i], charge = False, -given[id(row.source)] / row.rate
                if row.equality or charge >= 0:
                    charges[i], unplaced[id(row.source)] = charge, 0.0
        if max(map(abs, unplaced.values())) > tolerance * self._size * self.program.unit:
            return False
        # Within a box, rounding error in a price cannot make the problem unbounded.
        reach, unit = np.maximum(1, np.abs(self._point)), sparse.identity(len(self._point))
        charged = dataclasses.replace(conic, cost=conic.cost + conic.matrix.T @ charges).keeping(kept)
        boxed = charged.with_rows(sparse.vstack([unit, -unit]), np.append(reach, reach))
        solution = solve_conic(boxed, self._clock)
        if solution.status is not LPStatus.OPTIMAL:
            return False
        size = max(self._size, float(np.abs(conic.cost) @ reach))
        if charges @ conic.limits - cost_of(charged, solution.point) > tolerance * size:
            return False
        rows = np.flatnonzero(kept[: len(conic.equality)])
        self._multipliers = np.append(charges[: len(conic.equality)], self._multipliers[len(conic.equality) :])
        self._multipliers[rows] = solution.multipliers[: len(rows)]
        return True
