"""Check the leader's disjunctions, logical constraints and SOS sets, which the arrays do not hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Constraint, LogicalConstraint, SOSConstraint, value
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._modeling.expressions import quietly
from pyomo_nrb._modeling.reading import Reading


def require_known_logic(reading: Reading) -> None:
    for component in reading.logic:
        if component.ctype not in (Disjunct, Disjunction, LogicalConstraint, SOSConstraint):
            raise UnsupportedModelError(
                f"'{component.name}' is a {component.ctype.__name__}, which cannot be solved or verified as it "
                "is. Apply its own transformation first, or deactivate it."
            )


def broken_logic(reading: Reading, tolerance: float) -> Iterator[Any]:
    require_known_logic(reading)
    with quietly():
        yield from (c for c in reading.logic if c.ctype is not Disjunct and not _holds(c, tolerance))


def _holds(component: Any, tolerance: float) -> bool:
    if component.ctype is LogicalConstraint:
        return bool(value(component.expr, exception=False))
    if component.ctype is SOSConstraint:
        ordered = sorted(component.get_items(), key=lambda item: item[1])
        used = [i for i, (variable, _) in enumerate(ordered) if abs(variable.value or 0) > tolerance]
        return not used or used[-1] - used[0] < component.level
    if component.ctype is Disjunction:
        chosen = [d for d in component.disjuncts if (d.binary_indicator_var.value or 0) > 0.5]
        if chosen:
            return (len(chosen) == 1 or not component.xor) and all(_holds(d, tolerance) for d in chosen)
        # Values that a user assigned need not come with indicators.
        return any(d.binary_indicator_var.value is None and _holds(d, tolerance) for d in component.disjuncts)
    if component.ctype is Disjunct:
        inside = component.component_data_objects(
            (Constraint, LogicalConstraint, SOSConstraint, Disjunction), active=True
        )
        return all(_holds(part, tolerance) for part in inside)
    body = value(component.body, exception=False)
    if body is None:
        return False
    allowed = tolerance * max(1, abs(body))
    return (component.lb is None or body >= component.lb - allowed) and (
        component.ub is None or body <= component.ub + allowed
    )
