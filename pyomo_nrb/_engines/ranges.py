"""The ranges that rows imply for their columns, by interval arithmetic that rounds outwards."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, entry_rows

_ROUNDING = 1e-15


def least_terms(slopes: Vector, columns: Indices, low: Vector, high: Vector) -> Vector:
    return slopes * np.where(slopes > 0, low[columns], np.where(slopes < 0, high[columns], 0))


def sums_of_others(terms: Vector, rows: Indices, count: int) -> Vector:
    """Per term, a lower bound on the sum of the others in its row. No term is +inf."""
    # The largest is summed apart, so that it does not take the others' digits with it.
    sizes, largest = np.abs(terms), np.zeros(count)
    np.maximum.at(largest, rows, sizes)
    is_top, padded = sizes == largest[rows], terms - _ROUNDING * 4 * np.where(np.isinf(terms), 0, sizes)
    chosen = np.full(count, -1)
    chosen[rows[is_top]] = np.flatnonzero(is_top)
    is_top = chosen[rows] == np.arange(len(terms))
    rest, top = (np.bincount(rows, np.where(part, padded, 0), count)[rows] for part in (~is_top, is_top))
    return np.where(is_top, rest, rest + top - np.where(np.isinf(terms), 0, terms))


def narrowed(
    matrix: Sparse, lower: Vector, upper: Vector, integer: Mask, rounds: int, slack: float = 1e-6
) -> tuple[Vector, Vector]:
    """`lower` and `upper` bound the columns, then the rows. The ranges cross if the rows cannot hold.

    An integer within `slack` of its range stays in it.
    """
    (m, n), real = matrix.shape, matrix.data != 0
    rows, columns, slopes = entry_rows(matrix)[real], matrix.indices[real], matrix.data[real]
    rows, columns, slopes = np.append(rows, m + rows), np.tile(columns, 2), np.append(slopes, -slopes)
    limits = np.append(upper[n:], -lower[n:])[rows]
    given = np.isfinite(limits)
    rows, columns, slopes, limits = rows[given], columns[given], slopes[given], limits[given]
    limits, rising = limits + _ROUNDING * np.abs(limits), slopes > 0
    low, high = lower[:n].copy(), upper[:n].copy()
    for _ in range(rounds):
        before = low.copy(), high.copy()
        bounds = (limits - sums_of_others(least_terms(slopes, columns, low, high), rows, 2 * m)) / slopes
        np.minimum.at(high, columns[rising], bounds[rising])
        np.maximum.at(low, columns[~rising], bounds[~rising])
        low, high = np.where(integer, np.ceil(low - slack), low), np.where(integer, np.floor(high + slack), high)
        if (low > high).any() or ((low == before[0]).all() and (high == before[1]).all()):
            break
    return low, high
