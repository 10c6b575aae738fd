"""Bounds that rows state or imply."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

_ROUNDS = 10


def without_single_rows(problem: Problem) -> Problem:
    """State a row of one variable as that variable's bound, where both belong to the same level. No column moves."""
    n, matrix = problem.width, problem.matrix
    owner = np.full(len(problem.lower), -1)
    for j, follower in enumerate(problem.followers):
        owner[problem.owned(follower)] = j if follower.polyhedral else -2 - j
        owner[[n + used.row for used in follower.multipliers]] = -2 - j
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    columns, slopes = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    kept = (owner[columns] == owner[n + rows]) & (owner[columns] >= -1) & (slopes != 0)
    kept &= ~np.isin(rows, [protected.row for protected in problem.protected])
    rows, columns, slopes = n + rows[kept], columns[kept], slopes[kept]
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, columns, np.where(slopes > 0, lower[rows], upper[rows]) / slopes)
    np.minimum.at(upper, columns, np.where(slopes > 0, upper[rows], lower[rows]) / slopes)
    lower[rows], upper[rows] = -math.inf, math.inf
    if problem.terms is not None:  # their definitions bound them, and better than intervals do
        defined = problem.terms.columns[problem.terms.quadratic & ~np.isin(problem.terms.columns, columns)]
        lower[defined], upper[defined] = -math.inf, math.inf
    lower[:n], upper[:n] = _whole(lower[:n], upper[:n], problem.step)
    crossed = (lower > upper) & (lower <= upper + tolerances.LP)
    upper[crossed] = lower[crossed]
    return dataclasses.replace(problem, lower=lower, upper=upper)


def implied_ranges(matrix: Sparse, lower: Vector, upper: Vector, step: Vector) -> tuple[Vector, Vector]:
    """Per column, a range that holds wherever every quantity is within its bounds."""
    n, rows, columns, slopes = matrix.shape[1], entry_rows(matrix), matrix.indices, matrix.data
    real = np.abs(slopes) > tolerances.FACET
    low, high = lower[:n].copy(), upper[:n].copy()
    for _ in range(_ROUNDS):
        before = low.copy(), high.copy()
        for sign, limits in ((1.0, upper[n:]), (-1.0, -lower[n:])):
            signed = sign * slopes
            least = signed * np.where(signed > 0, low[columns], np.where(signed < 0, high[columns], 0))
            open_ended = least < -tolerances.LOOSE  # a sum with such a term would lose the others' digits
            least[open_ended] = 0
            others = np.bincount(rows, open_ended, len(limits))[rows] - open_ended
            room = np.where(
                real & (others == 0), (limits - np.bincount(rows, least, len(limits)))[rows] + least, np.inf
            )
            bound = room / np.where(real, np.abs(signed), 1)
            np.minimum.at(high, columns[signed > 0], bound[signed > 0])
            np.maximum.at(low, columns[signed < 0], -bound[signed < 0])
        low, high = _whole(low, high, step)
        if (low > high).any():  # only an LP may call a problem infeasible
            return before
        if ((low <= before[0] + 1e-3) & (high >= before[1] - 1e-3)).all():
            break
    return low, high


def _whole(lower: Vector, upper: Vector, step: Vector) -> tuple[Vector, Vector]:
    spacing = np.where(step > 0, step, 1)
    rounded = np.ceil(lower / spacing - tolerances.FACET), np.floor(upper / spacing + tolerances.FACET)
    return np.where(step > 0, rounded[0] * spacing, lower), np.where(step > 0, rounded[1] * spacing, upper)
