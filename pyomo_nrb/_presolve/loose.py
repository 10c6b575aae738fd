"""Shrink or drop the huge numbers that only stand for "no limit": loose bounds, and the M of a big-M row.

Beside a slack of 1e17, or a binary's coefficient of 1e9, a solver has no digits left for the rest of the model.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._presolve.reach import SIDES, Box, Reach, Region, Slope, end, entries, most
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

_HUGE = 1e6  # scaled, if it is also ten times that as the user wrote it; else a hundred times
_BIG_M = 1e3  # beside the row's smallest coefficient
_WORTHWHILE = 100  # the factor by which an M must shrink


@dataclass(frozen=True, eq=False)
class Tamed:
    """In the user's units. Each list has (quantity, side) for a bound that is gone."""

    problem: Problem
    relaxed: list[tuple[int, int]]
    """An optimum that satisfies these bounds is the user's optimum too."""
    doubtful: list[tuple[int, int]]
    """A follower's, which may decide its response somewhere. Without them nothing is proven."""


def tamed(
    problem: Problem, scaled: Scaled, clock: Clock, slope: Slope | None = None, shrink_switches: bool = True
) -> Tamed:
    """`problem` itself if it has no such number. No row or column moves."""
    declared = np.array([problem.lower, problem.upper])
    signs = np.array(SIDES)[:, None]
    outward = signs * np.array([scaled.problem.lower, scaled.problem.upper])
    written = np.abs(declared - scaled.origin)
    continuous = np.append(problem.step == 0, np.ones(problem.matrix.shape[0], dtype=bool))
    loose = np.isfinite(declared) & (outward > _HUGE) & ((written >= 10 * _HUGE) | (outward > 100 * _HUGE) & continuous)
    derived = np.zeros_like(loose)
    if problem.terms is not None:  # their bounds are not the user's, and follow from those of the variables
        derived[:, problem.terms.columns] = loose[:, problem.terms.columns]
    loose &= ~derived
    switches = switches_of(scaled.problem)
    rows = entry_rows(problem.matrix)[switches]
    explained = np.bincount(problem.width + rows, np.abs(problem.matrix.data[switches]), len(problem.lower))
    loose &= written > 2 * explained
    switches = switches if shrink_switches else switches[:0]
    if not (loose.any() or len(switches)):
        return Tamed(problem, [], [])
    return _Taming(problem, scaled, loose, derived, clock).result(switches, slope)


def switches_of(problem: Problem, ratio: float = _BIG_M) -> Indices:
    """The entries of the matrix that may be a binary's M: in a linear row with one side, and that many times its
    smallest other entry."""
    n, matrix, step = problem.width, problem.matrix, problem.step
    rows, sizes = entry_rows(matrix), np.abs(matrix.data) * np.where(step > 0, step, 1)[matrix.indices]
    binary = ((step > 0) & (problem.lower[:n] == 0) & (problem.upper[:n] == step))[matrix.indices]
    smallest = np.full(matrix.shape[0], math.inf)
    # A continuous variable may be in any unit; two whole numbers are compared as they are.
    floors = np.where(step[matrix.indices] > 0, _BIG_M, ratio) * sizes
    np.minimum.at(smallest, rows[sizes > 0], floors[sizes > 0])
    plain = np.isinf(problem.lower[n:]) != np.isinf(problem.upper[n:])
    if problem.terms is not None:
        plain[rows[np.isin(matrix.indices, problem.terms.columns)]] = False
    if problem.epigraph is not None:
        plain[problem.epigraph.row] = False
    return np.flatnonzero(binary & plain[rows] & (sizes > smallest[rows]))


