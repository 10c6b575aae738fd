"""Further responses of an integer linear follower at the model's current values, for the cuts of `responses`."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_nrb._checking.arrays import conic_of, dense, numbers
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.conic import solve_conic
from pyomo_nrb._engines.level_sets import repaired
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._modeling.convex.form import Form
from pyomo_nrb._modeling.convex.function import Function, is_number
from pyomo_nrb._modeling.convex.program import Program
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.conic import Conic

_CLEAR = 1e-6


class Examiner:
    def __init__(self, program: Program, form: Form, optimum: Vector, clock: Clock) -> None:
        """`optimum` is an optimal response, from which all moves start."""
        self._program, self._form, self._clock = program, form, clock
        self._optimum, self._current = optimum, numbers(program.variables)
        before = [variable.value for variable in program.variables]
        try:
            _assign(program, optimum.tolist())
            self._origin = numbers([*program.variables, *form.definitions])
        finally:
            _assign(program, before)
        integer = np.append(program.integer, np.zeros(len(form.definitions), dtype=bool))
        self._conic = repaired(dataclasses.replace(conic_of(form), integer=integer).around(self._origin))

    def cheapest(self, direction: Function, rise: float) -> Vector | None:
        """The best response among those that raise `direction` by `rise` over the current one."""
        normal = dense(direction, len(self._origin))
        risen = normal[: len(self._optimum)] @ (self._optimum - self._current)
        return self._best(self._conic.with_rows(-normal[None, :], np.array([risen - rise])))

    def clear_of_ties(self, direction: Function | None) -> Vector | None:
        """The best response, or the worst near-optimal one, among those that a small step of the leader's would
        leave feasible and near-optimal."""
        conic, count, delta = self._conic, len(self._form.rows), self._program.delta
        moving = [
            not (row.equality or (row.room.has_numeric_slopes and is_number(row.room.constant)))
            for row in self._form.rows
        ]
        clearance = np.zeros(len(conic.limits))
        clearance[:count] = _CLEAR * np.where(moving, abs(conic.matrix[:count]).sum(axis=1), 0)
        conic = dataclasses.replace(conic, limits=conic.limits - clearance)
        if direction is not None:
            if delta != math.inf:
                moved = np.abs(conic.cost[: len(self._optimum)] * self._current)
                moved = np.where(self._optimum != self._current, moved, moved / 100)
                size = moved.max(initial=self._program.least_size)
                conic = conic.with_rows(conic.cost[None, :], np.array([(delta or 0) - _CLEAR * size]))
            conic = conic.towards(dense(direction, len(self._origin)))
        return self._best(conic)

    def _best(self, conic: Conic) -> Vector | None:
        solution = solve_conic(conic, self._clock)
        return self._optimum + solution.point[: len(self._optimum)] if solution.status is LPStatus.OPTIMAL else None


def _assign(program: Program, values: list[float]) -> None:
    for variable, x in zip(program.variables, values, strict=True):
        variable.set_value(x, skip_validation=True)
