"""Solve any follower, and any adversary, with a global solver: for what no convex solver can take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Objective, Var, value
from pyomo.core.expr.visitor import replace_expressions

from pyomo_nrb._backends.external import Ending, ExternalSolver
from pyomo_nrb._checking.arrays import numbers
from pyomo_nrb._checking.boxed import minimum_in_box
from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._modeling.convex.program import Program
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.walking import variables_in
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._verification.findings import Optimality

_SECONDS = 120.0  # a global search over unbounded variables may never end
_HUGE = 1e15


class OnModel:
    """The check's `GlobalSolver`, at the model's current values."""

    def __init__(self, reading: Reading, clock: Clock) -> None:
        self._reading, self._clock = reading, clock
        self._examiners: dict[int, GlobalExaminer] = {}

    def optimality(self, j: int, feasible: bool, tolerance: float) -> Optimality:
        self._examiners[j] = GlobalExaminer(self._reading.program(j), self._clock)
        return self._examiners[j].optimality(feasible, tolerance)

    def worst(self, protected: Protected, followers: Sequence[int]) -> tuple[float, float, list[Vector]] | None:
        body = self._reading.body(protected)
        ending, least, responses = _minimise([self._examiners[j] for j in followers], -body, True, widened=True)
        if ending is Ending.INFEASIBLE:
            raise NumericalError("SCIP found no near-optimal response, although one exists. Rescale the model.")
        return (-least - float(numbers([body])[0]), abs(least), responses) if ending is Ending.OPTIMAL else None


class GlobalExaminer:
    def __init__(self, program: Program, clock: Clock) -> None:
        self.program, self.delta, self.clock = program, program.delta, clock
        self.cost = program.cost.at(program.variables)
        self.optimum = math.nan

    def optimality(self, feasible: bool, tolerance: float) -> Optimality:
        ending, least, response = _minimise([self], self.cost, near_optimal=False, widened=feasible)
        if ending is not Ending.OPTIMAL:
            return Optimality(math.inf if ending is Ending.UNBOUNDED else math.nan, False)
        current = float(numbers([self.cost])[0])
        gap, self.optimum = current - least, least
        ok = feasible and gap <= tolerance * max(abs(current), self.program.least_size)
        boxed = self.delta is not None and all(v.has_lb() and v.has_ub() for v in self.program.variables)
        return Optimality(gap * self.program.unit, bool(ok), boxed or None, response=response[0])


def _minimise(
    examiners: Sequence[GlobalExaminer], goal: Any, near_optimal: bool, widened: bool
) -> tuple[Ending, float, list[Vector]]:
    """With `widened`, rows give way by the rounding error that the current response has in them."""
    own = [variable for examiner in examiners for variable in examiner.program.variables]
    model = ConcreteModel()
    model.z = Var(range(len(own)), bounds=lambda _, k: own[k].bounds, domain=lambda _, k: own[k].domain)
    model.zero = Var(bounds=(0, 0), initialize=0)
    copies = {id(variable): model.z[k] for k, variable in enumerate(own)}

    def copied(expression: Any) -> Any:
        return replace_expressions(expression, {id(v): v.value for v in variables_in(expression)} | copies) + model.zero

    model.rows = ConstraintList()
    for examiner in examiners:
        for row in examiner.program.rows:
            if row.source.ctype is not Var:
                room = row.room.at(examiner.program.variables)
                now = float(numbers([room])[0]) * widened
                allowed = now if abs(now) <= tolerances.VERIFY and (row.equality or now < 0) else 0.0
                model.rows.add(copied(room) == allowed if row.equality else copied(room) >= allowed)
        if near_optimal and examiner.delta != math.inf:
            model.rows.add(copied(examiner.cost) <= examiner.optimum + (examiner.delta or 0.0))
    model.goal = Objective(expr=copied(goal))
    splits = np.cumsum([len(e.program.variables) for e in examiners])[:-1]
    if (found := minimum_in_box(model, numbers(own), examiners[0].clock)) is not None:
        return Ending.OPTIMAL, found[0], np.split(found[1], splits)

    solver = ExternalSolver("scip_direct", {"limits/absgap": 1e-8, "limits/gap": 1e-8}, [])
    seconds = examiners[0].clock.remaining()
    answer = solver.solve(model, min(seconds, _SECONDS), tolerances.LP, ())
    if answer.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    if answer.ending is Ending.TIME_LIMIT and seconds <= _SECONDS:
        raise OutOfTime
    if answer.ending is Ending.INFEASIBLE_OR_UNBOUNDED:
        return Ending.UNBOUNDED if widened else Ending.INFEASIBLE, math.nan, []
    if answer.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return answer.ending, math.nan, []
    if answer.ending is not Ending.OPTIMAL or answer.bound is None or not answer.loaded:
        raise NumericalError(
            f"SCIP could not solve follower '{examiners[0].program.name}' globally ({answer.description}). "
            "Bound its variables."
        )
    if answer.bound < -_HUGE:
        return Ending.UNBOUNDED, math.nan, []
    point = np.array([value(own[k]) if z.value is None else z.value for k, z in model.z.items()], dtype=float)
    point = np.where([variable.is_integer() for variable in own], np.round(point), point)
    for z, x in zip(model.z.values(), point.tolist(), strict=True):
        z.set_value(x, skip_validation=True)
    return answer.ending, float(numbers([model.goal.expr])[0]), np.split(point, splits)
