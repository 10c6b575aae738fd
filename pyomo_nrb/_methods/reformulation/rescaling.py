"""Give an external solver a badly scaled linear model in better units.

Its tolerances are absolute. In the user's units a whole slack or multiplier can fall below them, and the solver then
proves a wrong bound, which no check of the point would notice.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from pyomo.core import Integers, Reals
from scipy import sparse

from pyomo_nrb._engines.stopping import stoppable
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.block import override
from pyomo_nrb._modeling.extraction import read_copy, read_model
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._transformations.workspace import combine, row_sums

_SPREAD = 2.0**13  # between the units of the columns and rows, and 1


def in_good_units(task: Task, solve: Callable[[Task], Outcome]) -> Outcome:
    """`solve` on the task, or on the same one restated. The outcome is in the task's own units."""
    problem, scaled = task.reading.problem, task.scaled
    units = scaled.units.copy()
    units[: problem.width][problem.step > 0] = 1
    count = len(task.reading.variables)
    real = slice(None, None if problem.epigraph is None else -1)  # an objective keeps its units
    sizes = np.concatenate([[1], units[:count], units[problem.width :][real], scaled.cost_units])
    if sizes.max() <= _SPREAD * sizes.min() or not problem.is_linear:
        return solve(task)
    copy, restated = stoppable(lambda: _restated(task, units), task.clock)
    outcome = solve(dataclasses.replace(task, reading=restated, scaled=scale(restated.problem)))

    def cost(value: float) -> float:
        return problem.cost_of(restated.problem.objective(value))

    point = None
    if outcome.point is not None:
        values = dict(zip(map(id, restated.variables), outcome.point.tolist(), strict=False))
        point = np.array([values.get(id(variable), 0.0) for variable in copy.variables])
        point = point * units[:count] + scaled.origin[:count]
        if problem.epigraph is not None:
            point = np.append(point, cost(outcome.point[-1]))
    return dataclasses.replace(outcome, point=point, bound=cost(outcome.bound))


def _restated(task: Task, units: Vector) -> tuple[Reading, Reading]:
    """A copy with the same names and rows, as it was read before and after the change of units."""
    copy, problem, origin = read_copy(task.reading.model), task.reading.problem, task.scaled.origin
    variables, width, count = copy.variables, problem.width, len(copy.variables)
    sides = (((bounds - origin) / units).tolist() for bounds in (problem.lower, problem.upper))
    limits = [tuple(x if math.isfinite(x) else None for x in pair) for pair in zip(*sides, strict=True)]
    for j, variable in enumerate(variables):
        variable.domain = Integers if problem.step[j] else Reals
        variable.bounds, variable.value = limits[j], None

    matrix = sparse.diags(1 / units[width:]) @ problem.matrix[:, :count] @ sparse.diags(units[:count])
    bodies = row_sums(sparse.csr_array(matrix), variables)
    for constraint, body, (lower, upper) in zip(copy.constraints, bodies, limits[width:], strict=True):
        if constraint is not copy.objective and not isinstance(body, (int, float)):
            constraint.set_value((body, upper) if lower == upper and lower is not None else (lower, body, upper))

    for j, follower in enumerate(problem.followers):
        unit, objective = float(task.scaled.cost_units[j]), copy.follower_objectives[j]
        slopes = int(objective.sense) * follower.cost * units[follower.columns] / unit
        objective.expr = combine(slopes, [variables[column] for column in follower.columns])
        override(copy.followers[j], delta=None if follower.delta is None else follower.delta / unit)
    if copy.objective is not None:
        normal = problem.cost if problem.epigraph is None else problem.inequality(problem.epigraph)[0]
        start = problem.objective(float(normal[:count] @ origin[:count]))
        copy.objective.expr = combine(problem.objective_scale * normal[:count] * units[:count], variables) + start
    return copy, read_model(copy.model)
