"""Build, differentiate and bound expressions. Whatever is constant is folded, to NaN if it is undefined."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from pyomo_nrb._problem.expression import Expression, column, number

Range = tuple[float, float]
ANYTHING: Range = (-math.inf, math.inf)
ZERO, ONE = number(0), number(1)
BASIC = frozenset({"number", "column", "+", "*", "**", "exp", "log", "sin", "cos", "abs"})
"""The operators that `basic` leaves, and that all else here expects."""


def constant_of(node: Expression) -> float | None:
    return node.arguments[0] if node.operator == "number" else None


def total(parts: Iterable[Expression]) -> Expression:
    flat = [inner for part in parts for inner in summands(part)]
    shift = sum(part.arguments[0] for part in flat if part.operator == "number")
    kept = [part for part in flat if part.operator != "number"] + [number(shift)] * (shift != 0)
    return Expression("+", tuple(kept)) if len(kept) > 1 else kept[0] if kept else ZERO


def summands(node: Expression) -> tuple[Expression, ...]:
    return node.arguments if node.operator == "+" else (node,)


def times(factor: Expression | float, node: Expression) -> Expression:
    if isinstance(factor, Expression):
        if factor.operator == "number":
            return times(factor.arguments[0], node)
        return times(node, factor) if node.operator == "number" else Expression("*", (factor, node))
    if node.operator == "number":
        return number(factor * node.arguments[0])
    if factor in (0, 1):
        return node if factor else ZERO
    if node.operator == "+":
        return total(times(factor, part) for part in node.arguments)
    if node.operator == "*" and node.arguments[0].operator == "number":
        return times(factor * node.arguments[0].arguments[0], node.arguments[1])
    return Expression("*", (number(factor), node))


def minus(node: Expression, other: Expression | float) -> Expression:
    return total([node, times(-1.0, other) if isinstance(other, Expression) else number(-other)])


def linear(columns: Iterable[int], slopes: Iterable[float]) -> Expression:
    return total(times(float(slope), column(int(c))) for c, slope in zip(columns, slopes, strict=True))


def power(base: Expression, exponent: float) -> Expression:
    return applied("**", base, number(exponent))


def applied(operator: str, *arguments: Expression) -> Expression:
    if operator == "+":
        return total(arguments)
    if operator == "*":
        return times(*arguments)
    node = Expression(operator, arguments)
    if all(argument.operator == "number" for argument in arguments):
        return number(node.at(()))
    if operator == "**" and constant_of(arguments[1]) in (0, 1):
        return arguments[0] if constant_of(arguments[1]) else ONE
    return node


def _exp(node: Expression, factor: float) -> Expression:
    return applied("exp", times(factor, node))


_SPELLINGS: dict[str, Callable[..., Expression]] = {
    "neg": lambda a: times(-1.0, a),
    "/": lambda a, b: times(a, power(b, -1)),
    "sqrt": lambda a: power(a, 0.5),
    "log10": lambda a: times(1 / math.log(10), applied("log", a)),
    "tan": lambda a: times(applied("sin", a), power(applied("cos", a), -1)),
    "sinh": lambda a: times(0.5, minus(_exp(a, 1), _exp(a, -1))),
    "cosh": lambda a: times(0.5, total([_exp(a, 1), _exp(a, -1)])),
    "tanh": lambda a: minus(ONE, times(2.0, power(total([ONE, _exp(a, 2)]), -1))),
}


def basic(node: Expression) -> Expression:
    """The same function in the `BASIC` operators, with constant exponents, as far as it can be written so."""
    if node.operator in ("number", "column"):
        return node
    arguments = [basic(argument) for argument in node.arguments]
    if node.operator == "**" and arguments[1].operator != "number":
        return applied("exp", times(arguments[1], applied("log", arguments[0])))
    return _SPELLINGS[node.operator](*arguments) if node.operator in _SPELLINGS else applied(node.operator, *arguments)


def nodes_of(node: Expression) -> Iterator[Expression]:
    yield node
    for argument in () if node.operator in ("number", "column") else node.arguments:
        yield from nodes_of(argument)


def substituted(node: Expression, replacements: Mapping[int, Expression]) -> Expression:
    if node.operator in ("number", "column"):
        return replacements.get(node.arguments[0], node) if node.operator == "column" else node
    return applied(node.operator, *(substituted(argument, replacements) for argument in node.arguments))


def derivative(node: Expression, by: int) -> Expression:
    if node.operator in ("number", "column"):
        return ONE if node.operator == "column" and node.arguments[0] == by else ZERO
    a, slopes = node.arguments[0], [derivative(argument, by) for argument in node.arguments]
    if node.operator == "+" or all(constant_of(slope) == 0 for slope in slopes):
        return total(slopes)
    if node.operator == "*":
        return total([times(slopes[0], node.arguments[1]), times(a, slopes[1])])
    if node.operator == "**":
        exponent = node.arguments[1].arguments[0]
        return times(exponent, times(slopes[0], power(a, exponent - 1)))
    outer = {
        "exp": node,
        "log": power(a, -1),
        "sin": applied("cos", a),
        "cos": times(-1.0, applied("sin", a)),
        "abs": times(a, power(node, -1)),
    }
    return times(slopes[0], outer[node.operator])


def domain_of(node: Expression) -> float | None:
    """The least value that a root's or a logarithm's argument may safely take. None for any other operator."""
    if node.operator == "**" and not float(exponent := node.arguments[1].arguments[0]).is_integer():
        return 0.0 if exponent > 0 else 1e-9
    return 1e-9 if node.operator == "log" else None


def range_of(node: Expression, lower: Sequence[float], upper: Sequence[float]) -> Range:
    """By interval arithmetic. It is finite only if the function is defined and continuous on the whole box."""
    if node.operator == "number":
        return ANYTHING if math.isnan(node.arguments[0]) else (node.arguments[0], node.arguments[0])
    if node.operator == "column":
        return float(lower[node.arguments[0]]), float(upper[node.arguments[0]])
    ranges = [range_of(argument, lower, upper) for argument in node.arguments]
    if not all(math.isfinite(end) for ends in ranges for end in ends):
        return ANYTHING
    if node.operator == "+":
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)
    if node.operator in ("sin", "cos"):
        return -1.0, 1.0
    (low, high), others = ranges[0], ranges[1:]
    if node.operator == "*":
        values = [a * b for a in ranges[0] for b in ranges[1]]
    else:
        outer = Expression(node.operator, (column(0), *(number(end) for end, _ in others)))
        values = [outer.at([x]) for x in (low, high, min(max(0.0, low), high))]
    return (min(values), max(values)) if all(map(math.isfinite, values)) else ANYTHING


def is_bounded(node: Expression, lower: Sequence[float], upper: Sequence[float]) -> bool:
    return all(map(math.isfinite, range_of(node, lower, upper)))
