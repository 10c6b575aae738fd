"""Interpolation over a box. Each corner has a share, which is linear in each coordinate.

A form that is bilinear in the shares is quadratic in each coordinate. Its graph lies in the convex hull of its
Bernstein coefficients, the *controls*, which stand on a grid with three points a side. Halving the box in every
coordinate gives five a side, which lie nearer to the graph.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from functools import cache

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.projection import Projection
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem.arrays import Mask, Vector

NARROWEST = 1e-10
_INWARD, _PUSH = 0.99, 100.0
_HALVED = np.array([[4, 0, 0], [2, 2, 0], [1, 2, 1], [0, 2, 2], [0, 0, 4]]) / 4


class _Net:
    def __init__(self, count: int) -> None:
        self.bits = np.array(list(itertools.product((0, 1), repeat=count)), dtype=int)
        grid = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=count)))
        self.points = np.vstack([grid.T, np.ones(len(grid))])
        """Those of the controls, as columns."""
        self.fit = np.linalg.pinv(self.points.T)
        self.coarse = np.flatnonzero((np.abs(grid) != 0.5).all(axis=1))
        self.edges = (grid[self.coarse] == 0) & ((grid[self.coarse] == 0).sum(axis=1) == 1)[:, None]
        """Those controls by coordinates: whether it is the middle of an edge along that one."""
        self.places = ((self.bits[:, None] + self.bits) @ 3 ** np.arange(count)[::-1]).ravel()
        """Per pair of corners: the point halfway between them, on the grid with three a side."""
        self.counts = np.bincount(self.places)
        self.from_three, self.from_two = (
            [_power(matrix, n) for n in (count // 2, count - count // 2)]
            for matrix in (_HALVED, _HALVED @ np.array([[1, 0], [0.5, 0.5], [0, 1]]))
        )
        """Each is a Kronecker product, in two factors."""


def _power(matrix: Vector, n: int) -> Vector:
    return np.asarray(np.kron(matrix, _power(matrix, n - 1)), dtype=float) if n else np.eye(1)


def _spread(factors: list[Vector], values: Vector) -> Vector:
    return (factors[0] @ values.reshape(factors[0].shape[1], -1) @ factors[1].T).ravel()


_net = cache(_Net)


class Box:
    def __init__(self, lower: Vector, upper: Vector, solvers: dict[int, Projection], clock: Clock) -> None:
        """Boxes share `solvers`."""
        self.lower, self.upper, self._solvers, self._clock = lower, upper, solvers, clock
        self.free = np.flatnonzero(upper - lower > NARROWEST)
        self.centre, self._radius = (lower + upper) / 2, (upper - lower)[self.free] / 2
        self._net = net = _net(len(self.free))
        self.corners = np.tile(self.centre, (len(net.bits), 1))
        self.corners[:, self.free] = np.where(net.bits, upper[self.free], lower[self.free])

    def shares(self, decision: Vector) -> Vector:
        return np.prod(0.5 + (self._net.bits - 0.5) * self._local(decision), axis=1)

    def linear(self, values: Vector) -> Vector:
        """The controls of `shares @ values`."""
        return _spread(self._net.from_two, values)

    def bilinear(self, matrix: Vector) -> Vector:
        """The controls of `shares @ matrix @ shares`."""
        return _spread(self._net.from_three, np.bincount(self._net.places, matrix.ravel()) / self._net.counts)

    def blame(self, controls: Vector, decision: Vector) -> Vector:
        """Per coordinate: the size of the controls in the middle of its edges, those near `decision` above all."""
        net, result = self._net, np.zeros(len(self.lower))
        nearness = self.linear(self.shares(decision) + 1 / len(net.bits))
        result[self.free] = (nearness * np.abs(controls))[net.coarse] @ net.edges * (1.5 - self._local(decision) ** 2)
        return result

    def under(self, controls: Vector, decision: Vector) -> tuple[Vector, float]:
        """The slopes and the constant of an affine function below the controls, which is high at `decision`."""
        net = self._net
        plane = net.fit @ controls
        rest = controls - plane @ net.points
        if (size := np.abs(rest).max()) > NARROWEST:
            solver = self._solvers.get(len(self.free)) or Projection(net.points.T, self._clock)
            self._solvers[len(self.free)] = solver
            solver.place(np.full(len(rest), -np.inf), rest / size)
            with suppress(NumericalError):  # any slopes will do
                found = solver.solve(-_PUSH * np.append(_INWARD * self._local(decision), 1))
                plane += 0 if found is None else size * found[0]
        slopes = np.zeros(len(self.lower))
        slopes[self.free] = plane[:-1] / self._radius
        return slopes, float((controls - plane[:-1] @ net.points[:-1]).min() - slopes @ self.centre)

    def crossings(self, marked: Mask) -> Vector:
        """Per coordinate: how unevenly the marked corners lie along it."""
        result = np.zeros(len(self.lower))
        result[self.free] = np.abs((self._net.bits[marked] - 0.5).sum(axis=0))
        return result

    def _local(self, decision: Vector) -> Vector:
        return np.clip((decision - self.centre)[self.free] / self._radius, -1, 1)
