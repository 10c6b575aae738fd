"""Solve a `Conic` with a solver made for it: HiGHS without cones, Clarabel with them."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._engines.milp import solve_milp
from pyomo_nrb._engines.stopping import stop_asked
from pyomo_nrb._engines.units import boosted, conic_in_units
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows, stacked
from pyomo_nrb._problem.conic import Conic

_Model = highspy.HighsModelStatus
_FAR = 1e10
_LOOSE = 1e5
_SPREAD, _TYPICAL = 1e3, 300
_DENSE, _WIDE, _SUPERNODAL = 100, 40, 300
# What to aim for, what to accept, whether to equilibrate, and the regularisation. A wide cone starts at the second.
_ATTEMPTS = (
    (1e-11, 1e-8, True, 1e-8),
    (1e-10, 1e-8, True, 1e-6),
    (1e-9, 1e-8, False, 1e-8),
    (1e-9, 1e-8, True, 1e-5),
    (1e-8, 1e-7, True, 1e-8),
)


@dataclass(frozen=True, eq=False)
class Solution:
    status: LPStatus
    point: Vector
    multipliers: Vector
    """In the dual cones, with `gradient + matrix.T @ multipliers == 0`. Meaningless for integer problems."""


def solve_conic(conic: Conic, clock: Clock) -> Solution:
    """An integer problem must be linear."""
    if conic.integer.any():
        return _integer(conic, clock)
    if not conic.cones or _is_balanced(conic):
        return _near_first(conic, clock)
    # Clarabel's own scaling is limited, and beyond it a point far from the optimum can pass for solved.
    conic, boosts = boosted(conic)
    scaled, own, lines, unit = conic_in_units(conic, np.zeros(len(conic.equality)))
    found = _near_first(scaled, clock)
    if found.status is not LPStatus.OPTIMAL:
        return found
    return Solution(found.status, found.point * own, found.multipliers * unit / lines / boosts)


def _is_balanced(conic: Conic) -> bool:
    """By the typical limit, and by each variable's largest coefficient outside its own bounds."""
    limits = np.sort(np.abs(conic.limits[conic.limits != 0]))
    # A small limit beside ordinary ones is only a row that is nearly tight.
    if len(limits) and (limits[len(limits) // 2] > _TYPICAL or limits[-1] < 1 / _TYPICAL):
        return False
    matrix, sizes = conic.matrix, np.zeros(len(conic.cost))
    rows = entry_rows(matrix)
    joint = (rows >= len(conic.equality)) | (matrix.indptr[rows + 1] - matrix.indptr[rows] > 1)
    np.maximum.at(sizes, matrix.indices[joint], np.abs(matrix.data[joint]))
    return bool(sizes.max(initial=0) <= _SPREAD * sizes.min(initial=math.inf, where=sizes > 0))


def _near_first(conic: Conic, clock: Clock) -> Solution:
    far = np.zeros(len(conic.limits), dtype=bool)
    far[: len(conic.equality)] = ~conic.equality & (conic.limits[: len(conic.equality)] > _LOOSE)
    if far.any():  # a loose bound costs digits even while it is slack
        found = _continuous(conic.keeping(~far), clock)
        if found is not None and found.status is LPStatus.INFEASIBLE:
            return found
        solved = found is not None and found.status is LPStatus.OPTIMAL
        if found is not None and solved and (conic.matrix @ found.point <= conic.limits)[far].all():
            multipliers = np.zeros(len(far))
            multipliers[~far] = found.multipliers
            return dataclasses.replace(found, multipliers=multipliers)
    found = _continuous(conic, clock)
    if found is None:
        raise NumericalError("A follower's problem could not be solved accurately. Rescale the model.")
    return found


def _continuous(conic: Conic, clock: Clock) -> Solution | None:
    size = max(np.abs(conic.cost).max(initial=0), (conic.factor.data**2).max(initial=0)) or 1.0
    unit = dataclasses.replace(conic, cost=conic.cost / size)
    hessian = _upper_hessian(conic.factor, size)
    found = (None if conic.cones else _highs(unit, hessian, clock)) or _clarabel(unit, hessian, clock)
    return found and dataclasses.replace(found, multipliers=found.multipliers * size)


def _upper_hessian(factor: Sparse, unit: float) -> Sparse | None:
    """The upper triangle, by rows. None if there is no curvature."""
    if not factor.data.any():
        return None
    if factor.shape[1] > _DENSE:
        return sparse.csr_array(sparse.triu(factor.T @ factor)) / unit
    dense = factor.toarray()
    return stacked([np.triu(dense.T @ dense) / unit])


def _as_bounds(conic: Conic) -> tuple[Sparse, Vector, Vector]:
    """The rows of several variables, and the bounds on the columns and on those rows."""
    matrix, n = conic.matrix, len(conic.cost)
    lower, upper = np.where(conic.equality, conic.limits, -math.inf), conic.limits
    single = np.diff(matrix.indptr) == 1
    single[single] = np.abs(matrix.data[matrix.indptr[:-1][single]]) == 1
    columns, signs = (part[matrix.indptr[:-1][single]] for part in (matrix.indices, matrix.data))
    low, high = np.full(n, -math.inf), np.full(n, math.inf)
    np.maximum.at(low, columns, np.where(signs > 0, lower[single], -upper[single]))
    np.minimum.at(high, columns, np.where(signs > 0, upper[single], -lower[single]))
    return matrix[np.flatnonzero(~single)], np.append(low, lower[~single]), np.append(high, upper[~single])


def _integer(conic: Conic, clock: Clock) -> Solution:
    matrix, lower, upper = _as_bounds(conic)
    status, point = solve_milp(matrix, conic.cost, lower, upper, conic.integer, clock, np.zeros(len(conic.cost)))
    return _without_point(status) if point is None else Solution(status, point, np.zeros(len(conic.limits)))


def _without_point(status: LPStatus) -> Solution:
    return Solution(status, np.zeros(0), np.zeros(0))


def _highs(conic: Conic, hessian: Sparse | None, clock: Clock) -> Solution | None:
    (m, n), highs = conic.matrix.shape, highspy.Highs()
    if not n:
        holds = (conic.limits >= 0).all() and not conic.limits[conic.equality].any()
        return Solution(LPStatus.OPTIMAL if holds else LPStatus.INFEASIBLE, np.zeros(0), np.zeros(m))
    matrix, rows, sizes = conic.matrix, entry_rows(conic.matrix), np.zeros(m)
    np.maximum.at(sizes, rows, np.abs(matrix.data))
    # Rows are only scaled up: a tolerance must not be looser than it is in the user's own units.
    sizes = np.where(sizes > tolerances.LP, np.minimum(sizes, 1), 1)
    limits = conic.limits / sizes
    options = {
        "output_flag": False,
        "time_limit": clock.remaining(),
        "small_matrix_value": tolerances.NOISE,
        "primal_feasibility_tolerance": tolerances.LP,
        "dual_feasibility_tolerance": tolerances.LP,
        "qp_regularization_value": 0.0,
        "qp_iteration_limit": 1000 + 100 * (m + n),  # its active-set method can cycle
    }
    for name, setting in options.items():
        highs.setOptionValue(name, setting)
    free = np.full(n, math.inf)
    highs.passModel(
        *(n, m, matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0),
        *(conic.cost, -free, free, np.where(conic.equality, limits, -math.inf), limits),
        *(matrix.indptr, matrix.indices, matrix.data / sizes[rows], np.zeros(n, dtype=np.int32)),
    )
    if hessian is not None:  # HiGHS takes the lower triangle by columns, which is the same
        highs.passHessian(
            n, hessian.nnz, int(highspy.HessianFormat.kTriangular), hessian.indptr, hessian.indices, hessian.data
        )
    highs.run()
    status = highs.getModelStatus()
    if status in (_Model.kTimeLimit, _Model.kInterrupt):
        raise stop_asked() or OutOfTime
    if status == _Model.kOptimal:
        solution = highs.getSolution()
        found = Solution(LPStatus.OPTIMAL, np.array(solution.col_value), -np.array(solution.row_dual) / sizes)
        return found if hessian is None or _is_stationary(conic, hessian, found) else None
    if hessian is not None or status not in (_Model.kInfeasible, _Model.kUnbounded, _Model.kUnboundedOrInfeasible):
        return None
    # Presolve can take an unbounded problem for an infeasible one.
    feasible = (
        _highs(conic.towards(np.zeros(n)), None, clock) if conic.cost.any() else _without_point(LPStatus.INFEASIBLE)
    )
    if feasible is None or feasible.status is LPStatus.INFEASIBLE:
        return feasible
    return _without_point(LPStatus.UNBOUNDED)


def _is_stationary(conic: Conic, hessian: Sparse, solution: Solution) -> bool:
    point, multipliers, matrix, n = solution.point, solution.multipliers, conic.matrix, len(conic.cost)
    rows, slacks = entry_rows(hessian), conic.limits - matrix @ point
    below = np.bincount(hessian.indices, hessian.data * point[rows] * (rows != hessian.indices), n)
    priced = np.bincount(matrix.indices, matrix.data * multipliers[entry_rows(matrix)], n)
    allowed = tolerances.FEASIBLE * max(1, np.abs(multipliers).max(initial=0))
    faults = (
        np.abs(conic.cost + hessian @ point + below + priced),
        np.where(conic.equality, np.abs(slacks), -np.minimum(slacks, multipliers)),
        np.abs(slacks * multipliers),
    )
    return all(fault.max(initial=0) <= allowed for fault in faults)


def _clarabel(conic: Conic, hessian: Sparse | None, clock: Clock) -> Solution | None:
    import clarabel  # most models never need it

    (m, n), count, equalities = conic.matrix.shape, len(conic.equality), int(conic.equality.sum())
    cones: list[Any] = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(count - equalities)]
    # Clarabel's line `new` is the sum of `weights` times our lines `old`.
    blocks = [(np.arange(count), np.argsort(~conic.equality, kind="stable"), np.ones(count))]
    for cone, span in conic.spans():
        name, arguments, onto = cone.in_clarabel(conic.limits[span])
        cones.append(getattr(clarabel, name)(*arguments))
        where = np.nonzero(onto)
        blocks.append((span.start + where[0], span.start + where[1], onto[where]))
    new, old, weights = map(np.concatenate, zip(*blocks, strict=True))
    starts = conic.matrix.indptr
    lengths = starts[old + 1] - starts[old]
    entries = np.arange(lengths.sum()) + (starts[old] - lengths.cumsum() + lengths).repeat(lengths)
    values = conic.matrix.data[entries] * weights.repeat(lengths)
    matrix = _by_columns(new.repeat(lengths), conic.matrix.indices[entries], values, (m, n))
    limits = np.bincount(new, weights * conic.limits[old], m).astype(float)
    curvature = _flat(n) if hessian is None else _by_columns(entry_rows(hessian), hessian.indices, hessian.data, (n, n))
    is_wide = any(span.stop - span.start > _WIDE for _, span in conic.spans())
    for aim, accept, equilibrate, regularisation in (*_ATTEMPTS[is_wide:], *_ATTEMPTS[:is_wide]):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.equilibrate_enable = False, clock.remaining(), equilibrate
        settings.static_regularization_constant = regularisation
        settings.direct_solve_method = "qdldl" if n < _SUPERNODAL else "auto"
        for name in ("tol_feas", "tol_gap_abs", "tol_gap_rel"):
            setattr(settings, name, aim)
            setattr(settings, f"reduced_{name}", accept)
        result = clarabel.DefaultSolver(curvature, conic.cost, matrix, limits, cones, settings).solve()
        status = str(result.status)
        if status in ("Solved", "AlmostSolved"):
            # A logarithm grows without limit but along no ray, so Clarabel just stops far out.
            if np.abs(result.x).max(initial=0) > _FAR * np.abs(conic.limits).max(initial=1):
                return _without_point(LPStatus.UNBOUNDED)
            multipliers = np.bincount(old, weights * np.array(result.z)[new], m).astype(float)
            return Solution(LPStatus.OPTIMAL, np.array(result.x), multipliers)
        if status in ("PrimalInfeasible", "DualInfeasible"):
            return _without_point(LPStatus.INFEASIBLE if status == "PrimalInfeasible" else LPStatus.UNBOUNDED)
    return None


@lru_cache(maxsize=64)
def _flat(width: int) -> Sparse:
    return sparse.csc_matrix((width, width))


def _by_columns(rows: Indices, columns: Indices, values: Vector, shape: tuple[int, int]) -> Sparse:
    """Entries in the same place are summed."""
    height = max(shape[0], 1)
    keys, places = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[1] + 1) * height).astype(np.int32)
    summed = np.bincount(places, values, len(keys)).astype(float)
    return sparse.csc_matrix((summed, (keys % height).astype(np.int32), starts), shape)
