"""The variables that `follower.dual(constraint)` returns. They are the leader's to use."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var, value
from pyomo.core.expr.visitor import identify_variables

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


def duals_of(follower: Any) -> Duals:
    return follower.__dict__.setdefault("_nrb_duals", Duals())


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
        label = constraint.getname(fully_qualified=True, relative_to=follower.model())
        duals.variables[constraint] = container[label if label not in container else f"{label}#{len(container)}"]
    variable, expression = duals.variables[constraint], duals.expressions.get(constraint)
    if variable.value is None or variable.stale:
        if expression is not None and not any(v.stale or v.value is None for v in identify_variables(expression)):
            variable.set_value(value(expression))
        elif constraint in duals.values:
            variable.set_value(duals.values[constraint])
    return variable


def store(follower: Any, values: Any) -> None:
    """Keep a solution's multipliers. Variables that the solver has loaded are fresh, and keep their values."""
    duals = duals_of(follower)
    duals.values = values
    for constraint, variable in duals.variables.items():
        if (variable.value is None or variable.stale) and not variable.fixed:
            variable.set_value(values.get(constraint))
