"""The nonlinear functions whose curvature is known, each with the cones that describe it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from pyomo.core import exp

from pyomo_nrb._modeling.convex.function import ONE, Function, total
from pyomo_nrb._problem import cones


class Builder(Protocol):
    def variable(self, definition: Any) -> Function: ...

    def above(self, function: Function) -> Function: ...

    def nonnegative(self, room: Function) -> None: ...

    def cone(self, cone: cones.Cone, entries: list[Function]) -> None: ...

    def at(self, function: Function) -> Any: ...


def _below(builder: Builder, function: Function) -> Function:
    return builder.above(function * -1.0) * -1.0


@dataclass(frozen=True, eq=False)
class Atom:
    """As it stands, a term that no rule covers."""

    expr: Any
    curvature: ClassVar[int] = 0
    """1 if convex, -1 if concave."""

    @property
    def smooth(self) -> bool:
        return True

    def bound(self, builder: Builder, t: Function) -> None:
        """Keep `t` above a convex atom, or below a concave one."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Fraction(Atom):
    """Of two affine functions. It is neither convex nor concave, but may be part of a term that is."""

    numerator: Function
    denominator: Function


@dataclass(frozen=True, eq=False)
class OfFraction(Fraction):
    """`exp` or `log` of `weight` times a fraction."""

    name: str
    weight: float


@dataclass(frozen=True, eq=False)
class Norm(Atom):
    parts: list[Function]
    curvature = 1

    @property
    def smooth(self) -> bool:
        return False

    def bound(self, builder: Builder, t: Function) -> None:
        if len(self.parts) > 1:
            builder.cone(cones.SecondOrder(1 + len(self.parts)), [t, *self.parts])
        else:
            builder.nonnegative(t - self.parts[0])
            builder.nonnegative(t + self.parts[0])


@dataclass(frozen=True, eq=False)
class Ratio(Atom):
    """The sum of the squares of `parts`, over a nonnegative concave function."""

    parts: list[Function]
    denominator: Function
    curvature = 1

    @property
    def smooth(self) -> bool:
        return self.denominator.is_constant

    def bound(self, builder: Builder, t: Function) -> None:
        builder.cone(cones.Rotated(2 + len(self.parts)), [t, _below(builder, self.denominator) * 0.5, *self.parts])


@dataclass(frozen=True, eq=False)
class Exp(Atom):
    """`base * exp(argument / base)`."""

    argument: Function
    base: Function = ONE
    curvature = 1

    @property
    def smooth(self) -> bool:
        return self.base.is_constant and is_smooth(self.argument)

    def bound(self, builder: Builder, t: Function) -> None:
        builder.cone(cones.Exponential(), [builder.above(self.argument), self.base, t])


@dataclass(frozen=True, eq=False)
class Log(Atom):
    """`base * log(argument / base)`."""

    argument: Function
    base: Function = ONE
    positive: bool = True
    """Whether `base` stays clear of zero, where there is no gradient."""
    curvature = -1

    @property
    def smooth(self) -> bool:
        return self.positive and is_smooth(self.argument)

    def bound(self, builder: Builder, t: Function) -> None:
        builder.cone(cones.Exponential(), [t, self.base, _below(builder, self.argument)])


@dataclass(frozen=True, eq=False)
class LogSumExp(Atom):
    arguments: list[Function]
    curvature = 1

    @property
    def smooth(self) -> bool:
        return all(map(is_smooth, self.arguments))

    def bound(self, builder: Builder, t: Function) -> None:
        shares = [builder.variable(exp(builder.at(argument) - self.expr)) for argument in self.arguments]
        for argument, share in zip(self.arguments, shares, strict=True):
            builder.cone(cones.Exponential(), [builder.above(argument) - t, ONE, share])
        builder.nonnegative(ONE - total(shares))


@dataclass(frozen=True, eq=False)
class Power(Atom):
    """`abs(argument) ** exponent`, for an exponent above 1 or below 0."""

    argument: Function
    exponent: float
    curvature = 1

    @property
    def smooth(self) -> bool:
        return is_smooth(self.argument)

    def bound(self, builder: Builder, t: Function) -> None:
        if self.exponent > 1:
            builder.cone(cones.Power(1 / self.exponent), [t, ONE, builder.above(self.argument)])
        else:
            builder.cone(cones.Power(1 / (1 - self.exponent)), [t, _below(builder, self.argument), ONE])


@dataclass(frozen=True, eq=False)
class Mean(Atom):
    """`first ** share * second ** (1 - share)`."""

    first: Function
    second: Function
    share: float
    positive: bool
    """Whether both stay clear of zero, where there is no gradient."""
    curvature = -1

    @property
    def smooth(self) -> bool:
        return self.positive and is_smooth(self.first) and is_smooth(self.second)

    def bound(self, builder: Builder, t: Function) -> None:
        builder.cone(cones.Power(self.share), [_below(builder, self.first), _below(builder, self.second), t])


def is_smooth(function: Function) -> bool:
    return all(atom.smooth for _, atom in function.atoms)


def single(atom: Atom) -> Function:
    return Function(atoms=((1.0, atom),))
