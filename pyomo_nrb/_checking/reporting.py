"""The check of a model's current values, as a `Report` in the user's names."""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._checking.arrays import dense
from pyomo_nrb._checking.logic import broken_logic
from pyomo_nrb._checking.point import Inspection
from pyomo_nrb._checking.report import ConstraintCheck, FollowerCheck, Report, Violation
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem, Protected
from pyomo_nrb._verification.check import Check, WorstCase


def report_on(reading: Reading, scaled: Scaled, tolerance: float, notes: tuple[str, ...] = ()) -> Report:
    problem, point = reading.problem, reading.point()
    check = Inspection(reading, scaled, point, tolerance, Clock()).with_details()
    quantities = problem.quantities(point)
    objective, worst_objective, worst_response = None, None, None
    if problem.epigraph is not None:
        objective = float(quantities[-1] + problem.objective_offset)
    elif reading.objective is not None:
        objective = problem.objective(float(problem.cost @ point))
    constraints = []
    for case in check.worst_cases:
        if case.protected == problem.epigraph:
            worst_objective, worst_response = problem.objective(-case.margin), _response(problem, case)
        else:
            constraints.append(_constraint(reading, case, quantities))
    return Report(
        followers=tuple(_follower(reading, check, point, j) for j in range(len(problem.followers))),
        constraints=tuple(constraints),
        violations=_violations(reading, check, quantities, tolerance),
        objective=objective,
        worst_objective=worst_objective,
        worst_objective_response=worst_response,
        notes=(*notes, *(follower.note for follower in check.followers if follower.note)),
    )


def _follower(reading: Reading, check: Check, point: Vector, j: int) -> FollowerCheck:
    follower, result = reading.problem.followers[j], check.followers[j]
    columns, slopes, constant = reading.follower_costs[j]
    current = slopes @ point[columns] + constant
    sense = int(reading.follower_objectives[j].sense)
    prices = [] if result.prices is None else (sense * result.prices + 0.0).tolist()
    rows = zip(follower.rows.tolist(), prices, strict=False)
    duals = {reading.problem.row_name(row): price for row, price in rows if not math.isnan(price)}
    optimum = float(current - sense * result.gap)
    return FollowerCheck(
        follower.name, follower.delta, float(current), optimum, result.gap, result.bounded, result.ok, duals
    )


def _constraint(reading: Reading, case: WorstCase, quantities: Vector) -> ConstraintCheck:
    problem, row, side = reading.problem, case.protected.row, case.protected.side
    quantity, constant = problem.width + row, reading.constants[row]
    bound = float((problem.upper if side > 0 else problem.lower)[quantity] + constant)
    lipschitz = math.hypot(*(_steepness(reading, case.protected, j) for j in case.protected.followers))
    value = float(quantities[quantity] + constant)
    return ConstraintCheck(
        name=problem.row_name(row),
        sense="<=" if side > 0 else ">=",
        bound=bound,
        value=value,
        worst_case=bound - side * case.margin,
        margin=case.margin,
        response=_response(problem, case),
        safe_distance=max(0.0, side * (bound - value)) / lipschitz if lipschitz else math.inf,
        ok=case.ok,
    )


def _steepness(reading: Reading, protected: Protected, j: int) -> float:
    """The row's Lipschitz constant in follower j's variables; infinite where none is known."""
    columns = reading.problem.followers[j].columns
    if j not in reading.programs:
        return float(np.linalg.norm(reading.problem.inequality(protected)[0][columns]))
    try:
        return float(np.linalg.norm(dense(reading.direction(protected, j), len(columns))))
    except UnsupportedModelError:
        return math.inf


def _response(problem: Problem, case: WorstCase) -> dict[str, float] | None:
    if case.point is None:
        return None
    values = case.point.tolist()
    return {
        problem.names[c]: values[c] for j in case.protected.followers for c in problem.followers[j].columns.tolist()
    }


def _violations(reading: Reading, check: Check, quantities: Vector, tolerance: float) -> tuple[Violation, ...]:
    problem = reading.problem
    found = [
        Violation(problem.label(i, 1 if quantities[i] > problem.upper[i] else -1), float(check.excess[i]))
        for i in np.flatnonzero(check.violated).tolist()
    ]
    found += [
        Violation(f"integrality of {problem.names[j]}", float(abs(quantities[j] - round(quantities[j]))))
        for j in np.flatnonzero(check.fractional)
    ]
    found += [Violation(f"optimality of {name}", math.nan) for name in check.wrong_duals]
    return (*found, *(Violation(component.name, math.nan) for component in broken_logic(reading, tolerance)))
