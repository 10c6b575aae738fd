"""Read a sum of prices times quantities in one pass. Pyomo's general routines take four, each much slower."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)

_Affine = list[tuple[float, Any]]
"""Coefficients with their variables, or with None for the constant."""
Product = tuple[float, Any, Any]
_FAR = 1e4


class _Unusual(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Bilinear:
    coefficients: tuple[float, ...]
    variables: tuple[Any, ...]
    constant: float
    products: list[Product]

    def nonlinear_part(self) -> Any:
        if not self.products:
            return None
        return SumExpression(
            [ProductExpression((a if c == 1 else MonomialTermExpression((c, a)), b)) for c, a, b in self.products]
        )


def as_bilinear(expression: Any) -> Bilinear | None:
    """None unless it only sums numbers, variables, and products of two different variables."""
    linear: _Affine = []
    products: list[Product] = []
    try:
        _collect(expression, 1, linear, products)
    except _Unusual:
        return None
    pairs = {(id(a), id(b)) if id(a) < id(b) else (id(b), id(a)) for c, a, b in products if c and a is not b}
    if len(pairs) < len(products):  # some may cancel
        return None
    totals: dict[int, Any] = {}
    for slope, variable in linear:
        totals[id(variable)] = slope + totals.get(id(variable), (0,))[0], variable
    constant = totals.pop(id(None), (0.0,))[0]
    kept = [entry for entry in totals.values() if entry[0]]
    return Bilinear(tuple(slope for slope, _ in kept), tuple(variable for _, variable in kept), constant, products)


def _collect(node: Any, factor: float, linear: _Affine, products: list[Product] | None) -> None:
    kind = node.__class__
    if kind is MonomialTermExpression:
        weight, node = node.args
        if weight.__class__ not in native_numeric_types:
            raise _Unusual
        factor, kind = factor * weight, node.__class__
    if kind is VarData or kind is ScalarVar:
        if node.fixed:
            raise _Unusual
        linear.append((factor, node))
    elif kind in native_numeric_types:
        linear.append((factor * node, None))
    elif kind is LinearExpression or kind is SumExpression:
        for argument in node.args:
            _collect(argument, factor, linear, products)
    elif kind is NegationExpression:
        _collect(node.args[0], -factor, linear, products)
    elif kind is ProductExpression and node.args[0].__class__ in native_numeric_types:
        _collect(node.args[1], factor * node.args[0], linear, products)
    elif kind is ProductExpression and products is not None:
        first: _Affine = []
        second: _Affine = []
        _collect(node.args[0], factor, first, None)
        _collect(node.args[1], 1, second, None)
        if len(first) * len(second) > 2 * (len(first) + len(second)):  # its factors say more than their expansion
            raise _Unusual
        if _is_far(first) or _is_far(second):
            raise _Unusual
        for p, a in first:
            for q, b in second:
                if a is None or b is None:
                    linear.append((p * q, b if a is None else a))
                else:
                    products.append((p * q, a, b))
    else:
        raise _Unusual


def _is_far(factor: _Affine) -> bool:
    """Whether it counts from a distant origin. Multiplied out, such a product loses its digits."""
    if len(factor) == 1:
        return False
    offset = max((abs(c) for c, variable in factor if variable is None), default=0.0)
    return offset > _FAR * max((abs(c) for c, variable in factor if variable is not None), default=offset)
