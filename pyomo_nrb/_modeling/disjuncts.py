"""Look into the leader's disjuncts and SOS sets, which the arrays do not hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, SOSConstraint
from pyomo.gdp import Disjunct

from pyomo_nrb._modeling.expressions import linear_form
from pyomo_nrb._modeling.walking import variables_in


def inside(disjunct: Any, ctype: type, active: bool | None = True) -> Iterator[Any]:
    yield from disjunct.component_data_objects(ctype, active=active, descend_into=(Block, Disjunct))


def restrictions(component: Any) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    if component.ctype is SOSConstraint:
        yield component, tuple(v for v in component.get_variables() if not v.fixed)
    elif component.ctype is Disjunct:
        for constraint in inside(component, Constraint):
            linear_form(constraint)  # refuses bad data
            yield constraint, tuple(variables_in(constraint.expr, include_fixed=False))
