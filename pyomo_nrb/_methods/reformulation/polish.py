"""Keep a MILP solver's discrete choices, and solve for the rest exactly.

Its point may come with few digits, or let a big-M row leak through a binary that is only nearly 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, SOSConstraint, Var
from pyomo.gdp import Disjunct
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._modeling.expressions import bounds_of
from pyomo_nrb._modeling.guards import Guard
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._problem import tolerances
from pyomo_nrb._transformations.indicator import Implication

_Row = tuple[Sequence[Any], Sequence[float], float, float]


def polish(model: Any, implications: Sequence[Implication], clock: Clock) -> bool:
    """Move a linear model's values to the best point with the same choices. Returns whether there is one."""
    objective = standard_form(next(model.component_data_objects(Objective, active=True)).expr, quadratic=False)
    rows = [(objective.linear_vars, objective.linear_coefs, -math.inf, math.inf), *_rows(model, implications)]
    variables = list({id(v): v for row in rows for v in row[0]}.values())
    position, zero = {id(v): j for j, v in enumerate(variables)}, set(map(id, _switched_off(model)))
    matrix = sparse.csr_array(
        (
            [float(a) for row in rows for a in row[1]],
            [position[id(v)] for row in rows for v in row[0]],
            np.cumsum([0, *(len(row[0]) for row in rows)]),
        ),
        shape=(len(rows), len(variables)),
    )
    bounds = [(0, 0) if id(v) in zero else (_whole(v),) * 2 if v.is_integer() else bounds_of(v) for v in variables]
    lower, upper = np.array(bounds + [row[2:] for row in rows[1:]], dtype=float).reshape(-1, 2).T.copy()
    try:
        lp = LinearProgram(sparse.csr_array(matrix[1:]), matrix[:1].toarray()[0], lower, upper, clock)
        if lp.solve() is not LPStatus.OPTIMAL:
            return False
    except NumericalError:
        return False
    for variable, x in zip(variables, lp.point().tolist(), strict=True):
        variable.set_value(x, skip_validation=True)
    return True


def has_fractions(model: Any) -> bool:
    integers = (v for v in model.component_data_objects(Var, descend_into=(Block, Disjunct)) if v.is_integer())
    return any(abs((v.value or 0) - _whole(v)) > tolerances.NOISE for v in integers)


def _whole(variable: Any) -> float:
    return float(round(variable.value or 0))


def _rows(model: Any, implications: Sequence[Implication]) -> Iterator[_Row]:
    for constraint in model.component_data_objects(Constraint, active=True):
        if not isinstance(constraint, Guard):
            form, lower, upper = standard_form(constraint.body, quadratic=False), constraint.lb, constraint.ub
            yield (
                form.linear_vars,
                form.linear_coefs,
                -math.inf if lower is None else lower - form.constant,
                math.inf if upper is None else upper - form.constant,
            )
    yield from (
        (row.variables, row.coefficients, -math.inf, row.limit) for row in implications if _whole(row.indicator)
    )


def _switched_off(model: Any) -> Iterator[Any]:
    """The members of each SOS set other than the largest, or the largest two in a row."""
    for constraint in model.component_data_objects(SOSConstraint, active=True):
        members = [variable for variable, _ in sorted(constraint.get_items(), key=lambda item: item[1])]
        sizes, kept = [abs(variable.value or 0) for variable in members], constraint.level
        first = max(range(len(members)), key=lambda k: sum(sizes[k : k + kept]), default=0)
        yield from members[:first] + members[first + kept :]
