"""A convex follower's problem as rows and cones: for every decision of the leader, and at one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, stacked
from pyomo_nrb._problem.cones import Cone
from pyomo_nrb._problem.expression import Expression


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimise `cost @ z + |factor @ z| ** 2 / 2`.

    The first entries of `limits - matrix @ z` are nonnegative, or zero where `equality` says so. The rest lie
    in `cones`, in turn.
    """

    cost: Vector
    factor: Sparse
    matrix: Sparse
    limits: Vector
    equality: Mask
    cones: tuple[Cone, ...]
    integer: Mask

    def spans(self) -> Iterator[tuple[Cone, slice]]:
        start = len(self.equality)
        for cone in self.cones:
            yield cone, slice(start, start + len(cone.interior))
            start += len(cone.interior)

    def around(self, point: Vector) -> Conic:
        """The same problem in the move `z - point`."""
        cost = self.cost + self.factor.T @ (self.factor @ point)
        return dataclasses.replace(self, cost=cost, limits=self.limits - self.matrix @ point)

    def towards(self, direction: Vector) -> Conic:
        """Maximise `direction @ z` instead."""
        return dataclasses.replace(self, cost=-direction, factor=_without_rows(len(direction)))

    def with_rows(self, matrix: Sparse, limits: Vector, equality: bool = False) -> Conic:
        count = len(self.equality)
        return dataclasses.replace(
            self,
            matrix=stacked([self.matrix, matrix], at=count),
            limits=np.concatenate([self.limits[:count], limits, self.limits[count:]]),
            equality=np.append(self.equality, np.full(len(limits), equality)),
        )

    def with_cone(self, cone: Cone, matrix: Sparse, limits: Vector) -> Conic:
        return dataclasses.replace(
            self,
            matrix=stacked([self.matrix, matrix]),
            limits=np.append(self.limits, limits),
            cones=(*self.cones, cone),
        )

    def keeping(self, lines: Mask) -> Conic:
        """With only these rows and cones."""
        return dataclasses.replace(
            self,
            matrix=self.matrix[np.flatnonzero(lines)],
            limits=self.limits[lines],
            equality=self.equality[lines[: len(self.equality)]],
            cones=tuple(cone for cone, span in self.spans() if lines[span.start]),
        )


@lru_cache(maxsize=64)
def _without_rows(width: int) -> Sparse:
    return sparse.csr_array((0, width))


@dataclass(frozen=True, eq=False)
class Affine:
    """Functions `slopes @ z + constants` of a follower's variables, some of whose numbers the leader moves."""

    slopes: Sparse
    constants: Vector
    moving_slopes: dict[int, Expression]
    """By position in `slopes.data`."""
    moving_constants: dict[int, Expression]

    def at(self, values: list[float]) -> tuple[Sparse, Vector]:
        slopes, constants = self.slopes.copy() if self.moving_slopes else self.slopes, self.constants.copy()
        for numbers, moving in ((slopes.data, self.moving_slopes), (constants, self.moving_constants)):
            for position, expression in moving.items():
                numbers[position] = expression.at(values)
        return slopes, constants


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """Minimise `cost` plus half the sum of the squares of `squares`, with `lines` as the slacks of a `Conic`.

    Its variables are the follower's columns, then auxiliary ones.
    """

    cost: Affine
    squares: Affine
    lines: Affine
    equality: Mask
    cones: tuple[Cone, ...]
    auxiliary: tuple[Expression, ...]
    """The value of each auxiliary variable that a point of the problem implies."""
    unit: float
    """Of the cost, in the units of the follower's delta."""
    rows: Indices
    """Per line: the problem's row that it states one side of, or -1. A quadratic row that spells a cone goes with
    that cone's first line, whose multiplier is the row's times twice the cone's last signed entry."""
    rates: Vector
    """Per line: by how much the least cost falls, per unit of its multiplier, as that row's bound rises."""

    units: Vector | None = None
    origin: Vector | None = None
    """Its variables and coefficients stay in the user's units, to which these take a restated problem's points."""

    def frame(self, columns: Indices) -> tuple[Vector, Vector]:
        """`units` and `origin` for some columns."""
        units = np.ones(len(columns)) if self.units is None else self.units[columns]
        return units, np.zeros(len(columns)) if self.origin is None else self.origin[columns]

    def at(self, point: Vector) -> Conic | None:
        """Without integrality. None if a coefficient is undefined at this decision."""
        units, origin = self.frame(np.arange(len(point)))
        values = (point * units + origin).tolist()
        (matrix, limits), (factor, offset) = self.lines.at(values), self.squares.at(values)
        cost = self.cost.at(values)[0].toarray()[0] + factor.T @ offset
        if not np.isfinite(cost.sum() + limits.sum() + matrix.data.sum()):
            return None
        return Conic(cost, factor, -matrix, limits, self.equality, self.cones, np.zeros(len(cost), dtype=bool))
