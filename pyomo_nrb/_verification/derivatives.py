"""Slopes and curvature of the nonlinear terms at a point."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Sparse, Vector, entry_rows
from pyomo_nrb._problem.expression import Expression
from pyomo_nrb._problem.terms import Terms

# Each function and its slope. They hold for complex arguments near the real line, which give second derivatives.
_FUNCTIONS: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "neg": lambda x: (-x, -1.0),
    "abs": lambda x: (x * np.sign(np.real(x)), np.sign(np.real(x))),
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "log": lambda x: (np.log(x), 1 / x),
    "log10": lambda x: (np.log10(x), 1 / (x * np.log(10))),
    "sqrt": lambda x: (np.sqrt(x), 0.5 / np.sqrt(x)),
    "sin": lambda x: (np.sin(x), np.cos(x)),
    "cos": lambda x: (np.cos(x), -np.sin(x)),
    "tan": lambda x: (np.tan(x), 1 / np.cos(x) ** 2),
    "asin": lambda x: (np.arcsin(x), 1 / np.sqrt(1 - x * x)),
    "acos": lambda x: (np.arccos(x), -1 / np.sqrt(1 - x * x)),
    "atan": lambda x: (np.arctan(x), 1 / (1 + x * x)),
    "sinh": lambda x: (np.sinh(x), np.cosh(x)),
    "cosh": lambda x: (np.cosh(x), np.sinh(x)),
    "tanh": lambda x: (np.tanh(x), 1 / np.cosh(x) ** 2),
    "asinh": lambda x: (np.arcsinh(x), 1 / np.sqrt(x * x + 1)),
    "acosh": lambda x: (np.arccosh(x), 1 / np.sqrt(x * x - 1)),
    "atanh": lambda x: (np.arctanh(x), 1 / (1 - x * x)),
    "ceil": lambda x: (np.ceil(np.real(x)), 0.0),
    "floor": lambda x: (np.floor(np.real(x)), 0.0),
}


def slopes_of(expression: Expression, values: Mapping[int, Any] | Vector) -> dict[int, Any]:
    """By column; NaN or infinite where there is none. A value may be an array, which gives as many gradients."""
    with np.errstate(all="ignore"):
        return _differentiated(expression, values)[1]


def _differentiated(node: Expression, values: Mapping[int, Any] | Vector) -> tuple[Any, dict[int, Any]]:
    if node.operator == "number":
        return np.float64(node.arguments[0]), {}
    if node.operator == "column":
        return values[node.arguments[0]], {node.arguments[0]: 1.0}
    parts = [_differentiated(argument, values) for argument in node.arguments]
    a, b = parts[0][0], parts[-1][0]
    factors: list[Any]
    if node.operator == "+":
        result, factors = sum(value for value, _ in parts), [1.0] * len(parts)
    elif node.operator == "*":
        result, factors = a * b, [b, a]
    elif node.operator == "/":
        result, factors = a / b, [1 / b, -a / b**2]
    elif node.operator == "**":
        result, factors = a**b, [b * a ** (b - 1), a**b * np.log(a) if parts[1][1] else 0.0]
    else:
        result, *factors = _FUNCTIONS[node.operator](a)
    slopes: dict[int, Any] = {}
    for factor, (_, inner) in zip(factors, parts, strict=True):
        for column, slope in inner.items():
            slopes[column] = slopes.get(column, 0.0) + factor * slope
    return result, slopes


def degree_of(node: Expression, columns: Collection[int]) -> int:
    """In these columns: 0, 1, or more for anything that is not affine."""
    if node.operator in ("number", "column"):
        return int(node.operator == "column" and node.arguments[0] in columns)
    degrees = [degree_of(argument, columns) for argument in node.arguments]
    if node.operator in ("+", "neg") or not any(degrees):
        return max(degrees)
    if node.operator == "*":
        return sum(degrees)
    is_first_power = node.operator == "**" and node.arguments[1].arguments == (1.0,)
    return degrees[0] if is_first_power or (node.operator == "/" and not degrees[1]) else 2


def jacobian(terms: Terms, point: Vector) -> Sparse:
    """Terms by columns. Those that are not quadratic have no entries."""
    weights, linear = terms.weights, terms.linear
    owners, first, second = entry_rows(weights), terms.first[weights.indices], terms.second[weights.indices]
    slopes = np.concatenate([linear.data, weights.data * point[second], weights.data * point[first]])
    where = np.concatenate([entry_rows(linear), owners, owners]), np.concatenate([linear.indices, first, second])
    return sparse.csr_array((slopes, where), linear.shape)
