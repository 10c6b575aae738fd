"""Walk a Pyomo expression, and prove its curvature in the follower's variables by composition rules."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import exp, log, value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numvalue import native_numeric_types

from pyomo_nrb._modeling.convex import atoms
from pyomo_nrb._modeling.convex.atoms import Atom, single
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.function import (
    ONE,
    Function,
    constant,
    is_number,
    is_zero,
    multiple,
    slope_ratio,
    total,
)
from pyomo_nrb._modeling.convex.quadratics import as_squares, norm_parts


class Rules:
    def __init__(self, variables: list[Any], box: Box) -> None:
        self.variables, self.box = variables, box
        self.positions = {id(variable): k for k, variable in enumerate(variables)}

    def read(self, node: Any) -> Function:
        if node.__class__ in native_numeric_types:
            return constant(float(node))
        if not node.is_expression_type():
            if id(node) in self.positions:
                return Function({self.positions[id(node)]: 1.0})
            return constant(float(value(node)) if node.is_fixed() else node)
        if node.is_named_expression_type():
            return self.read(node.arg(0))
        if not isinstance(node, nodes.NumericExpression) or isinstance(node, nodes.Expr_ifExpression):
            return self._conditional(node)
        parts = [self.read(argument) for argument in node.args]
        if isinstance(node, nodes.SumExpression):
            return total(parts)
        if all(part.is_constant for part in parts):
            constants = tuple(part.constant for part in parts)
            rebuilt = node.create_node_with_local_data(constants)
            return constant(float(value(rebuilt)) if all(map(is_number, constants)) else rebuilt)
        found = self._combine(node, parts)
        return single(Atom(node)) if found is None else found

    def unproven(self, function: Function) -> Any:
        """A term that keeps `function` from being provably convex, as an expression; None if it is."""
        for weight, atom in function.atoms:
            if atom.curvature * self.box.sign(weight) <= 0:
                return weight * atom.expr
        squares = as_squares(function).products
        if all(a is b and self.box.sign(weight) > 0 for weight, a, b in squares):
            return None
        culprit = next(p for p in function.products if p[1] is not p[2] or self.box.sign(p[0]) <= 0)
        return Function(products=(culprit,)).at(self.variables)

    def _convex(self, function: Function, sign: float = 1.0) -> bool:
        return self.unproven(function * sign) is None

    def _least(self, function: Function) -> float:
        return self.box.range(function.at(self.variables))[0]

    def _conditional(self, node: Any) -> Function:
        if isinstance(node, nodes.Expr_ifExpression) and (node.arg(0) in (True, False) or node.arg(0).is_fixed()):
            return self.read(node.arg(1) if value(node.arg(0)) else node.arg(2))
        return single(Atom(node))

    def _combine(self, node: Any, parts: list[Function]) -> Function | None:
        if isinstance(node, nodes.NegationExpression):
            return parts[0] * -1.0
        if isinstance(node, nodes.ProductExpression):
            return self._power(parts[0], 2.0) if compare_expressions(*node.args) else self._product(*parts)
        if isinstance(node, nodes.DivisionExpression):
            return self._quotient(node, *parts)
        if isinstance(node, nodes.PowExpression):
            base, exponent = parts
            if exponent.is_constant and is_number(exponent.constant):
                return self._power(base, exponent.constant)
            if base.is_constant and self._least(base) > 0:
                return self._exp(node, exponent * log(base.constant))
            return None
        name = node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else ""
        if name == "abs" and parts[0].is_affine:
            return single(atoms.Norm(node, parts))
        if name == "sqrt":
            return self._power(parts[0], 0.5)
        if name == "exp":
            return self._exp(node, parts[0])
        if name == "cosh" and parts[0].is_affine:
            return total(single(atoms.Exp(exp(sign * node.arg(0)), parts[0] * sign)) * 0.5 for sign in (1.0, -1.0))
        if name in ("log", "log10"):
            found = self._log(log(node.arg(0)), parts[0])
            return None if found is None else found * (1.0 if name == "log" else 1 / math.log(10))
        return None

    def _product(self, a: Function, b: Function) -> Function | None:
        if a.is_constant or b.is_constant:
            weight, function = (a.constant, b) if a.is_constant else (b.constant, a)
            if not is_number(weight) and self._convex(function.curved_part):
                function = as_squares(function)  # its terms can no longer be merged once they have the weight
            return function * weight
        if a.is_affine and b.is_affine:
            a, b = (a, b) if a.has_numeric_slopes else (b, a)
            ratio = multiple(b, a) if a.has_numeric_slopes else None
            return Function(products=((1.0, a, b) if ratio is None else (ratio, a, a),))
        if not a.is_affine and not b.is_affine:
            return self._product_of_atoms(a, b)
        a, b = (a, b) if a.is_affine else (b, a)
        parts = [self._product(a, b.affine_part)]
        for weight, first, second in b.products:
            ratio = multiple(a, first) if first is second else None
            parts.append(None if ratio is None else _scaled(self._power(first, 3.0), ratio * weight))
        parts += [_scaled(self._times_atom(a, atom), weight) for weight, atom in b.atoms]
        return None if any(part is None for part in parts) else total(part for part in parts if part is not None)

    def _times_atom(self, a: Function, atom: Atom) -> Function | None:
        """The perspectives, the entropy, and a power times its own base."""
        if isinstance(atom, atoms.Power) or (isinstance(atom, atoms.Mean) and atom.second is ONE):
            base, exponent = (
                (atom.argument, atom.exponent) if isinstance(atom, atoms.Power) else (atom.first, atom.share)
            )
            ratio = multiple(a, base)
            return None if ratio is None or self._least(base) < 0 else _scaled(self._power(base, exponent + 1), ratio)
        if isinstance(atom, (atoms.Exp, atoms.Log)) and atom.base is ONE:
            name, base = "exp" if isinstance(atom, atoms.Exp) else "log", atom.argument
            if name == "log" and base.is_affine:
                return _scaled(self._entropy(atom.expr, base, ONE), multiple(a, base))
            atom = _only_atom(_of_fraction(atom.expr, name, base) or Function())[1] or atom
        if not isinstance(atom, atoms.OfFraction):
            return None
        top, bottom = atom.numerator * atom.weight, atom.denominator
        if self._least(bottom) < 0:
            return None
        if multiple(a, bottom) is None:
            return _scaled(self._entropy(atom.expr, top, bottom), multiple(a, top)) if atom.name == "log" else None
        expr = bottom.at(self.variables) * atom.expr
        found = (
            atoms.Exp(expr, top, bottom)
            if atom.name == "exp"
            else atoms.Log(expr, top, bottom, self._least(bottom) > 0)
        )
        return single(found) * multiple(a, bottom)

    def _entropy(self, logarithm: Any, top: Function, bottom: Function) -> Function:
        """`top * log(top / bottom)`."""
        return single(atoms.Log(-top.at(self.variables) * logarithm, bottom, top, self._least(top) > 0)) * -1.0

    def _product_of_atoms(self, a: Function, b: Function) -> Function | None:
        (weight, first), (other, second) = _only_atom(a), _only_atom(b)
        if isinstance(first, atoms.Exp) and isinstance(second, atoms.Exp):
            if first.base.is_constant and second.base.is_constant:
                return _scaled(self._exp(first.expr * second.expr, first.argument + second.argument), weight * other)
        elif isinstance(first, atoms.Mean) and isinstance(second, atoms.Mean) and first.second is second.second is ONE:
            degree, expr = first.share + second.share, first.expr * second.expr
            positive = first.positive and second.positive
            if degree <= 1 + 1e-12:
                mean = single(
                    atoms.Mean(expr ** (1 / degree), first.first, second.first, first.share / degree, positive)
                )
                whole = mean if degree >= 1 - 1e-12 else single(atoms.Mean(expr, mean, ONE, degree, positive))
                return whole * (weight * other)
        return None

    def _quotient(self, node: Any, a: Function, b: Function) -> Function | None:
        if b.is_constant:
            return a * (1 / b.constant)
        if a.is_constant:
            return _scaled(self._power(b, -1.0), a.constant)
        if a.is_affine and b.is_affine:
            ratio = slope_ratio(a, b)
            if ratio is None:
                return single(atoms.Fraction(node, a, b))
            rest = _scaled(self._power(b, -1.0), (a - b * ratio).tidied().constant)  # a queue's delay, y / (c - y)
            return None if rest is None else rest + constant(ratio)
        if self._least(b) >= 0 and self._convex(b, -1.0):
            for sign in (1.0, -1.0):
                parts = norm_parts(a * sign, self.box)
                if parts:
                    return single(atoms.Ratio(sign * node, parts, b)) * sign
        return None

    def _power(self, base: Function, exponent: float) -> Function | None:
        if exponent in (0, 1):
            return base if exponent else ONE
        if exponent == 2 and base.is_affine:
            return Function(products=((1.0, base, base),))
        expr, least = base.at(self.variables) ** exponent, self._least(base)
        if 0 < exponent < 1:
            return self._root(expr, base, exponent, least > 0)
        if exponent > 1:
            known = (base.is_affine and exponent % 2 == 0) or (least >= 0 and self._convex(base))
        else:
            known = least >= 0 and self._convex(base, -1.0)
        if known:
            return single(atoms.Power(expr, base, exponent))
        if exponent % 1 == 0 and base.is_affine and least < 0 <= self._least(base * -1.0):
            return _scaled(self._power(base * -1.0, exponent), (-1.0) ** exponent)
        return self._power_of_product(base, exponent)

    def _factors(self, function: Function) -> tuple[float, Function, Function] | None:
        """A positive weight and two nonnegative factors, if the function is their product."""
        if len(function.products) != 1 or function.atoms or not _vanishes(function.affine_part):
            return None
        weight, a, b = function.products[0]
        return (weight, a, b) if is_number(weight) and weight > 0 and min(self._least(a), self._least(b)) >= 0 else None

    def _power_of_product(self, base: Function, exponent: float) -> Function | None:
        weight, atom = _only_atom(base)
        if isinstance(atom, atoms.Exp) and atom.base is ONE and is_number(weight) and weight > 0:
            return _scaled(self._exp(atom.expr**exponent, atom.argument * exponent), weight**exponent)
        factors = self._factors(base)
        if factors is None:
            return None
        weight, a, b = factors
        if a is b:
            return _scaled(self._power(a, 2 * exponent), weight**exponent)
        first, second = self._power(a, exponent), self._power(b, exponent)
        return (
            None
            if first is None or second is None
            else _scaled(self._product_of_atoms(first, second), weight**exponent)
        )

    def _root(self, expr: Any, base: Function, exponent: float, positive: bool) -> Function | None:
        if self._convex(base, -1.0):
            return single(atoms.Mean(expr, base, ONE, exponent, positive))
        parts = norm_parts(base, self.box) if exponent >= 0.5 else None
        if parts:
            norm = single(atoms.Norm(base.at(self.variables) ** 0.5, parts))
            return norm if exponent == 0.5 else single(atoms.Power(expr, norm, 2 * exponent))
        return self._power_of_product(base, exponent)

    def _exp(self, expr: Any, argument: Function) -> Function | None:
        return single(atoms.Exp(expr, argument)) if self._convex(argument) else _of_fraction(expr, "exp", argument)

    def _log(self, expr: Any, argument: Function) -> Function | None:
        if self._convex(argument, -1.0):
            return single(atoms.Log(expr, argument))
        if (factors := self._factors(argument)) is not None:
            logs = (single(atoms.Log(log(factor.at(self.variables)), factor)) for factor in factors[1:])
            return total([*logs, constant(math.log(factors[0]))])
        terms = [(w, a.argument) for w, a in argument.atoms if isinstance(a, atoms.Exp) and a.base.is_constant]
        if len(terms) == len(argument.atoms) and not argument.products and not argument.linear:
            terms += [] if is_zero(argument.constant) else [(argument.constant, Function())]
            if all(self.box.range(weight)[0] > 0 for weight, _ in terms):
                return single(atoms.LogSumExp(expr, [part + constant(log(weight)) for weight, part in terms]))
        return _of_fraction(expr, "log", argument)


def _scaled(function: Function | None, factor: Any) -> Function | None:
    return None if function is None or factor is None else function * factor


def _vanishes(affine: Function) -> bool:
    return not affine.linear and is_zero(affine.constant)


def _only_atom(function: Function) -> tuple[Any, Atom | None]:
    alone = len(function.atoms) == 1 and not function.products and _vanishes(function.affine_part)
    return function.atoms[0] if alone else (0.0, None)


def _of_fraction(expr: Any, name: str, argument: Function) -> Function | None:
    weight, atom = _only_atom(argument.curved_part)
    if type(atom) is atoms.Fraction and is_number(weight) and _vanishes(argument.affine_part):
        return single(atoms.OfFraction(expr, atom.numerator, atom.denominator, name, weight))
    if isinstance(atom, atoms.Power) and atom.exponent == -1 and atom.argument.is_affine and not argument.linear:
        top = constant(weight) + atom.argument * argument.constant
        return single(atoms.OfFraction(expr, top, atom.argument, name, 1.0))
    return None
