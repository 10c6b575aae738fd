"""Cut a big-M down to what the variables' bounds need, before it can set the units of its row."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.ranges import least_terms
from pyomo_nrb._presolve.bounds import without_single_rows
from pyomo_nrb._problem.arrays import entry_rows
from pyomo_nrb._problem.problem import Problem

_WORTHWHILE = 64  # the factor by which an M must shrink


def with_small_switches(problem: Problem) -> Problem:
    """A row stays the same where its binaries switch it on, and stays slack where one switches it off.

    Only bounds count, and rows that state one: they hold for every response, near-optimal or not.
    """
    matrix, n, integer = problem.matrix, problem.width, problem.step > 0
    sizes = np.abs(matrix.data)
    if not integer.any() or sizes[integer[matrix.indices]].max(initial=0) <= _WORTHWHILE * sizes.min(initial=1):
        return problem
    stated, rows, columns, m = without_single_rows(problem), entry_rows(matrix), matrix.indices, matrix.shape[0]
    low, high = stated.lower[:n], stated.upper[:n]
    sides = np.isfinite(problem.upper[n:]) * 1.0 - np.isfinite(problem.lower[n:])
    limits, slopes = np.where(sides > 0, problem.upper[n:], -problem.lower[n:]), sides[rows] * matrix.data
    swings = np.abs(slopes) * np.where(slopes != 0, (high - low)[columns], 0)
    smallest = np.full(m, math.inf)
    np.minimum.at(smallest, rows[swings > 0], swings[swings > 0])
    excess = -np.bincount(rows, least_terms(-slopes, columns, low, high), m) - np.where(sides != 0, limits, 0)
    room = np.exp2(np.ceil(np.log2(2 * np.maximum(excess, smallest))))[rows]
    cut = (integer & (high == low + 1))[columns] & (np.abs(slopes) > _WORTHWHILE * room)
    if not cut.any():
        return problem
    rows, columns, slopes, data = rows[cut], columns[cut], slopes[cut], matrix.data.copy()
    on, small = np.where(slopes > 0, high[columns], low[columns]), np.copysign(room[cut], slopes)
    data[cut] = sides[rows] * small
    limits = limits - np.bincount(rows, slopes * on, m) + np.bincount(rows, small * on, m)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[n:][sides < 0], upper[n:][sides > 0] = -limits[sides < 0], limits[sides > 0]
    smaller = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    return dataclasses.replace(problem, matrix=smaller, lower=lower, upper=upper)
