"""A function of the leader's x and the follower's y, and its searches along y, for many x at once."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._modeling.convex.function import Function, is_number
from pyomo_nrb._modeling.convex.rules import Rules
from pyomo_nrb._modeling.expressions import shorten
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._problem.arrays import Mask, Vector

CLOSE, TINY = 1e-9, 1e-16
"""Numbers this near each other are equal: relatively, or absolutely, which is all that a search can tell near 0."""

_CANCELLED, _ROUNDING = 1e-11, 1e-13  # relative to the terms of a sum
_FAR = 1e12  # where a search of an unbounded interval ends
_STEPS = np.linspace(0, 1, 17)[:, None]


class Span(NamedTuple):
    """An interval of y at each x. Both ends are NaN where it is empty."""

    low: Vector
    high: Vector

    @property
    def filled(self) -> Mask:
        return ~np.isnan(self.low)

    def where(self, kept: Mask) -> Span:
        return Span(np.where(kept, self.low, np.nan), np.where(kept, self.high, np.nan))

    def within(self, low: Any, high: Any) -> Span:
        low, high = np.maximum(self.low, low), np.minimum(self.high, high)
        meets = (low <= high) | np.isclose(low, high, CLOSE, TINY)
        return Span(np.minimum(low, high), high).where(meets)

    def integers(self) -> Span:
        low, high = (np.where(np.isclose(end, np.round(end), _CANCELLED, CLOSE), np.round(end), end) for end in self)
        return Span(np.ceil(low), np.floor(high)).where(np.ceil(low) <= np.floor(high))


class Curve:
    """As a constraint, it must not be positive. Unless it is affine in y, its level sets must be intervals."""

    def __init__(self, function: Function, rules: Rules) -> None:
        self._y, self.is_affine = rules.variables[0], function.is_affine
        self._slope, self._offset = function.linear.get(0, 0.0), function.constant
        self._whole = function.at(rules.variables)
        calls = list(_calls(self._whole))
        self._has_kinks = any(name in ("abs", "sqrt") for name, _ in calls)
        arguments = (rules.read(argument) for name, argument in calls if name in ("log", "log10", "sqrt"))
        self.domain = [Curve(a * -1.0, rules) for a in arguments if a.is_affine and not a.is_constant]
        """Constraints that a logarithm or a root implies. Without them a search could miss a narrow domain."""

    @functools.cached_property
    def line(self) -> Vector | None:
        """(a, b, c) if it is `a x + b y + c`."""
        straight = is_number(self._offset) or self._offset.polynomial_degree() in (0, 1)
        if not (self.is_affine and is_number(self._slope) and straight):
            return None
        form = standard_form(self._offset, quadratic=False)
        return np.array([sum(form.linear_coefs), self._slope, form.constant], dtype=float)

    def slope(self, x: Vector) -> Vector:
        return self._cleaned(self._slope, x)

    def feasible(self, x: Vector, span: Span) -> Span:
        """The part of `span` where it is not positive."""
        if not self.is_affine:
            return self.below(x, span, self.lowest(x, span), np.zeros(len(x)))
        slope, offset = self.slope(x), self._cleaned(self._offset, x)
        edge = -offset / slope
        span = span.within(np.where(slope < 0, edge, -np.inf), np.where(slope > 0, edge, np.inf))
        return span.where(np.isfinite(slope + offset) & ((slope != 0) | (offset <= 0)))

    def at(self, x: Vector, y: Vector, rounding: float) -> Vector:
        """The value, plus this many times its rounding error. Infinite where it is undefined."""
        result, size = self._terms(self._whole, x, y)
        return np.nan_to_num(result + rounding * _ROUNDING * size + 0 * y, nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def lowest(self, x: Vector, span: Span) -> Vector:
        """A minimiser within `span`: the best point of a grid, which closes in on it."""
        low, high = np.clip(span, -_FAR, _FAR)
        grid = np.clip(np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 129)), low, high)
        grid[0], grid[-1], each = low, high, np.arange(len(x))
        for _ in range(19):
            best = self.at(x, grid, 1).argmin(axis=0)
            found = grid[best, each]
            low, high = grid[np.maximum(best - 1, 0), each], grid[np.minimum(best + 1, len(grid) - 1), each]
            grid = low + _STEPS * (high - low)
        return found

    def below(self, x: Vector, span: Span, inside: Vector, level: Vector) -> Span:
        """The part of `span` where it is at most `level`, by bisection from `inside`."""
        ends = np.clip(span, -_FAR, _FAR)
        good, bad = np.array([inside, inside]), ends
        for _ in range(100):
            middle = (good + bad) / 2
            holds = self.at(x, middle, -1) <= level
            good, bad = np.where(holds, middle, good), np.where(holds, bad, middle)
        return Span(*np.where(self.at(x, ends, -1) <= level, span, good)).where(self.at(x, inside, -1) <= level)

    def minimisers(self, x: Vector, span: Span) -> tuple[Span, Vector]:
        """All of them, and one."""
        best = self.lowest(x, span)
        tight, loose = (self.below(x, span, best, self.at(x, best, rounding)) for rounding in (1, 100))
        # Rounding makes any smooth minimum look flat. A flat one does not widen with the tolerance.
        flat = tight.high - tight.low >= 0.9 * (loose.high - loose.low)
        centre = np.where((tight.low == span.low) | (tight.high == span.high), best, (tight.low + tight.high) / 2)
        attained = np.isfinite(self.at(x, best, 0)) & (tight.low < _FAR / 1e3) & (tight.high > -_FAR / 1e3)
        if not self._has_kinks:  # then it can only seem to level off for good, as exp(-y) does by underflow
            attained &= np.isfinite(tight).all(axis=0) | np.equal(tight, span).all(axis=0)
        return Span(*np.where(flat, tight, centre)).where(attained), best

    def _cleaned(self, expression: Any, x: Vector) -> Vector:
        result, size = self._terms(expression, x, 0.0)
        return np.where(np.isfinite(size) & (np.abs(result) <= _CANCELLED * size), 0.0, result) + 0 * x

    def _terms(self, node: Any, x: Any, y: Any) -> tuple[Any, Any]:
        """The value, and what it would be if no terms cancelled."""
        if is_number(node) or not node.is_expression_type():
            leaf = np.float64(value(node)) if is_number(node) or node.is_fixed() else y if node is self._y else x
            return leaf, np.abs(leaf)
        values, sizes = zip(*(self._terms(argument, x, y) for argument in node.args), strict=True)
        if node.is_named_expression_type():
            return values[0], sizes[0]
        if isinstance(node, nodes.SumExpression):
            return sum(values), sum(sizes)
        if isinstance(node, nodes.ProductExpression):
            return values[0] * values[1], sizes[0] * sizes[1]
        if isinstance(node, nodes.DivisionExpression):
            return values[0] / values[1], sizes[0] / np.abs(values[1])
        if isinstance(node, nodes.NegationExpression):
            return -values[0], sizes[0]
        if isinstance(node, nodes.PowExpression):
            result = values[0] ** values[1]
            return result, np.where(values[1] >= 1, sizes[0] ** values[1], np.abs(result))
        if not isinstance(node, nodes.UnaryFunctionExpression):
            raise UnsupportedModelError(f"plot_geometry cannot draw the term {shorten(node)}. Rewrite it.")
        name = node.getname()
        result = getattr(np, "arc" + name[1:] if name.startswith(("asin", "acos", "atan")) else name)(values[0])
        return result, sizes[0] if name == "abs" else np.abs(result)


def _calls(node: Any) -> Iterator[tuple[str, Any]]:
    """The name and argument of each function in an expression. A fractional power counts as "sqrt"."""
    if is_number(node) or not node.is_expression_type():
        return
    if isinstance(node, nodes.UnaryFunctionExpression):
        yield node.getname(), node.arg(0)
    elif isinstance(node, nodes.PowExpression) and is_number(node.arg(1)) and node.arg(1) % 1:
        yield "sqrt", node.arg(0)
    for argument in node.args:
        yield from _calls(argument)
