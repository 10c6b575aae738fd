"""Units for one subproblem, in which an engine's absolute tolerances mean something."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._engines.balance import balance
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.cones import Rotated
from pyomo_nrb._problem.conic import Conic

FAR = 1e7
"""A scaled limit beyond this costs digits even while it is slack, so it is left out until it matters."""
_FINE = 2.0**-7  # entries within this factor of 1, and limits within its square, need no other units
_RESIDUE = 1e-13
_NEAR = 10  # an exponent of 2


def opened(limits: Vector) -> Vector:
    return np.where(np.abs(limits) >= tolerances.INFINITE, np.copysign(np.inf, limits), limits)


def units_of(
    shape: tuple[int, int], rows: Indices, columns: Indices, entries: Vector, places: Indices, limits: Vector
) -> Vector:
    """Powers of 2, columns first, that bring the entries near 1, and the limits of the quantities in `places` too.

    The user's own unit stays if it suits some of them. Loose ones, however many, do not set the scale.
    """
    (m, n), entries = shape, np.abs(entries)
    given = (limits != 0) & np.isfinite(limits)
    places, limits = places[given], np.abs(limits[given])
    smallest, greatest = entries.min(initial=1), entries.max(initial=1)
    if (
        smallest >= _FINE
        and greatest <= 1 / _FINE
        and limits.min(initial=1) >= _FINE**2
        and limits.max(initial=1) <= _FINE**-2
    ):
        return np.ones(n + m)
    if smallest <= _RESIDUE * greatest:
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
    logs, parts = np.log2(limits) - exponents[places], part[places]
    suits = np.bincount(parts, np.abs(logs - factors[parts]) <= _NEAR, count) > 0
    logs, sizes = logs[np.lexsort((logs, parts))], np.bincount(parts, minlength=count)
    first, limited = (np.cumsum(sizes) - sizes)[sizes > 0], sizes > 0
    largest = np.minimum(logs[first + (sizes[limited] - 1) // 2], logs[first] + np.where(suits[limited], np.inf, _NEAR))
    factors[limited] = np.minimum(np.maximum(factors[limited], logs[first]), largest)
    return np.exp2(np.round(exponents + factors[part]))


def conic_in_units(conic: Conic, limits: Vector, reach: float = 0.0) -> tuple[Conic, Vector, Vector, float]:
    """The same problem, and the units of its variables, its lines and its cost.

    The lines of a cone share a unit, as do the squares. The scale comes from the cones, from `limits`, which has one
    per linear row, and from `reach`, a length for the squares.
    """
    matrix, factor, n, count = conic.matrix, conic.factor, len(conic.cost), len(conic.equality)
    spans = [span for _, span in conic.spans()]
    lengths = np.array([1] * count + [span.stop - span.start for span in spans], dtype=np.intp)
    groups, m = np.arange(len(lengths)).repeat(lengths), len(lengths) + 1
    rows = np.append(groups[entry_rows(matrix)], np.full(factor.nnz, m - 1))
    columns, entries = np.append(matrix.indices, factor.indices), np.append(matrix.data, factor.data)
    limits = np.concatenate([limits, [np.abs(conic.limits[span]).max() for span in spans], [reach]])
    real = entries != 0
    units = units_of((m, n), rows[real], columns[real], entries[real], n + np.arange(m), limits)
    own, lines = units[:n], units[n + groups]
    sizes = np.append(np.abs(conic.cost * own), (factor.data * own[factor.indices]) ** 2)
    sizes = np.sort(sizes[sizes > tolerances.LP * sizes.max(initial=0)])
    unit = 4.0 ** round(math.log2(sizes[len(sizes) // 2]) / 2) if len(sizes) else 1.0
    matrix, factor = matrix.copy(), factor.copy()
    matrix.data = matrix.data * own[matrix.indices] / lines[entry_rows(matrix)]
    factor.data = factor.data * own[factor.indices] / math.sqrt(unit)
    cost, limits = conic.cost * own / unit, conic.limits / lines
    return dataclasses.replace(conic, cost=cost, factor=factor, matrix=matrix, limits=limits), own, lines, unit


def boosted(conic: Conic) -> tuple[Conic, Vector]:
    """The same problem and the units of its lines, in which a rotated cone's constant is as large as its squared lines.

    In `|w|^2 <= 2 a b` with a constant b, a has the square of w's unit, so no one unit suits the whole cone.
    """
    entries, limits, pairs = np.diff(conic.matrix.indptr), conic.limits, []
    for cone, span in conic.spans():
        for fixed, other in ((span.start, span.start + 1), (span.start + 1, span.start)):
            if isinstance(cone, Rotated) and not entries[fixed] and limits[fixed] > 0 and not limits[other]:
                pairs.append((fixed, other))
    lines = np.ones(len(limits))
    if not pairs:
        return conic, lines
    fixed_lines, others = np.array(pairs).T
    lines[fixed_lines] = lines[others] = 0
    squared = dataclasses.replace(conic, matrix=_rows_times(conic.matrix, lines), limits=limits * lines)
    sizes = conic_in_units(squared, limits[: len(conic.equality)])[2][fixed_lines]
    lines[others] = np.exp2(np.round(np.log2(sizes / limits[fixed_lines])))
    lines[fixed_lines] = 1 / lines[others]
    return dataclasses.replace(conic, matrix=_rows_times(conic.matrix, 1 / lines), limits=limits / lines), lines


def _rows_times(matrix: Sparse, factors: Vector) -> Sparse:
    return sparse.csr_array((matrix.data * factors[entry_rows(matrix)], matrix.indices, matrix.indptr), matrix.shape)
