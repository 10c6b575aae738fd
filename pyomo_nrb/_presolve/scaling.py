"""Units in which a problem's coefficients and values are near 1, so that tolerances mean the same on all."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._engines.balance import balance
from pyomo_nrb._presolve.product_units import exponents_with_products
from pyomo_nrb._presolve.restating import in_units, origins, shifted
from pyomo_nrb._presolve.sampled_units import needs_sampling, sampled_exponents
from pyomo_nrb._presolve.switches import with_small_switches
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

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


def presolved(problem: Problem) -> Scaled:
    """The problem as the search takes it. No column or row moves."""
    return scale(with_small_switches(problem))


def scale(problem: Problem) -> Scaled:
    count, n = len(problem.lower), problem.width
    origin, sizes = origins(problem)
    problem = shifted(problem, origin, sizes)
    has_products = problem.terms is not None or any(follower.multipliers for follower in problem.followers)
    exponents, cost_unit = sampled_exponents(problem) if needs_sampling(problem) else (None, None)
    if exponents is None:
        exponents = exponents_with_products(problem) if has_products else _exponents(problem)
    units, cost_units = np.exp2(exponents[:count]), np.exp2(exponents[count:])
    scaled = in_units(problem, units, cost_units, cost_unit or _cost_unit(problem.cost, units[:n]))
    return Scaled(scaled, units, origin, cost_units, tolerances.NOISE * sizes / units)


def _exponents(problem: Problem) -> Vector:
    """Per quantity, then per follower's cost."""
    matrix, n = problem.matrix, problem.width
    m = matrix.shape[0]
    # Each follower's cost is a row of its adversaries, so it takes part as one.
    rows = np.concatenate([entry_rows(matrix), *(np.full(len(f.cost), m + j) for j, f in enumerate(problem.followers))])
    columns = np.concatenate([matrix.indices, *(f.columns for f in problem.followers)])
    entries = np.abs(np.concatenate([matrix.data, *(f.cost for f in problem.followers)]))
    present = _significant(entries, rows, columns)
    rows, columns = rows[present], columns[present]

    exponents = balance(rows, columns, np.log2(entries[present]), m + len(problem.followers), n)
    deltas = [f.delta or 0.0 for f in problem.followers]
    limits = np.stack([np.concatenate([bounds, deltas]) for bounds in (problem.lower, problem.upper)])
    exponents = np.round(exponents + _magnitudes(n + rows, columns, limits, exponents, n))
    integer = np.flatnonzero(problem.step)
    exponents[integer] = np.minimum(exponents[integer], _LARGEST_INTEGER_UNIT)
    return exponents


def with_deltas(scaled: Scaled, problem: Problem) -> Scaled:
    """A problem that differs only in its deltas and in what they protect, in the same units."""
    followers = tuple(
        dataclasses.replace(old, delta=None if new.delta is None else new.delta / unit)
        for old, new, unit in zip(scaled.problem.followers, problem.followers, scaled.cost_units, strict=True)
    )
    changed = dataclasses.replace(scaled.problem, followers=followers, protected=problem.protected)
    return dataclasses.replace(scaled, problem=changed)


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
