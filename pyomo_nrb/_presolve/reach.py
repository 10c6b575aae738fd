"""How far a follower's near-optimal responses can reach, where its own bounds do not say.

Everything here is for a scaled problem whose loose bounds have been left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._presolve.bounds import implied_ranges
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector
from pyomo_nrb._problem.problem import Problem

Box = Vector
"""Two rows with an entry per column: the least values, and the largest."""
Slope = Callable[[int, int, int, Box], float]
"""For a follower that is not polyhedral, one of its columns and a side: the least slope of its cost that way."""

_Entry = TypeVar("_Entry", bound=np.generic)

SIDES = (-1, 1)
_STEPS = 4.0 ** np.arange(8)


def end(box: NDArray[_Entry], side: int) -> NDArray[_Entry]:
    return box[int(side > 0)]


def most(slopes: Vector, columns: Indices, box: Box) -> float:
    """The maximum of `slopes @ w[columns]`."""
    used = slopes != 0
    return float(slopes[used] @ box[(slopes[used] > 0).astype(int), columns[used]])


def entries(matrix: Sparse, row: int) -> tuple[Vector, Indices]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.data[span], matrix.indices[span]


class Region:
    """The points of a box that satisfy some rows."""

    def __init__(self, problem: Problem, rows: Indices, box: Box, clock: Clock) -> None:
        self._problem, self._matrix, self._clock = problem, sparse.csr_array(problem.matrix[rows]), clock
        self._lower = np.append(box[0], problem.lower[problem.width + rows])
        self._upper = np.append(box[1], problem.upper[problem.width + rows])
        self.box = np.array(implied_ranges(self._matrix, self._lower, self._upper, problem.step))

    def furthest(self, quantity: int, side: int) -> float:
        """An upper bound on `side` times the quantity: by intervals, or else by an LP."""
        n = self._problem.width
        slopes, columns = (
            (np.ones(1), np.array([quantity])) if quantity < n else entries(self._problem.matrix, quantity - n)
        )
        found = most(side * slopes, columns, self.box)
        if found <= tolerances.LOOSE:
            return found
        try:
            self._lp.set_cost(-side * np.bincount(columns, slopes, n).astype(float))
            return min(found, -self._lp.value()) if self._lp.solve() is LPStatus.OPTIMAL else found
        except NumericalError:
            return found

    @cached_property
    def _lp(self) -> LinearProgram:
        return LinearProgram(self._matrix, np.zeros(self._problem.width), self._lower, self._upper, self._clock)


class Reach:
    """`box` holds every near-optimal response of follower j, whatever the leader does within `around`."""

    def __init__(self, problem: Problem, j: int, around: Box, slope: Slope | None, clock: Clock) -> None:
        self._problem, self._j, self._slope, self._clock = problem, j, slope, clock
        follower = self._follower = problem.followers[j]
        self.protected = [row for row in problem.protected if j in row.followers]
        self._delta = (follower.delta or 0.0) if self.protected else 0.0
        self._by_column = sparse.csr_array(problem.matrix[follower.rows].T)
        self._places = {column: k for k, column in enumerate(follower.columns.tolist())}
        own, box = follower.columns, around.copy()
        if problem.terms is not None:  # they move with the follower
            own = np.append(own, problem.terms.columns)
        box[:, own] = problem.lower[own], problem.upper[own]
        self._feasible = Region(problem, follower.rows, box, clock)
        self.box = self._feasible.box.copy()

    def narrow(self, columns: Iterable[int]) -> None:
        """Look harder at these columns. A response that goes beyond what any row needs costs more than delta."""
        for column in [*columns] * 2:  # what is found for one helps with the others
            self._clock.remaining()
            for side in SIDES:
                known = side * end(self.box, side)[column]
                if known > 1:
                    start, rate, curvature = self._uphill(column, side)
                    by_rate = self._delta / rate if rate > 0 else math.inf
                    by_curvature = math.sqrt(2 * self._delta / curvature) if curvature > 0 else math.inf
                    known = min(known, start + self._problem.step[column] + min(by_rate, by_curvature))
                if known > tolerances.LOOSE:
                    known = min(known, self._feasible.furthest(column, side))
                end(self.box, side)[column] = side * known

    def is_pointless(self, column: int, side: int) -> bool:
        """Whether going far that way neither saves the follower anything nor threatens a protected row."""
        start, rate, _ = self._uphill(column, side)
        rows = np.array([protected.row for protected in self.protected], dtype=np.intp)
        threats = self._problem.matrix[rows][:, [column]].toarray()[:, 0] * [p.side * side for p in self.protected]
        safe = (threats <= 0).all() and not self._curved_in(rows)[column]
        return bool(safe and rate >= 0 and start <= tolerances.LOOSE)

    def _uphill(self, column: int, side: int) -> tuple[float, float, float]:
        """A value of `side * w[column]` that any larger one can be lowered to without breaking a row of the
        follower's, and the cost's least slope and curvature beyond it."""
        follower, start = self._follower, self._needed(column, side)
        if start == math.inf:
            return start, -math.inf, 0.0
        if not follower.polyhedral:
            for beyond in (max(start, 0) + _STEPS).tolist() if self._slope else ():
                box = self.box.copy()
                end(box, -side)[column] = side * beyond
                if (
                    self._slope
                    and box[0, column] <= box[1, column]
                    and (rate := self._slope(self._j, column, side, box)) > 0
                ):
                    return beyond, rate, 0.0
            return math.inf, -math.inf, 0.0
        k, curvature = self._places[column], 0.0
        rate = side * float(follower.cost[k])
        if follower.prices is not None:
            slopes, columns = entries(follower.prices, k)
            rate -= most(-side * slopes, columns, self.box)
        if follower.hessian is not None:
            slopes, places = entries(follower.hessian, k)
            curvature = float(slopes[places == k].sum())
            rate -= most(-side * slopes * (places != k), follower.columns[places], self.box)
        if curvature > 0:
            return max(start, -rate / curvature), 0.0, curvature
        return (start, rate, 0.0) if math.isfinite(start) and not curvature else (math.inf, -math.inf, 0.0)

    def _needed(self, column: int, side: int) -> float:
        problem, follower = self._problem, self._follower
        if self._curved[column]:
            return math.inf
        needed = side * float(end(self.box, -side)[column])
        for slope, place in zip(*entries(self._by_column, self._places[column]), strict=True):
            row = follower.rows[place]
            sign = -side * np.sign(slope)  # of the row's change on the way back
            limit = sign * (problem.upper if sign > 0 else problem.lower)[problem.width + row]
            if slope and limit < math.inf:
                slopes, columns = entries(problem.matrix, row)
                needed = max(
                    needed, (most(sign * slopes * (columns != column), columns, self.box) - limit) / abs(slope)
                )
        return needed

    @cached_property
    def _curved(self) -> Mask:
        return self._curved_in(self._follower.rows)

    def _curved_in(self, rows: Indices) -> Mask:
        """Per column: whether a nonlinear term in these rows holds it."""
        problem = self._problem
        found = np.zeros(problem.width, dtype=bool)
        if problem.terms is not None:
            used = np.flatnonzero(np.isin(problem.terms.columns, problem.matrix[rows].indices))
            found[problem.terms.mentions[used].indices] = True
        return found