class _Taming:
    def __init__(self, problem: Problem, scaled: Scaled, loose: Mask, derived: Mask, clock: Clock) -> None:
        self._problem, self._scaled, self._loose, self._clock = problem, scaled, loose, clock
        none = np.array([[-math.inf], [math.inf]])
        self._bounds = np.where(loose, none, [problem.lower, problem.upper])
        lower, upper = np.where(loose | derived, none, [scaled.problem.lower, scaled.problem.upper])
        self._open = dataclasses.replace(scaled.problem, lower=lower, upper=upper)
        n = problem.width
        self._everything = Region(self._open, np.arange(len(lower) - n), np.array([lower[:n], upper[:n]]), clock)
        self._relaxed: list[tuple[int, int]] = []
        self._doubtful: list[tuple[int, int]] = []

    def result(self, switches: Indices, slope: Slope | None) -> Tamed:
        problem, matrix = self._problem, self._problem.matrix
        rows = entry_rows(matrix)[switches]
        wanted = self._loose[0] | self._loose[1]
        wanted[matrix[np.unique(rows)].indices] = True
        leaders = np.ones(len(wanted), dtype=bool)
        for follower in problem.followers:
            leaders[problem.owned(follower)] = False
        around = self._everything.box.copy()
        for quantity, side in self._loose_among(np.flatnonzero(leaders)):
            if not self._shrinks(quantity, side, self._everything):
                self._relaxed.append((quantity, side))
            elif quantity < problem.width:
                end(around, side)[quantity] = side * self._everything.furthest(quantity, side)
        box = around.copy()
        for j, follower in enumerate(problem.followers):
            if wanted[problem.owned(follower)].any():
                reach = Reach(self._open, j, around, slope, self._clock)
                reach.narrow(follower.columns[wanted[follower.columns]].tolist())
                box[:, follower.columns] = reach.box[:, follower.columns]
                self._follower(j, reach)
        box = box * self._scaled.column_units + self._scaled.column_origin
        data = matrix.data.copy()
        for entry, row in zip(switches.tolist(), rows.tolist(), strict=True):
            self._shrink_switch(data, entry, row, box)
        bounds, same = self._bounds, np.array_equal(data, matrix.data)
        if same and np.array_equal(bounds, [problem.lower, problem.upper]):
            return Tamed(problem, [], [])
        matrix = type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        smaller = dataclasses.replace(problem, matrix=matrix, lower=bounds[0], upper=bounds[1])
        return Tamed(smaller, self._relaxed, self._doubtful)

    def _follower(self, j: int, reach: Reach) -> None:
        problem = self._open
        follower = problem.followers[j]
        loose = self._loose_among(problem.owned(follower))
        if not loose:
            return
        # A convex follower cannot leap over a row that its near-optimal responses must keep.
        rows = follower.rows
        if follower.convex and not problem.step[follower.columns].any():
            kept = [protected.row for protected in reach.protected]
            mentioned = np.append(follower.columns, () if problem.terms is None else problem.terms.columns)
            others = np.ones(problem.matrix.shape[0], dtype=bool)
            others[entry_rows(problem.matrix)[np.isin(problem.matrix.indices, mentioned)]] = not kept
            others[kept] = others[rows] = True
            rows = np.flatnonzero(others)
        region = Region(problem, rows, reach.box, self._clock)
        for quantity, side in loose:
            if not self._shrinks(quantity, side, region):
                harmless = quantity < problem.width and reach.is_pointless(quantity, side)
                (self._relaxed if harmless else self._doubtful).append((quantity, side))

    def _loose_among(self, quantities: Indices) -> list[tuple[int, int]]:
        return [(q, side) for side in SIDES for q in quantities[end(self._loose, side)[quantities]].tolist()]

    def _shrinks(self, quantity: int, side: int, region: Region) -> bool:
        """Put a bound that is never reached in its place, if there is a moderate one."""
        self._clock.remaining()
        furthest, unit = region.furthest(quantity, side), self._scaled.units[quantity]
        if not abs(furthest) <= tolerances.LOOSE:
            return False
        clear = math.ceil((furthest + max(1, abs(furthest))) * max(1, unit)) * min(1, unit)
        end(self._bounds, side)[quantity] = self._scaled.origin[quantity] + side * clear
        return True

    def _shrink_switch(self, data: Vector, entry: int, row: int, box: Box) -> None:
        """Where the binary switches the row off, leave it just enough room for every near-optimal response."""
        matrix, quantity = self._problem.matrix, self._problem.width + row
        if self._loose[:, quantity].any():
            return
        side = 1 if self._bounds[1, quantity] < math.inf else -1
        slopes, columns = side * data[matrix.indptr[row] : matrix.indptr[row + 1]], entries(matrix, row)[1]
        slopes[entry - matrix.indptr[row]] = 0
        big, limit = side * data[entry], side * end(self._bounds, side)[quantity]
        tight = limit - max(big, 0)
        units = np.where(self._problem.step > 0, 1, self._scaled.column_units)[columns]
        room = 2 * max(most(slopes, columns, box) - tight, (np.abs(slopes) * units)[slopes != 0].min())
        room = 2.0 ** math.ceil(math.log2(room)) if room < math.inf else room
        if _WORTHWHILE * room <= abs(big):
            data[entry] = side * math.copysign(room, big)
            end(self._bounds, side)[quantity] = side * (tight + room * (big > 0))
