"""Proven bounds on the slacks and multipliers of a follower whose cost gradient lies in a box."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.bounds import Bound, Extent, independent_parts, multiplier_bounds
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Sparse, Vector
from pyomo_nrb._problem.problem import linear_system, polyhedron
from pyomo_nrb._problem.system import Dual


def over_fixed_set(matrix: Sparse, limits: Vector, equality: Mask, box: Vector, clock: Clock) -> tuple[Vector, Vector]:
    """The largest slack and multiplier of each row of `matrix @ y <= limits`, at any optimum.

    For a feasible z and an optimal v with gradient g, `multipliers @ slacks(z) == g @ (z - v)`. So a z that
    leaves a row slack bounds every optimal multiplier of that row.
    """
    slacks, multipliers = np.full(len(limits), math.inf), np.full(len(limits), math.inf)
    for rows, columns in independent_parts(matrix):
        if len(rows) and len(columns):
            part = sparse.csr_array(matrix[rows][:, columns])
            slacks[rows], multipliers[rows] = _connected(part, limits[rows], equality[rows], box[:, columns], clock)
    return slacks, multipliers


def _connected(matrix: Sparse, limits: Vector, equality: Mask, box: Vector, clock: Clock) -> tuple[Vector, Vector]:
    (m, n), (low, high) = matrix.shape, box
    system = polyhedron(matrix, limits, equality)
    lower, upper, extent = system.lower, system.upper, Extent(system, clock)
    if extent.maximum(np.zeros(n)).value == -math.inf:
        return np.zeros(m), np.zeros(m)
    priced = np.flatnonzero(high > low)
    below = np.array([max(0.0, extent.maximum(-np.eye(1, n, k)[0], padding=0).value) for k in priced.tolist()])
    least = -extent.maximum(-low).value - float((high - low)[priced] @ below)
    optimal = extent
    if not below.any():  # then no optimal response costs more at the lowest prices than the best does at the highest
        ceiling = -extent.maximum(-high, padding=-1e-6).value
        rows = sparse.vstack([matrix, sparse.csr_array(low[None, :])])
        if math.isfinite(ceiling):
            optimal = Extent(linear_system(rows, np.append(lower, -math.inf), np.append(upper, ceiling)), clock)

    lp = LinearProgram(matrix, np.zeros(n), lower, upper, clock)
    slacks, multipliers = np.zeros(m), np.full(m, math.inf)
    for i in np.flatnonzero(~equality):
        row = matrix[[i]].toarray()[0]
        widest = extent.maximum(-row, limits[i], padding=0).value
        if widest <= tolerances.NOISE * np.abs(row).max():
            continue  # it is always tight, so it needs no disjunction
        slacks[i] = optimal.maximum(-row, limits[i]).value
        # The cheapest point with that much slack gives the best bound.
        wanted = widest * (1 - 1e-6) if widest < math.inf else np.abs(limits).max() + np.abs(row).max()
        lp.set_bounds(lower, np.where(np.arange(n + m) == n + i, upper - wanted, upper))
        for cost in (high, np.zeros(n)):
            lp.set_cost(cost)
            if lp.solve() is LPStatus.OPTIMAL:
                point = lp.point()
                multipliers[i] = (np.maximum(low * point, high * point).sum() - least) / wanted
                break
    return slacks, multipliers


def over_vertices(matrix: Sparse, equality: Mask, box: Vector, subject: str, limit: int, clock: Clock) -> list[Bound]:
    """Bounds that keep an optimal multiplier, whatever the right-hand sides are.

    The gradient joins the multipliers as variables. It is bounded, so no ray of that polyhedron moves it, and
    some convex combination of the vertices is optimal.
    """
    (m, n), (low, high) = matrix.shape, box
    priced = np.flatnonzero(high > low)
    count, unit = len(priced), sparse.identity(len(priced))
    placed = sparse.csr_array((np.ones(count), (np.arange(count), priced)), (count, n))
    own = sparse.csr_array(sparse.bmat([[matrix, None], [placed, unit], [None, unit]])) if count else matrix
    dual = Dual(own, np.append(equality, np.zeros(2 * count, dtype=bool)), np.append(-low, (high - low)[priced]))
    return multiplier_bounds(dual, subject, limit, clock)[:m]


def over_optimal_duals(
    matrix: Sparse, equality: Mask, limits: Vector, box: Vector, floor: float, used: Mask, wanted: Mask, clock: Clock
) -> Vector:
    """Bounds on the `wanted` multipliers that keep every optimal value of those that are `used`.

    `limits` has the least and the largest right-hand sides, and `floor` is below `gradient @ v` at every optimum v.
    By strong duality `-limits @ multipliers` reaches it, which bounds the multiplier of each row that can be slack.
    A row that the leader can close, as in `0 <= y <= offer`, has no such bound. But both sides of it can give up the
    smaller of their multipliers, so a bound on the difference serves.
    """
    m, (low, high), rates = matrix.shape[0], box, limits[0].copy()
    lower, upper = np.append(np.where(equality, -math.inf, 0), -high), np.append(np.full(m, math.inf), -low)
    extent = Extent(linear_system(matrix.T, lower, upper), clock)
    for i in np.flatnonzero(equality & (limits[0] < limits[1])).tolist():
        # Its multiplier has either sign, so neither end of the range is safe without a bound on the other side.
        below, above = (_largest(extent, sign * np.eye(1, m, i)[0]) for sign in (-1, 1))
        rates[i], reach = limits[int(above < below), i], min(below, above)
        floor -= reach and reach * (limits[1, i] - limits[0, i])
    if np.isfinite(rates).all() and floor > -math.inf:
        rows = sparse.vstack([matrix.T, sparse.csr_array(rates[None, :])])
        extent = Extent(linear_system(rows, np.append(lower, -math.inf), np.append(upper, -floor)), clock)
    bounds, opposite = np.full(m, math.inf), _opposite_rows(matrix, ~equality & ~used)
    for i in np.flatnonzero(wanted).tolist():
        net = np.eye(1, m, i)[0]
        for other, ratio in opposite.get(i, ()):
            net[other] = -ratio
        bounds[i] = _largest(extent, net)
    return bounds


def _largest(extent: Extent, normal: Vector) -> float:
    try:
        return max(0.0, extent.maximum(normal).value)
    except NumericalError:
        return math.inf


def _opposite_rows(matrix: Sparse, eligible: Mask) -> dict[int, list[tuple[int, float]]]:
    """By row i: each row that is `-ratio` times it, and that ratio."""
    matrix, groups = matrix.sorted_indices(), defaultdict(list)
    matrix.eliminate_zeros()
    for i in np.flatnonzero(eligible & (np.diff(matrix.indptr) > 0)).tolist():
        span = slice(*matrix.indptr[i : i + 2])
        first = float(matrix.data[span][0])
        groups[matrix.indices[span].tobytes(), (matrix.data[span] / first).tobytes()].append((i, first))
    return {i: [(k, -b / a) for k, b in group if a * b < 0] for group in groups.values() for i, a in group}
