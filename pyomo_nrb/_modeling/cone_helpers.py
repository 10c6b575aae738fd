"""Constraints for the cones that have no everyday spelling."""

from __future__ import annotations

from typing import Any

from pyomo.core import exp

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.expressions import number, range_of


def exponential_cone(x: Any, y: Any, z: Any) -> Any:
    """The relation `y * exp(x / y) <= z`, for a Constraint.

    Args:
        x: A linear expression.
        y: Another, which must be nonnegative by its bounds.
        z: A third.

    Example:
        >>> m = pyo.ConcreteModel()
        >>> m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var()
        >>> m.cone = pyo.Constraint(expr=exponential_cone(m.x, m.y, m.z))
    """
    if range_of(y)[0] < 0:
        raise ModelError(f"exponential_cone needs y >= 0, but '{y}' may be negative. Give it a lower bound of 0.")
    return y * exp(x / y) <= z


def power_cone(x: Any, y: Any, z: Any, alpha: Any) -> Any:
    """The relation `abs(z) <= x ** alpha * y ** (1 - alpha)`, for a Constraint.

    Args:
        x: A linear expression, which must be nonnegative by its bounds.
        y: Another such.
        z: Any linear expression.
        alpha: A number or a Param, strictly between 0 and 1.

    Example:
        >>> m = pyo.ConcreteModel()
        >>> m.x, m.y, m.z = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4)), pyo.Var()
        >>> m.cone = pyo.Constraint(expr=power_cone(m.x, m.y, m.z, 0.3))
    """
    if not 0 < number(alpha, "alpha of power_cone") < 1:
        raise ModelError(f"power_cone needs 0 < alpha < 1, not {alpha}. Correct it.")
    for part in (x, y):
        if range_of(part)[0] < 0:
            raise ModelError(f"power_cone needs x, y >= 0, but '{part}' may be negative. Give it a lower bound of 0.")
    return (z if range_of(z)[0] >= 0 else abs(z)) <= x**alpha * y ** (1 - alpha)
