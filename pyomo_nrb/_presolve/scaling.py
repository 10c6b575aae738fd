"""Units in which a problem's coefficients and values are near 1, so that tolerances mean the same on all."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._engines.balance import balance
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Problem

_FAR = 1e5
_RESIDUE = 1e-11
_SMALLEST_COST = 8  # no cost is scaled below 2 to minus this
_LARGEST_INTEGER_UNIT = 6  # as an exponent of 2; a larger one would blur neighbouring integers


@dataclass(frozen=True, eq=False)
class Scaled:
    """`problem` counts quantity i from `origin[i]`, in multiples of `units[i]`.

    Units are powers of 2, so no digit is lost.
    """

    problem: Problem
    units: Vector
    origin: Vector
    cost_units: Vector
    """Per follower, the unit of its objective and of its delta."""
    blur: Vector
    """Per scaled quantity: the rounding error that its distance from the user's zero leaves in it."""

    @property
    def column_units(self) -> Vector:
        return self.units[: self.problem.width]

    @property
    def column_origin(self) -> Vector:
        return self.origin[: self.problem.width]

    def inward(self, point: Vector) -> Vector:
        return (point - self.column_origin) / self.column_units

    def outward(self, point: Vector) -> Vector:
        return point * self.column_units + self.column_origin


def scale(problem: Problem) -> Scaled:
    matrix, n = problem.matrix, problem.width
    m = matrix.shape[0]
    origin, sizes = _origin(problem)
    lower, upper = (np.where(np.abs(x - origin) > 1e-15 * sizes, x - origin, 0) for x in (problem.lower, problem.upper))

    entry_rows = np.repeat(np.arange(m), np.diff(matrix.indptr))
    # Each follower's cost is a row of its adversaries, so it takes part as one.
    rows = np.concatenate([entry_rows, *(np.full(len(f.cost), m + j) for j, f in enumerate(problem.followers))])
    columns = np.concatenate([matrix.indices, *(f.columns for f in problem.followers)])
    entries = np.abs(np.concatenate([matrix.data, *(f.cost for f in problem.followers)]))
    present = _significant(entries, rows, columns)
    rows, columns = rows[present], columns[present]

    exponents = balance(rows, columns, np.log2(entries[present]), m + len(problem.followers), n)
    deltas = [f.delta or 0.0 for f in problem.followers]
    limits = np.stack([np.concatenate([bounds, deltas]) for bounds in (lower, upper)])
    exponents = np.round(exponents + _magnitudes(n + rows, columns, limits, exponents, n))
    integer = np.flatnonzero(problem.step)
    exponents[integer] = np.minimum(exponents[integer], _LARGEST_INTEGER_UNIT)
    units, cost_units = np.exp2(exponents[: n + m]), np.exp2(exponents[n + m :])

    cost_unit = _cost_unit(problem.cost, units[:n])
    data = matrix.data * units[matrix.indices] / units[n + entry_rows]
    scaled = dataclasses.replace(
        problem,
        matrix=sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape),
        lower=lower / units,
        upper=upper / units,
        step=problem.step / units[:n],
        cost=problem.cost * units[:n] / cost_unit,
        objective_scale=problem.objective_scale * cost_unit,
        objective_offset=problem.objective(float(problem.cost @ origin[:n])),
        followers=tuple(
            dataclasses.replace(
                f, cost=f.cost * units[f.columns] / unit, delta=None if f.delta is None else f.delta / unit
            )
            for f, unit in zip(problem.followers, cost_units, strict=True)
        ),
    )
    return Scaled(scaled, units, origin, cost_units, tolerances.NOISE * sizes / units)


def with_deltas(scaled: Scaled, problem: Problem) -> Scaled:
    """A problem that differs only in its deltas and in what they protect, in the same units."""
    followers = tuple(
        dataclasses.replace(old, delta=None if new.delta is None else new.delta / unit)
        for old, new, unit in zip(scaled.problem.followers, problem.followers, scaled.cost_units, strict=True)
    )
    changed = dataclasses.replace(scaled.problem, followers=followers, protected=problem.protected)
    return dataclasses.replace(scaled, problem=changed)


def _origin(problem: Problem) -> tuple[Vector, Vector]:
    """Count a column that lies far from zero, such as a timestamp, from its nearer bound.

    Returns the origin of each quantity, and the size of the terms that went into it.
    """
    n = problem.width
    nearest = np.minimum(np.maximum(0, problem.lower[:n]), problem.upper[:n])
    start = np.where((np.abs(nearest) >= _FAR) & np.isfinite(nearest), np.round(nearest), 0)
    if not start.any():
        return np.zeros(len(problem.lower)), np.zeros(len(problem.lower))
    return problem.quantities(start), np.append(np.abs(start), abs(problem.matrix) @ np.abs(start))


def _significant(entries: Vector, rows: Indices, columns: Indices) -> Mask:
    """Leave out round-off in the user's data, such as 1e-15 beside 1, which would distort every unit."""
    if entries[entries > 0].min(initial=math.inf) > _RESIDUE * entries.max(initial=0):
        return entries > 0
    per_row, per_column = np.zeros(rows.max() + 1), np.zeros(columns.max() + 1)
    np.maximum.at(per_row, rows, entries)
    np.maximum.at(per_column, columns, entries)
    small = entries <= np.maximum(tolerances.LP, _RESIDUE * per_column[columns])
    return ~(small & (entries <= _RESIDUE * per_row[rows]))


def _cost_unit(cost: Vector, units: Vector) -> float:
    """The geometric mean, unless that would sink a real cost towards the LPs' optimality tolerance."""
    real = _significant(np.abs(cost), np.zeros(len(cost), dtype=np.intp), np.arange(len(cost)))
    logs = np.log2(np.abs(cost * units)[real])
    return 2.0 ** round(min(logs.mean(), logs.min() + _SMALLEST_COST)) if real.any() else 1.0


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
