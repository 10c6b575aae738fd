"""What the variables' ranges tell of an expression: its sign, or that it is not convex."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from pyomo.core import Var, value
from pyomo.core.expr.visitor import replace_expressions

from pyomo_nrb._modeling.convex.function import is_number
from pyomo_nrb._modeling.expressions import quietly, range_of
from pyomo_nrb._modeling.walking import variables_in

_SAMPLES = 300


class Box:
    def __init__(self, bounds: Callable[[Any], tuple[float, float]]) -> None:
        self._bounds = bounds
        self._stand_ins: dict[int, Any] = {}  # the user's variables keep their own bounds and values

    def range(self, expression: Any) -> tuple[float, float]:
        return (expression, expression) if is_number(expression) else range_of(self._on_stand_ins(expression)[0])

    def sign(self, expression: Any) -> int:
        """1 if it is never negative, else -1 if it is never positive, else 0."""
        lower, upper = self.range(expression)
        return 1 if lower >= 0 else -1 if upper <= 0 else 0

    def shows_nonconvex(self, expression: Any, own: Collection[int]) -> bool:
        """Whether some chord in the `own` variables passes below the function."""
        expression, variables = self._on_stand_ins(expression)
        stand_ins = [self._stand_ins[id(v)] for v in variables]
        moving = np.array([id(v) in own for v in variables])
        lower, upper = np.array([self._bounds(v) for v in variables]).T
        centre, generator = np.clip(0, lower, upper), np.random.default_rng(0)

        def at(point: Any) -> float:
            for variable, x in zip(stand_ins, point.tolist(), strict=True):
                variable.set_value(x, skip_validation=True)
            try:
                return float(value(expression))
            except (ValueError, TypeError, ArithmeticError):
                return math.nan

        with quietly():
            for trial in range(_SAMPLES if (lower <= upper).all() else 0):
                reach = 10.0 ** (trial % 4)
                a, b = generator.uniform(
                    np.maximum(lower, centre - reach), np.minimum(upper, centre + reach), (2, len(lower))
                )
                b = np.where(moving, b, a)
                first, middle, last = at(a), at((a + b) / 2), at(b)
                if middle - (first + last) / 2 > 1e-9 * max(1, abs(first), abs(last)):
                    return True
        return False

    def _on_stand_ins(self, expression: Any) -> tuple[Any, list[Any]]:
        variables = variables_in(expression, include_fixed=False)
        for variable in variables:
            if id(variable) not in self._stand_ins:
                stand_in = self._stand_ins[id(variable)] = Var(bounds=self._bounds(variable))
                stand_in.construct()
        return replace_expressions(expression, self._stand_ins), variables
