"""The check of a model's current values, as a `Report` in the user's names."""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._checking.logic import broken_logic
from pyomo_nrb._checking.point import Inspection
from pyomo_nrb._checking.report import ConstraintCheck, FollowerCheck, Report, Violation
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._verification.findings import Check, Optimality, WorstCase

_SHOWN = 8


def report_on(reading: Reading, tolerance: float, notes: tuple[str, ...] = ()) -> Report:
    return check_and_report(reading, tolerance, notes)[1]


def check_and_report(reading: Reading, tolerance: float, notes: tuple[str, ...]) -> tuple[Check, Report]:
    problem, point = reading.problem, reading.point()
    check = Inspection(reading, point, tolerance, Clock(), details=True).check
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
    return check, Report(
        followers=tuple(_follower(reading, check, point, j) for j in range(len(problem.followers))),
        constraints=tuple(constraints),
        violations=_violations(reading, check, quantities, tolerance),
        objective=objective,
        worst_objective=worst_objective,
        worst_objective_response=worst_response,
        notes=(*notes, *(note for j, found in enumerate(check.followers) if (note := note_on(problem, j, found)))),
    )


def note_on(problem: Problem, j: int, found: Optimality) -> str:
    follower = problem.followers[j]
    if found.ray is None:
        return found.note
    ray = found.ray / np.abs(found.ray).max()
    moved = np.flatnonzero(np.abs(ray) > tolerances.NOISE)
    steps = [f"{problem.names[follower.columns[k]]} {ray[k]:+.6g}" for k in moved[:_SHOWN]]
    along = ", ".join(steps + ["..."] * (len(moved) > _SHOWN))
    if found.gap == math.inf:
        fault = f"is unbounded: its objective improves without limit along the ray ({along})"
    else:
        fault = f"does not attain its optimum: its objective improves for ever along the ray ({along})"
    return f"Follower '{follower.name}' {fault}. Limit that direction with a bound or a constraint of the follower's."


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
    value = float(quantities[quantity] + constant)
    return ConstraintCheck(
        name=problem.row_name(row),
        sense="<=" if side > 0 else ">=",
        bound=bound,
        value=value,
        worst_case=bound - side * case.margin,
        margin=case.margin,
        response=_response(problem, case),
        safe_distance=max(0.0, side * (bound - value)) / case.steepness if case.steepness else math.inf,
        ok=case.ok,
    )


def _response(problem: Problem, case: WorstCase) -> dict[str, float] | None:
    if case.change is None:
        return None
    _, columns, values = case.change
    return dict(zip(map(problem.names.__getitem__, columns.tolist()), (values + 0.0).tolist(), strict=True))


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
    if any(follower.wrong_multipliers for follower in check.followers):
        wrong = (variable for j, _, variable in reading.used_duals if check.followers[j].wrong_multipliers)
        found += [Violation(f"optimality of {variable.name}", math.nan) for variable in wrong]
    return (*found, *(Violation(component.name, math.nan) for component in broken_logic(reading, tolerance)))
