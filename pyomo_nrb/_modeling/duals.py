"""The variables that `follower.dual(constraint)` returns. They are the leader's to use."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var, value

from pyomo_nrb._errors import ModelError

_COMPONENT = "dual_of"


@dataclass
class Duals:
    """One follower's. Each map is by constraint."""

    variables: Any = field(default_factory=ComponentMap)
    values: Any = field(default_factory=ComponentMap)
    """From our solver's last solution."""
    expressions: Any = field(default_factory=ComponentMap)
    """In a transformation's multipliers."""
    seen: Any = field(default_factory=ComponentMap)
    """The last value of each of `expressions`. A new one means that the transformed model was solved since."""


def duals_of(follower: Any) -> Duals:
    return follower.__dict__.get("_nrb_duals") or follower.__dict__.setdefault("_nrb_duals", Duals())


def dual(follower: Any, constraint: Any) -> Any:
    """The multiplier of one of the follower's constraints, at its optimal response: the rate at which the
    follower's optimum changes with the constraint's right-hand side."""
    if getattr(constraint, "ctype", None) is not Constraint or constraint.is_indexed():
        raise ModelError(
            f"dual() takes one constraint of follower '{follower.name}', not "
            f"'{getattr(constraint, 'name', constraint)}'. For an indexed constraint, pass a member."
        )
    duals = duals_of(follower)
    if constraint not in duals.variables:
        if follower.component(_COMPONENT) is None:
            follower.add_component(_COMPONENT, Var(AnySet, dense=False))
        container = follower.component(_COMPONENT)
        inside = constraint.parent_block() is follower
        label = constraint.local_name if inside else constraint.name
        variable = duals.variables[constraint] = container[
            label if label not in container else f"{label}#{len(container)}"
        ]
        variable.set_value(duals.values.get(constraint))
    variable, current = duals.variables[constraint], _current(duals, constraint)
    if current is not None and current != duals.seen.get(constraint) and not variable.fixed:
        variable.set_value(current)
        duals.seen[constraint] = current
    return variable


def store(follower: Any, values: Any) -> None:
    """Keep the multipliers of our solver's solution."""
    duals = duals_of(follower)
    duals.values = values
    duals.seen = ComponentMap((constraint, _current(duals, constraint)) for constraint in duals.expressions)
    for constraint, variable in duals.variables.items():
        if not variable.fixed:
            variable.set_value(values.get(constraint))


def _current(duals: Duals, constraint: Any) -> Any:
    return value(duals.expressions.get(constraint), exception=False)
