"""Functions of the columns that are not quadratic, as trees of plain data."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from pyomo_nrb._problem.arrays import Vector

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    "abs": abs,
}
_UNARY = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor".split()  # noqa: SIM905
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(math, name) for name in _UNARY}
"""The operators besides arithmetic, on numbers."""


@dataclass(frozen=True, eq=False, slots=True)
class Expression:
    operator: str
    """Arithmetic, one of `FUNCTIONS`, "number" or "column"."""
    arguments: tuple[Any, ...]
    """Expressions; or the number, or the column's index."""

    def build(self, columns: Sequence[Any] | Mapping[int, Any], functions: Mapping[str, Callable[..., Any]]) -> Any:
        """The same function of other objects that have arithmetic, such as a solver's variables."""
        if self.operator == "number":
            return self.arguments[0]
        if self.operator == "column":
            return columns[self.arguments[0]]
        apply = _ARITHMETIC.get(self.operator) or functions[self.operator]
        return apply(*(argument.build(columns, functions) for argument in self.arguments))

    def at(self, values: Sequence[float]) -> float:
        """NaN where it is undefined. `values` are Python floats, which raise where NumPy's would warn."""
        try:
            return float(self.build(values, FUNCTIONS))
        except (ValueError, TypeError, ArithmeticError):
            return math.nan

    def columns(self) -> set[int]:
        if self.operator in ("number", "column"):
            return set(self.arguments) if self.operator == "column" else set()
        return set().union(*(argument.columns() for argument in self.arguments))

    def affine(self, factor: float, shift: float = 0.0) -> Expression:
        """`factor * self + shift`."""
        result = self if factor == 1 else Expression("*", (number(factor), self))
        return Expression("+", (result, number(shift))) if shift else result

    def restated(self, units: Vector, origin: Vector) -> Expression:
        """Of columns that are counted from `origin`, in `units`."""
        if self.operator == "column":
            return self.affine(float(units[self.arguments[0]]), float(origin[self.arguments[0]]))
        if self.operator == "number":
            return self
        return Expression(self.operator, tuple(argument.restated(units, origin) for argument in self.arguments))


def number(value: float) -> Expression:
    return Expression("number", (float(value),))


def column(index: int) -> Expression:
    return Expression("column", (index,))
