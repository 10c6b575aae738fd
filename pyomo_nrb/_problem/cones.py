"""The cones. A class says all that the package knows of its cone, so a new cone is one new class."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from pyomo_nrb._problem.arrays import Vector

Matrix: TypeAlias = Vector


class Algebra(Protocol):
    """What a modelling language lends a cone, to state that a point is in it."""

    def exp(self, argument: Any) -> Any: ...

    def norm_at_most(self, parts: Sequence[Any], limit: Any) -> Any: ...

    def variable(self) -> Any: ...


class Cone(abc.ABC):
    @property
    @abc.abstractmethod
    def interior(self) -> Vector:
        """A point inside the cone. Its product with any other member of the dual cone is positive."""

    @property
    def dual(self) -> Matrix:
        """The dual cone, as the map that takes it onto this one."""
        return np.eye(len(self.interior))

    @property
    @abc.abstractmethod
    def symmetries(self) -> list[Matrix]:
        """Matrices S, besides the identity, with `w @ S @ s == 0` for every complementary s and dual w.

        They generate maps of the cone onto itself. `w @ s == 0` implies them, but within a tolerance of 1e-6
        it lets s slide by 1e-3 along the curved boundary, and they do not.
        """

    @abc.abstractmethod
    def contains(self, point: Vector) -> bool: ...

    @abc.abstractmethod
    def relations(self, point: Sequence[Any], algebra: Algebra) -> list[Any]:
        """Constraints that keep `point` in the cone. Its entries are numbers or variables."""

    @property
    @abc.abstractmethod
    def signed(self) -> tuple[int, ...]:
        """The entries that are never negative."""

    @abc.abstractmethod
    def in_clarabel(self, near: Vector) -> tuple[str, tuple[Any, ...], Matrix]:
        """Clarabel's class, its arguments, and a map onto it that suits points like `near`."""


@dataclass(frozen=True)
class SecondOrder(Cone):
    """(t, w) with |w| <= t."""

    size: int

    @property
    def interior(self) -> Vector:
        return np.eye(1, self.size)[0]

    @property
    def symmetries(self) -> list[Matrix]:
        boosts = [np.outer(self.interior, unit) for unit in np.eye(self.size)[1:]]
        return [boost + boost.T for boost in boosts]

    @property
    def signed(self) -> tuple[int, ...]:
        return (0,)

    def contains(self, point: Vector) -> bool:
        return bool(np.linalg.norm(point[1:]) <= point[0])

    def relations(self, point: Sequence[Any], algebra: Algebra) -> list[Any]:
        return [algebra.norm_at_most(point[1:], point[0])]

    def in_clarabel(self, near: Vector) -> tuple[str, tuple[Any, ...], Matrix]:
        return "SecondOrderConeT", (self.size,), np.eye(self.size)


@dataclass(frozen=True)
class Rotated(Cone):
    """(a, b, w) with |w|^2 <= 2 a b, and a, b >= 0."""

    size: int

    @property
    def _turn(self) -> Matrix:
        """Onto the second-order cone, and back."""
        turn = np.eye(self.size)
        turn[:2, :2] = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
        return turn

    @property
    def interior(self) -> Vector:
        return np.eye(2, self.size).sum(axis=0)

    @property
    def symmetries(self) -> list[Matrix]:
        return [self._turn @ boost @ self._turn for boost in SecondOrder(self.size).symmetries]

    @property
    def signed(self) -> tuple[int, ...]:
        return (0, 1)

    def contains(self, point: Vector) -> bool:
        return bool(min(point[:2]) >= 0 and point[2:] @ point[2:] <= 2 * point[0] * point[1])

    def relations(self, point: Sequence[Any], algebra: Algebra) -> list[Any]:
        a, b, *rest = point
        if isinstance(b, float) and b > 0:
            return [sum(w**2 for w in rest) <= 2 * b * a]
        return [algebra.norm_at_most([a - b, *(math.sqrt(2) * w for w in rest)], a + b)]

    def in_clarabel(self, near: Vector) -> tuple[str, tuple[Any, ...], Matrix]:
        # With a and b far apart, a + b and a - b would lose the smaller of them.
        balance = np.ones(self.size)
        if min(near[:2]) > 0:
            ratio = float(np.clip(math.sqrt(near[1] / near[0]), 1e-6, 1e3))
            balance[:2] = ratio, 1 / ratio
        return "SecondOrderConeT", (self.size,), self._turn * balance


@dataclass(frozen=True)
class Exponential(Cone):
    """(x, y, z) with y exp(x / y) <= z and y > 0, and the limits of such points."""

    @property
    def interior(self) -> Vector:
        return np.array([-1.0, 1.0, 1.0])

    @property
    def dual(self) -> Matrix:
        return np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])

    @property
    def symmetries(self) -> list[Matrix]:
        return [np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 1]])]

    @property
    def signed(self) -> tuple[int, ...]:
        return (1, 2)

    def contains(self, point: Vector) -> bool:
        x, y, z = point
        return bool(x <= y * math.log(z / y) if y > 0 and z > 0 else y == 0 and x <= 0 <= z)

    def relations(self, point: Sequence[Any], algebra: Algebra) -> list[Any]:
        x, y, z = point
        if isinstance(y, float) and y > 0:
            return [y * algebra.exp(x / y) <= z]
        ratio = algebra.variable()  # no division, so that y may be 0
        return [x <= ratio * y, y * algebra.exp(ratio) <= z]

    def in_clarabel(self, near: Vector) -> tuple[str, tuple[Any, ...], Matrix]:
        return "ExponentialConeT", (), np.eye(3)


@dataclass(frozen=True)
class Power(Cone):
    """(x, y, z) with |z| <= x^alpha y^(1 - alpha), and x, y >= 0."""

    alpha: float

    @property
    def interior(self) -> Vector:
        return np.array([1.0, 1.0, 0.0])

    @property
    def dual(self) -> Matrix:
        return np.diag([1 / self.alpha, 1 / (1 - self.alpha), 1])

    @property
    def symmetries(self) -> list[Matrix]:
        return [np.diag([1, 0, self.alpha])]

    @property
    def signed(self) -> tuple[int, ...]:
        return (0, 1)

    def contains(self, point: Vector) -> bool:
        x, y, z = point
        return bool(min(x, y) >= 0 and abs(z) <= x**self.alpha * y ** (1 - self.alpha))

    def relations(self, point: Sequence[Any], algebra: Algebra) -> list[Any]:
        x, y, z = point
        x, y = (max(part, 0.0) if isinstance(part, float) else part for part in (x, y))
        mean = x**self.alpha * y ** (1 - self.alpha)
        return [z <= mean, -z <= mean]

    def in_clarabel(self, near: Vector) -> tuple[str, tuple[Any, ...], Matrix]:
        return "PowerConeT", (self.alpha,), np.eye(3)
