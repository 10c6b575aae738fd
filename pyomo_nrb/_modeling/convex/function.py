"""A function of a follower's variables. Its coefficients are numbers or expressions in the leader's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import quicksum
from pyomo.core.expr.visitor import replace_expressions

from pyomo_nrb._modeling.walking import standard_form


def is_number(coefficient: Any) -> bool:
    return isinstance(coefficient, (int, float))


def is_zero(coefficient: Any) -> bool:
    return is_number(coefficient) and coefficient == 0


def times(a: Any, b: Any) -> Any:
    return 0.0 if is_zero(a) or is_zero(b) else a * b


def simplified(coefficient: Any) -> Any:
    """With like terms collected, so that `x - x` is a number again."""
    if is_number(coefficient):
        return float(coefficient)
    if coefficient.polynomial_degree() not in (0, 1):
        return coefficient
    form = standard_form(coefficient, quadratic=False)
    return form.to_expression(sort=False) if form.linear_vars else float(form.constant)


@dataclass(frozen=True, eq=False)
class Function:
    linear: dict[int, Any] = field(default_factory=dict)
    """By the position of the variable."""
    constant: Any = 0.0
    products: tuple[tuple[Any, Function, Function], ...] = ()
    """(weight, a, b) with affine factors. In a square, `a is b`."""
    atoms: tuple[tuple[Any, Any], ...] = ()
    """(weight, atom)."""

    @property
    def is_affine(self) -> bool:
        return not self.products and not self.atoms

    @property
    def is_constant(self) -> bool:
        return self.is_affine and not self.linear

    @property
    def has_numeric_slopes(self) -> bool:
        return all(map(is_number, self.linear.values()))

    @property
    def affine_part(self) -> Function:
        return Function(self.linear, self.constant)

    @property
    def curved_part(self) -> Function:
        return Function(products=self.products, atoms=self.atoms)

    def __add__(self, other: Function) -> Function:
        return total([self, other])

    def __sub__(self, other: Function) -> Function:
        return total([self, other * -1.0])

    def __mul__(self, factor: Any) -> Function:
        if is_zero(factor):
            return Function()
        return Function(
            {k: factor * slope for k, slope in self.linear.items()},
            times(factor, self.constant),
            tuple((factor * weight, a, b) for weight, a, b in self.products),
            tuple((factor * weight, atom) for weight, atom in self.atoms),
        )

    def tidied(self) -> Function:
        slopes = ((k, simplified(slope)) for k, slope in self.linear.items())
        linear = {k: slope for k, slope in slopes if not is_zero(slope)}
        return Function(linear, simplified(self.constant), self.products, self.atoms)

    def at(self, variables: Sequence[Any]) -> Any:
        """As a Pyomo expression. Atoms keep the follower's own variables."""
        terms = [times(slope, variables[k]) for k, slope in self.linear.items()]
        terms += [
            w * (a.at(variables) ** 2 if a is b else a.at(variables) * b.at(variables)) for w, a, b in self.products
        ]
        terms += [weight * atom.expr for weight, atom in self.atoms]
        return quicksum([*terms, self.constant])

    def at_copy(self, variables: Sequence[Any], copies: dict[int, Any]) -> Any:
        """At other variables or numbers. `copies` has them by the id of the variable that they replace."""
        if not self.atoms or not copies:
            return self.at(variables)
        atoms = replace_expressions(Function(atoms=self.atoms).at(()), copies)
        return Function(self.linear, self.constant, self.products).at(variables) + atoms


def constant(number: Any) -> Function:
    return Function(constant=number)


ONE = constant(1.0)


def total(functions: Iterable[Function]) -> Function:
    linear: dict[int, Any] = {}
    number: Any = 0.0
    products: list[Any] = []
    atoms: list[Any] = []
    for function in functions:
        for k, slope in function.linear.items():
            linear[k] = linear[k] + slope if k in linear else slope
        number = number + function.constant
        products += function.products
        atoms += function.atoms
    return Function(
        {k: slope for k, slope in linear.items() if not is_zero(slope)}, number, tuple(products), tuple(atoms)
    )


def slope_ratio(a: Function, b: Function) -> float | None:
    """The number r for which the affine `a - r b` is a constant, if there is one."""
    if not (a.is_affine and b.is_affine and a.has_numeric_slopes and b.has_numeric_slopes):
        return None
    if not b.linear or a.linear.keys() != b.linear.keys():
        return None
    ratios = [a.linear[k] / slope for k, slope in b.linear.items()]
    return ratios[0] if max(ratios) - min(ratios) <= 1e-12 * abs(ratios[0]) else None


def multiple(a: Function, b: Function) -> Any:
    """The coefficient r with `a == r b`; None if none is evident."""
    if len(a.linear) == 1 and a.linear.keys() == b.linear.keys() and a.is_affine and b.is_affine:
        (k,) = a.linear
        if is_zero(a.constant) and is_zero(b.constant):
            return a.linear[k] / b.linear[k]
    ratio = slope_ratio(a, b)
    if ratio is None:
        return None
    rest = simplified(a.constant - times(ratio, b.constant))
    size = abs(a.constant) if is_number(a.constant) else 0.0
    return ratio if is_number(rest) and abs(rest) <= 1e-12 * size else None
