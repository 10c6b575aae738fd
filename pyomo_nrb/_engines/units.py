"""Units for one subproblem, in which an engine's absolute tolerances mean something."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._engines.balance import balance
from pyomo_nrb._problem.arrays import Indices, Vector

INFINITE = 1e20
"""A limit of this size is how solvers and their users write "none"."""
FAR = 1e7
"""A scaled limit beyond this costs digits even while it is slack, so it is left out until it matters."""
_RESIDUE = 1e-13
_ABOVE_SMALLEST = 10  # an exponent of 2


def opened(limits: Vector) -> Vector:
    return np.where(np.abs(limits) >= INFINITE, np.copysign(np.inf, limits), limits)


def units_of(
    shape: tuple[int, int], rows: Indices, columns: Indices, entries: Vector, places: Indices, limits: Vector
) -> Vector:
    """Powers of 2, columns first, that bring the entries near 1, and the limits of the quantities in `places` too.

    The user's own unit stays if it suits the smaller limits. Loose ones, however many, do not set the scale.
    """
    (m, n), entries = shape, np.abs(entries)
    if entries.min(initial=1) <= _RESIDUE * entries.max(initial=1):
        largest = np.zeros(m)
        np.maximum.at(largest, rows, entries)
        real = entries > _RESIDUE * largest[rows]
        rows, columns, entries = rows[real], columns[real], entries[real]
    exponents = balance(rows, columns, np.log2(entries), m, n)

    # Balancing leaves one factor free per connected part.
    starts = np.concatenate([np.zeros(n + 1, np.int32), np.cumsum(np.bincount(rows, minlength=m), dtype=np.int32)])
    linked = columns[np.argsort(rows, kind="stable")].astype(np.int32)
    count, part = connected_components(sparse.csr_array((entries, linked, starts), (n + m, n + m)), directed=False)
    factors = -np.bincount(part[:n], exponents[:n], count) / np.maximum(np.bincount(part[:n], None, count), 1)
    given = (limits != 0) & np.isfinite(limits)
    logs, parts = np.log2(np.abs(limits[given])) - exponents[places[given]], part[places[given]]
    logs, sizes = logs[np.lexsort((logs, parts))], np.bincount(parts, minlength=count)
    first, limited = (np.cumsum(sizes) - sizes)[sizes > 0], sizes > 0
    largest = np.minimum(logs[first + (sizes[limited] - 1) // 2], logs[first] + _ABOVE_SMALLEST)
    factors[limited] = np.minimum(np.maximum(factors[limited], logs[first]), largest)
    return np.exp2(np.round(exponents + factors[part]))
