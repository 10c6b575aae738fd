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
        if self.operator == "affine":
            places, slopes, constant = self.arguments
            return sum(map(operator.mul, slopes, map(columns.__getitem__, places)), constant)
        apply = _ARITHMETIC.get(self.operator) or functions[self.operator]
        return apply(*(argument.build(columns, functions) for argument in self.arguments))

    def at(self, values: Sequence[float]) -> float:
        """NaN where it is undefined. `values` are Python floats, which raise where NumPy's would warn."""
        try:
            return float(self.build(values, FUNCTIONS))
        except (ValueError, TypeError, ArithmeticError):
            return math.nan

    def folded(self) -> Expression:
        """The same function for `at` alone, which takes each of its affine parts in one step."""
        return _whole(_folded(self))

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


_Affine = dict[int, float]  # slopes by column, with the constant at -1


def _folded(node: Expression) -> Expression | _Affine:
    if node.operator in ("number", "column"):
        return {-1: node.arguments[0]} if node.operator == "number" else {node.arguments[0]: 1.0}
    parts = [_folded(argument) for argument in node.arguments]
    affine = [part for part in parts if isinstance(part, dict)]
    if node.operator == "+" and affine:
        total: _Affine = {}
        for part in affine:
            for place, slope in part.items():
                total[place] = total.get(place, 0.0) + slope
        if len(affine) == len(parts):
            return total
        parts = [total, *(part for part in parts if not isinstance(part, dict))]
    elif node.operator == "*" and len(affine) == 2:
        for factor, other in (affine, affine[::-1]):
            if list(factor) == [-1]:
                return {place: factor[-1] * slope for place, slope in other.items()}
    return Expression(node.operator, tuple(map(_whole, parts)))


def _whole(part: Expression | _Affine) -> Expression:
    if isinstance(part, Expression):
        return part
    constant = part.pop(-1, 0.0)
    return Expression("affine", (tuple(part), tuple(part.values()), constant)) if part else number(constant)


def number(value: float) -> Expression:
    return Expression("number", (float(value),))


def column(index: int) -> Expression:
    return Expression("column", (index,))
