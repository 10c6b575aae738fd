"""What a tolerance is relative to: the part of each number that a solver may have got slightly wrong.

An integer is exact, a value on its bound nearly so, and a timestamp is only as uncertain as its distance from the
start of its range. None of them widens the tolerance by its sheer size, except for floating-point rounding.
"""

from __future__ import annotations

import numpy as np

from pyomo_nrb._engines.ranges import narrowed
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

ROUNDING = 2e-15
TIGHT = 1e-5
ON_BOUND = 1e-3
UNMOVED = 1e-2
"""The share at which a term counts that no follower moves. However large, it must not hide what they do."""
_FAR = 1e5
_NARROW = 0.05  # within a narrow range, a value must still pass when printed to eight digits
_IMPLIED = 1e-4  # a value is no more accurate for lying near the end of a range that rows merely imply


def row_maxima(matrix: Sparse, values: Vector) -> Vector:
    """Of nonnegative values, one per entry."""
    starts = matrix.indptr[:-1]
    return np.maximum.reduceat(np.concatenate([values, [0.0]]), starts) * (starts < matrix.indptr[1:])


class Sizes:
    def __init__(self, problem: Problem, point: Vector, lower: Vector, upper: Vector) -> None:
        n, self._continuous = problem.width, problem.step == 0
        self._origin = self._implied = _origin(lower[:n], upper[:n])
        self._has_origins = bool(np.abs(point[self._continuous]).max(initial=0) >= _FAR)
        if self._has_origins:
            self._implied = _origin(*narrowed(problem.matrix, lower, upper, np.zeros(n, dtype=bool), 3))
        self._widths = upper[:n] - lower[:n]
        self.columns = self.at(np.arange(n), point)
        """Per column."""
        self.shares = np.where((point == lower[:n]) | (point == upper[:n]), ON_BOUND, 1)
        """Per column: how much of its size counts in a row."""
        self.floors = _floors(problem.matrix, lower, upper)
        """Per column: its size near zero. That is 1 in the user's units, unless all its data is smaller."""

    def at(self, columns: Indices, values: Vector) -> Vector:
        """The sizes of other values in these columns."""
        narrow = np.maximum(self._widths[columns], _NARROW * np.abs(values))
        sizes = np.minimum(np.abs(values - self._origin[columns]), narrow)
        if self._has_origins:
            least = np.maximum(_IMPLIED * np.abs(values), _FAR)
            sizes = np.minimum(sizes, np.maximum(np.abs(values - self._implied[columns]), least))
        return sizes * self._continuous[columns]


def _origin(lower: Vector, upper: Vector) -> Vector:
    nearest = np.minimum(np.maximum(0, lower), upper)
    return np.where((np.abs(nearest) >= _FAR) & np.isfinite(nearest), nearest, 0)


def _floors(matrix: Sparse, lower: Vector, upper: Vector) -> Vector:
    n, limits = matrix.shape[1], np.abs([lower, upper])
    limits = np.where((limits > tolerances.NOISE) & np.isfinite(limits), limits, 0).max(axis=0)
    if limits[:n].min(initial=1) >= 1:
        return np.ones(n)
    reach, rows, slopes = limits[:n], entry_rows(matrix), np.abs(matrix.data)
    inverse = np.divide(1, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
    np.maximum.at(reach, matrix.indices, limits[n:][rows] * inverse)
    if not ((reach > 0) & (reach < 1)).any():
        return np.ones(n)
    np.maximum.at(reach, matrix.indices, row_maxima(matrix, slopes * reach[matrix.indices])[rows] * inverse)
    return np.where(reach > 0, np.minimum(reach, 1), 1)
