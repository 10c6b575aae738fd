"""Constraints for the cones that have no everyday spelling."""

from __future__ import annotations

from typing import Any

from pyomo.core import exp

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.expressions import number, range_of


def exponential_cone(x: Any, y: Any, z: Any) -> Any:
    """The relation `y * exp(x / y) <= z`, for a Constraint. `y` must be nonnegative by its bounds."""
    if range_of(y)[0] < 0:
        raise ModelError(f"exponential_cone needs y >= 0, but '{y}' may be negative. Give it a lower bound of 0.")
    return y * exp(x / y) <= z


def power_cone(x: Any, y: Any, z: Any, alpha: Any) -> Any:
    """The relation `abs(z) <= x ** alpha * y ** (1 - alpha)`, for a Constraint. `x` and `y` must be nonnegative
    by their bounds, and `alpha` between 0 and 1."""
    if not 0 < number(alpha, "alpha of power_cone") < 1:
        raise ModelError(f"power_cone needs 0 < alpha < 1, not {alpha}. Correct it.")
    for part in (x, y):
        if range_of(part)[0] < 0:
            raise ModelError(f"power_cone needs x, y >= 0, but '{part}' may be negative. Give it a lower bound of 0.")
    return (z if range_of(z)[0] >= 0 else abs(z)) <= x**alpha * y ** (1 - alpha)
