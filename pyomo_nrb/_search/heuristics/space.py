"""The space of the leader's decisions: its extent, and its own constraints."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._presolve.bounds import implied_ranges
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Sparse, Vector
from pyomo_nrb._problem.problem import Problem

_REACH = 4.0  # in scaled units, where a decision has no bound
_WIDE = 256.0
_PROJECTIONS = 12


class Space:
    def __init__(self, problem: Problem, searched: Mask) -> None:
        lower, upper = implied_ranges(problem.matrix, problem.lower, problem.upper, problem.step)
        self.columns = columns = np.flatnonzero(searched & (lower < upper))
        self.lower, self.upper, self.step = lower[columns], upper[columns], problem.step[columns]
        self.start = np.clip(0, lower, upper)
        """A whole point."""
        wide = (self.upper - self.lower > _WIDE) & ((self.step == 0) | (self.upper - self.lower > tolerances.LOOSE))
        reach = _REACH * np.maximum(1, self.step)
        self.low = np.where(wide, np.maximum(self.lower, self.start[columns] - reach), self.lower)
        self.span = np.where(wide, np.minimum(self.upper, self.start[columns] + reach), self.upper) - self.low
        """With `low`: where good decisions are expected."""
        own = np.flatnonzero(
            (abs(problem.matrix) @ (~searched).astype(float) == 0) & (np.diff(problem.matrix.indptr) > 1)
        )
        rows = problem.matrix[own]
        shift = rows @ np.where(np.isin(np.arange(problem.width), columns), 0, self.start)
        self._rows = rows[:, columns].tocsr()
        self._bottom, self._top = (limits[problem.width + own] - shift for limits in (problem.lower, problem.upper))

    @property
    def rows(self) -> tuple[Sparse, Vector, Vector]:
        """The leader's own, over `columns`, with their bounds."""
        return self._rows, self._bottom, self._top

    def whole(self, values: Vector) -> Vector:
        point = self.start.copy()
        point[self.columns] = values
        return point

    def inside(self, values: Vector, freedom: Vector) -> Vector:
        """Near `values`, within the bounds and, as far as a few projections get, the leader's own rows. `freedom`
        weighs how readily each decision gives way."""
        values = self._rounded(values)
        for _ in range(_PROJECTIONS * bool(self._rows.shape[0])):
            at = self._rows @ values
            excess = at - np.clip(at, self._bottom, self._top)
            row = int(np.abs(excess).argmax())
            if abs(excess[row]) <= tolerances.LP:
                break
            span = slice(*self._rows.indptr[row : row + 2])
            places, slopes = self._rows.indices[span], np.sign(excess[row]) * self._rows.data[span]
            movable = np.where(slopes > 0, values[places] > self.lower[places], values[places] < self.upper[places])
            push = slopes * movable * (freedom[places] + 1e-9)
            if not push.any():
                break
            change = push * abs(excess[row]) / (push @ slopes)
            largest = np.abs(change).argmax()  # a whole number must move by a whole step
            change[largest] = np.sign(change[largest]) * max(abs(change[largest]), self.step[places[largest]])
            values[places] -= change
            values = self._rounded(values)
        return values

    def _rounded(self, values: Vector) -> Vector:
        if self.step.any():
            values = np.where(
                self.step > 0, np.round(values / np.where(self.step > 0, self.step, 1)) * self.step, values
            )
        return np.clip(values, self.lower, self.upper)
