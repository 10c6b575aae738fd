"""Units in which a problem's coefficients and values are near 1, so that tolerances mean the same on all."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._problem.problem import Indices, Problem, Vector

_SWEEPS = 50
_LARGEST_INTEGER_UNIT = 6  # as an exponent of 2; a larger one would blur neighbouring integers


@dataclass(frozen=True, eq=False)
class Scaled:
    """`problem` counts quantity i in multiples of `units[i]`. Units are powers of 2: no digit is lost."""

    problem: Problem
    units: Vector
    cost_units: Vector
    """Per follower, the unit of its objective and of its delta."""

    @property
    def column_units(self) -> Vector:
        return self.units[: self.problem.width]


def scale(problem: Problem) -> Scaled:
    matrix, n = problem.matrix, problem.width
    m = matrix.shape[0]
    entry_rows = np.repeat(np.arange(m), np.diff(matrix.indptr))
    # Each follower's cost is a row of its adversaries, so it takes part as one.
    rows = np.concatenate([entry_rows, *(np.full(len(f.cost), m + j) for j, f in enumerate(problem.followers))])
    columns = np.concatenate([matrix.indices, *(f.columns for f in problem.followers)])
    entries = np.concatenate([matrix.data, *(f.cost for f in problem.followers)])
    present = entries != 0
    rows, columns = rows[present], columns[present]

    exponents = balance(rows, columns, np.log2(np.abs(entries[present])), m + len(problem.followers), n)
    deltas = [f.delta or 0.0 for f in problem.followers]
    limits = np.stack([np.concatenate([bounds, deltas]) for bounds in (problem.lower, problem.upper)])
    exponents = np.round(exponents + _magnitudes(n + rows, columns, limits, exponents, n))
    integer = np.flatnonzero(problem.step)
    exponents[integer] = np.minimum(exponents[integer], _LARGEST_INTEGER_UNIT)
    units, cost_units = np.exp2(exponents[: n + m]), np.exp2(exponents[n + m :])

    cost = problem.cost * units[:n]
    cost_unit = 2.0 ** round(np.log2(np.abs(cost[cost != 0])).mean()) if cost.any() else 1.0
    data = matrix.data * units[matrix.indices] / units[n + entry_rows]
    scaled = dataclasses.replace(
        problem,
        matrix=sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape),
        lower=problem.lower / units,
        upper=problem.upper / units,
        step=problem.step / units[:n],
        cost=cost / cost_unit,
        objective_scale=problem.objective_scale * cost_unit,
        followers=tuple(
            dataclasses.replace(
                f, cost=f.cost * units[f.columns] / unit, delta=None if f.delta is None else f.delta / unit
            )
            for f, unit in zip(problem.followers, cost_units, strict=True)
        ),
    )
    return Scaled(scaled, units, cost_units)


def balance(rows: Indices, columns: Indices, logs: Vector, m: int, n: int) -> Vector:
    """The exponents of the units, columns first, that give each row and column a geometric mean of 1."""
    per_row = np.maximum(np.bincount(rows, minlength=m), 1)
    per_column = np.maximum(np.bincount(columns, minlength=n), 1)
    column = np.zeros(n)
    for _ in range(_SWEEPS):
        row = np.bincount(rows, logs + column[columns], m) / per_row
        column, previous = np.bincount(columns, row[rows] - logs, n) / per_column, column
        if np.abs(column - previous).max(initial=0) < 0.02:
            break
    return np.concatenate([column, row])


def _magnitudes(rows: Indices, columns: Indices, limits: Vector, exponents: Vector, n: int) -> Vector:
    """Balancing leaves one factor free per connected part: take it from that part's bounds.

    Stand-ins for infinity (1e9) and for zero (1e-9) must not set the scale. So the user's own unit
    stays if it lies between the smallest bound and the median, and otherwise the nearer of those is taken.
    """
    size = len(exponents)
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=size))])  # `rows` is sorted
    graph = sparse.csr_array((np.ones(len(rows)), columns.astype(np.int32), starts.astype(np.int32)), (size, size))
    count, part = connected_components(graph, directed=False)
    own_unit = -np.bincount(part[:n], exponents[:n], count) / np.maximum(np.bincount(part[:n], None, count), 1)

    side, quantity = np.nonzero((limits != 0) & (np.abs(limits) < math.inf))
    logs = np.log2(np.abs(limits[side, quantity])) - exponents[quantity]
    logs = logs[np.lexsort((logs, part[quantity]))]
    sizes = np.bincount(part[quantity], minlength=count)
    bounded = sizes > 0
    first = (np.cumsum(sizes) - sizes)[bounded]
    own_unit[bounded] = np.clip(own_unit[bounded], logs[first], logs[first + (sizes[bounded] - 1) // 2])
    return own_unit[part]
