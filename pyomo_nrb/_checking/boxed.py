"""A global minimum over bounded variables, polished locally. Asked for that accuracy itself, SCIP stalls or fails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_nrb._checking.arrays import numbers
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.descent import exact_minimum
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._modeling.expressions import bounds_of
from pyomo_nrb._modeling.translation import Translator
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import BASIC, basic, minus, nodes_of
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import number
from pyomo_nrb._problem.functions import NonlinearProgram

_NODES = 50_000
_NARROW, _WIDE = 0.125, 1e9


def minimum_in_box(model: Any, start: Vector, clock: Clock) -> tuple[float, Vector] | None:
    """Of `model.goal` over `model.z`, subject to `model.rows`. None if this route finds and proves none."""
    variables = list(model.z.values())
    lower, upper = np.array([bounds_of(z) for z in variables], dtype=float).reshape(-1, 2).T
    translator = Translator({id(z): k for k, z in enumerate(variables)}, {})
    given = [translator.expression(e) for e in (model.goal.expr, *(row.body for row in model.rows.values()))]
    if not variables or None in given or np.abs([lower, upper]).max() >= _WIDE:
        return None
    whole, spans = np.array([z.is_integer() for z in variables]), upper - lower
    narrow = ~whole & (spans > 0) & (spans < _NARROW)
    units = np.exp2(np.round(np.log2(np.where(narrow, spans, 1))))
    goal, *bodies = (basic(node.restated(units, 0 * units)) for node in given if node is not None)
    if any(node.operator not in BASIC for function in (goal, *bodies) for node in nodes_of(function)):
        return None
    program = NonlinearProgram((lower / units).tolist(), (upper / units).tolist(), (1.0 * whole).tolist())
    for row, body in zip(model.rows.values(), bodies, strict=True):
        if row.ub is not None:
            program.require(minus(body, float(row.ub)), row.equality)
        if row.lb is not None and not row.equality:
            program.require(minus(number(row.lb), body))
    try:
        found = exact_minimum(program, goal, np.clip(start, lower, upper) / units, clock, tolerances.GENERAL, _NODES)
    except NumericalError:
        return None
    if found.point is None or not found.proven or not math.isfinite(goal.at(values := found.point.tolist())):
        return None
    if any(condition.violation(values) > tolerances.LP for condition in program.conditions):
        return None
    point = found.point * units
    for z, x in zip(variables, point.tolist(), strict=True):
        z.set_value(x, skip_validation=True)
    return float(numbers([model.goal.expr])[0]), point
