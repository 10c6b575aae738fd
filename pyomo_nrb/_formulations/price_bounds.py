"""Proven bounds on the slacks and multipliers of a follower whose cost gradient lies in a box."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._formulations.bounds import Bound, Extent, independent_parts, multiplier_bounds, polyhedron_maxima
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
    lower, upper, extent, dense = system.lower, system.upper, Extent(system, clock), matrix.toarray()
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
        widest = extent.maximum(-dense[i], limits[i], padding=0).value
        if widest <= tolerances.NOISE * np.abs(dense[i]).max():
            continue  # it is always tight, so it needs no disjunction
        slacks[i] = optimal.maximum(-dense[i], limits[i]).value
        # The cheapest point with that much slack gives the best bound.
        wanted = widest * (1 - 1e-6) if widest < math.inf else np.abs(limits).max() + np.abs(dense[i]).max()
        lp.set_bounds(lower, np.where(np.arange(n + m) == n + i, upper - wanted, upper))
        for cost in (high, np.zeros(n)):
            lp.set_cost(cost)
            if lp.solve() is LPStatus.OPTIMAL:
                point = lp.point()
                multipliers[i] = (np.maximum(low * point, high * point).sum() - least) / wanted
                break
    return slacks, multipliers


def over_moving_set(
    matrix: Sparse, equality: Mask, box: Vector, every: bool, subject: str, limit: int, clock: Clock
) -> list[Bound]:
    """Bounds that keep an optimal multiplier, or `every` one, whatever the right-hand sides are.

    The gradient joins the multipliers as variables. It is bounded, so no ray of that polyhedron moves it, and
    some convex combination of the vertices is optimal.
    """
    (m, n), (low, high) = matrix.shape, box
    priced = np.flatnonzero(high > low)
    count, unit = len(priced), sparse.identity(len(priced))
    placed = sparse.csr_array((np.ones(count), (np.arange(count), priced)), (count, n))
    own = sparse.csr_array(sparse.bmat([[matrix, None], [placed, unit], [None, unit]])) if count else matrix
    dual = Dual(own, np.append(equality, np.zeros(2 * count, dtype=bool)), np.append(-low, (high - low)[priced]))
    if not every:
        return multiplier_bounds(dual, subject, limit, clock)[:m]
    return [
        Bound(v, f"the leader may choose among the multipliers of {subject}")
        for v in polyhedron_maxima(dual, clock)[:m]
    ]
