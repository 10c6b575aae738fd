"""A mixed-integer LP whose answer survives rounding.

A MILP solver takes z = 1e-9 for 0, which opens `y <= 1e9 * z`; it then reports points that do not exist, and prunes
those that do. So HiGHS never sees such a row. Its coefficient is cut to what the other rows and the best cost allow,
or else the row is left out, and we branch on z when a solution breaks it. Every answer has exact integers, and a
continuous part that was solved for them.
"""

from __future__ import annotations

import math
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._engines.near_first import NearFirst
from pyomo_nrb._engines.ranges import least_terms, narrowed, sums_of_others
from pyomo_nrb._engines.stopping import run_highs, stop_asked
from pyomo_nrb._engines.units import FAR, opened, units_of
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, entry_rows

_Model = highspy.HighsModelStatus
_BIG = 1e5  # an integer's coefficient, over the least of a continuous column in its row
_BIG_AMONG_INTEGERS = 1e7
_LARGEST_COST = 2.0**40
_ROUNDS = 5
_ROUNDING = 1e-15
_NODES = 20_000
_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": tolerances.NOISE,
    "primal_feasibility_tolerance": tolerances.LP,
    "dual_feasibility_tolerance": tolerances.LP,
    "mip_feasibility_tolerance": tolerances.FEASIBLE,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": tolerances.GAP,
    "mip_heuristic_run_feasibility_jump": False,
}


def solve_milp(
    matrix: Sparse,
    cost: Vector,
    lower: Vector,
    upper: Vector,
    integer: Mask,
    clock: Clock,
    start: Vector | None = None,
) -> tuple[LPStatus, Vector | None]:
    """Minimise `cost @ x`, in any units. `lower` and `upper` bound the columns, then the rows' activities.

    The point comes with `OPTIMAL` alone. The integers of `start` are tried first, and win a tie.
    """
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lower, upper, n = opened(lower), opened(upper), len(cost)
    units = _units(matrix, lower, upper, integer)
    matrix.data = matrix.data * units[matrix.indices] / units[n + entry_rows(matrix)]
    cost = cost * units[:n]
    sizes = np.abs(cost[cost != 0]) if cost.any() else np.ones(1)
    # Large integer costs stay large, so that a difference of 1 between them stays above every tolerance.
    unit = max(min(sizes.max(), max(1.0, np.abs(cost[~integer]).max(initial=0) / 1e3)), sizes.max() / _LARGEST_COST)
    search = _Search(matrix, cost / 2.0 ** math.floor(math.log2(unit)), lower / units, upper / units, integer, clock)
    status = search.run(start)
    return status, search.best * units[:n] if status is LPStatus.OPTIMAL and search.best is not None else None


def _units(matrix: Sparse, lower: Vector, upper: Vector, integer: Mask) -> Vector:
    """Integers keep theirs. To the continuous columns, an integer's coefficient is one more limit of the row."""
    (m, n), rows, whole = matrix.shape, entry_rows(matrix), integer[matrix.indices]
    units = np.ones(n + m)
    if not integer.all():
        places = np.concatenate([np.tile(np.arange(n + m), 2), n + rows[whole]])
        limits = np.concatenate([lower, upper, matrix.data[whole]])
        units = units_of((m, n), rows[~whole], matrix.indices[~whole], matrix.data[~whole], places, limits)
        units[:n][integer] = 1
    largest = np.zeros(m)
    np.maximum.at(largest, rows, np.abs(matrix.data))
    pure = np.bincount(rows[~whole], minlength=m) == 0
    units[n:][pure] = np.exp2(np.floor(np.log2(np.where((largest > 0) & (largest < 1), largest, 1))))[pure]
    return units


class _Search:
    def __init__(self, matrix: Sparse, cost: Vector, lower: Vector, upper: Vector, integer: Mask, clock: Clock) -> None:
        self._matrix, self._cost, self._integer, self._clock = matrix, cost, integer, clock
        self._n = n = len(cost)
        lower[:n][integer] = np.ceil(lower[:n][integer] - tolerances.FEASIBLE)
        upper[:n][integer] = np.floor(upper[:n][integer] + tolerances.FEASIBLE)
        self._lower, self._upper, self._rows = lower, upper, entry_rows(matrix)
        self.best: Vector | None = None
        self._value = math.inf
        self._unbounded = False

    def run(self, start: Vector | None) -> LPStatus:
        if start is not None:
            self._try(np.round(start))
        nodes = [(self._lower[: self._n], self._upper[: self._n])]
        for _ in range(_NODES):
            if self._unbounded:
                return LPStatus.UNBOUNDED
            if not nodes:
                return LPStatus.INFEASIBLE if self.best is None else LPStatus.OPTIMAL
            nodes += self._visit(*nodes.pop())
        raise NumericalError("An integer follower's big-M rows could not be settled. Lower M, or bound its variables.")

    def _visit(self, low: Vector, high: Vector) -> list[tuple[Vector, Vector]]:
        """The node's children, the most promising last."""
        if (low > high).any():
            return []
        if not (self._integer & (low < high)).any():
            self._try(low)
            return []
        matrix, lower, upper = self._without_fixed(self._matrix, low, high, self._lower, self._upper)
        unsafe = self._unsafe(matrix)
        relaxed = matrix, lower, upper
        if unsafe.any():
            near, far = self._ranges(low, high)
            if (near > far + tolerances.FEASIBLE * np.maximum(1, np.abs(high - low).clip(max=1))).any():
                return []
            low, high = np.where(self._integer, near, low), np.where(self._integer, far, high)
            matrix, lower, upper = self._without_fixed(self._matrix, low, high, self._lower, self._upper)
            relaxed = self._relaxed(matrix, lower, upper, near, far)
        status, point = _highs(*relaxed, self._cost, self._integer, self._clock)
        if status is LPStatus.UNBOUNDED and unsafe.any():
            return self._split_unsafe(matrix, lower, upper)
        if point is None:
            self._unbounded = status is LPStatus.UNBOUNDED
            return []
        rounded, before = np.where(self._integer, np.round(point), point), self._value
        if not self._can_improve(point):
            return []
        self._try(rounded)
        if not self._can_improve(point):
            return []
        if unsafe.any() and self._value < before == math.inf:
            return [(low, high)]  # a first cost bounds the columns, and so cuts coefficients
        column = self._culprit(point, rounded, low, high)
        return [] if column is None else _split(low, high, column, rounded[column])

    def _can_improve(self, point: Vector) -> bool:
        if self.best is None:
            return True
        terms = np.abs(self._cost * point)
        noise = tolerances.GAP * terms[~self._integer].max(initial=1) + _ROUNDING * terms.sum()
        return bool(self._cost @ (self.best - point) > noise)

    def _without_fixed(
        self, matrix: Sparse, low: Vector, high: Vector, lower: Vector, upper: Vector
    ) -> tuple[Sparse, Vector, Vector]:
        """Fixed integers move into the limits, which then allow for what was rounded."""
        fixed, n = np.where(self._integer & (low == high), low, np.nan)[matrix.indices], self._n
        terms = matrix.data * np.nan_to_num(fixed)
        shift, sizes = (np.bincount(self._rows, x, matrix.shape[0]) for x in (terms, np.abs(terms)))
        data = np.where(np.isnan(fixed), matrix.data, 0)
        rest = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
        blur = np.where(_ROUNDING * sizes > tolerances.LP, _ROUNDING * sizes / 4, 0)
        return rest, np.append(low, lower[n:] - shift - blur), np.append(high, upper[n:] - shift + blur)

    def _unsafe(self, matrix: Sparse) -> Mask:
        """Per entry: whether it is an integer's, and dwarfs another of its row."""
        sizes, whole, rows = np.abs(matrix.data), self._integer[matrix.indices], entry_rows(matrix)
        limits = np.full(matrix.shape[0], math.inf)
        scaled = np.where(whole, _BIG_AMONG_INTEGERS * np.maximum(sizes, 1), _BIG * np.maximum(sizes, 1))
        np.minimum.at(limits, rows[sizes > 0], scaled[sizes > 0])
        return whole & (sizes > limits[rows])

    def _ranges(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """Of the node's points that cost no more than the best."""
        n, matrix = self._n, sparse.csr_array(sparse.vstack([self._matrix, sparse.csr_array(self._cost[None, :])]))
        lower = np.concatenate([low, self._lower[n:] - tolerances.LP, [-math.inf]])
        upper = np.concatenate([high, self._upper[n:] + tolerances.LP, [self._value + tolerances.LP]])
        return narrowed(matrix, lower, upper, self._integer, _ROUNDS)

    def _relaxed(
        self, matrix: Sparse, lower: Vector, upper: Vector, near: Vector, far: Vector
    ) -> tuple[Sparse, Vector, Vector]:
        """Without unsafe entries, and with every point that lies between `near` and `far`."""
        n, risky = self._n, np.unique(self._rows[self._unsafe(matrix)])
        safe = np.setdiff1d(np.arange(matrix.shape[0]), risky)
        sides = sparse.csr_array(sparse.vstack([matrix[risky], -matrix[risky]]))
        limits = np.append(upper[n + risky], -lower[n + risky])
        rows, columns, unsafe = entry_rows(sides), sides.indices, self._unsafe(sides)
        most = -sums_of_others(least_terms(-sides.data, columns, near, far), rows, len(limits))
        switches = np.flatnonzero(unsafe & (far[columns] == near[columns] + 1) & np.isfinite(limits[rows] + most))
        for k in switches[np.unique(rows[switches], return_index=True)[1]]:
            # Where the switch is off, the row need only allow what the others can reach.
            on = (far if sides.data[k] > 0 else near)[columns[k]]
            room = limits[rows[k]] - sides.data[k] * on
            slope = math.copysign(min(abs(sides.data[k]), max(0.0, most[k] - room) + 1), sides.data[k])
            sides.data[k], limits[rows[k]] = slope, room + slope * on
        kept = np.setdiff1d(np.flatnonzero(np.isfinite(limits)), rows[self._unsafe(sides)])
        return (
            sparse.csr_array(sparse.vstack([matrix[safe], sides[kept]])),
            np.concatenate([lower[:n], lower[n + safe], np.full(len(kept), -math.inf)]),
            np.concatenate([upper[:n], upper[n + safe], limits[kept]]),
        )

    def _split_unsafe(self, matrix: Sparse, lower: Vector, upper: Vector) -> list[tuple[Vector, Vector]]:
        """For when only the rows that were left out may bound the cost."""
        low, high, columns = lower[: self._n], upper[: self._n], matrix.indices[self._unsafe(matrix)]
        columns = columns[np.isfinite(high[columns] - low[columns])]
        if len(columns):
            return _split(low, high, columns[0], (low[columns[0]] + high[columns[0]]) // 2)
        status, point = _highs(matrix, lower, upper, self._cost, self._integer, self._clock)
        self._unbounded = status is LPStatus.UNBOUNDED
        if point is None:
            return []
        self._try(np.round(point))
        column = self._culprit(point, np.where(self._integer, np.round(point), point), low, high)
        return [] if column is None or not self._can_improve(point) else _split(low, high, column, round(point[column]))

    def _culprit(self, point: Vector, rounded: Vector, low: Vector, high: Vector) -> int | None:
        """An integer to branch on: the heaviest in the row that rounding breaks most."""
        matrix, n, free = self._matrix, self._n, self._integer & (low < high)
        activity = matrix @ rounded
        excess = np.maximum(self._lower[n:] - activity, activity - self._upper[n:])
        scores = np.where(free[matrix.indices] & (excess[self._rows] > tolerances.NOISE), excess[self._rows], 0)
        if scores.any():
            worst = np.flatnonzero(scores == scores.max())
            return int(matrix.indices[worst[np.abs(matrix.data[worst]).argmax()]])
        errors = np.where(free, np.abs(point - rounded) * np.maximum(1, np.abs(self._cost)), 0)
        return int(errors.argmax()) if errors.any() else None

    def _try(self, values: Vector) -> None:
        """Keep the best point that has these integers."""
        n, integer = self._n, self._integer
        point = np.where(integer, values, 0.0)
        if ((point < self._lower[:n]) | (point > self._upper[:n]))[integer].any():
            return
        low, high = np.where(integer, point, self._lower[:n]), np.where(integer, point, self._upper[:n])
        matrix, lower, upper = self._without_fixed(self._matrix, low, high, self._lower, self._upper)
        settled = n + np.flatnonzero(np.bincount(self._rows, matrix.data != 0, matrix.shape[0]) == 0)
        if (lower[settled] > tolerances.FEASIBLE).any() or (upper[settled] < -tolerances.FEASIBLE).any():
            return
        if not integer.all():
            lower[settled], upper[settled] = -math.inf, math.inf
            lp = NearFirst(matrix, np.where(integer, 0, self._cost), lower, upper, self._clock)
            status = lp.solve()
            self._unbounded |= status is LPStatus.UNBOUNDED
            if status is not LPStatus.OPTIMAL:
                return
            point = np.where(integer, point, lp.point())
        if self._can_improve(point):
            self.best, self._value = point, float(self._cost @ point)


def _split(low: Vector, high: Vector, column: int | Indices, value: float) -> list[tuple[Vector, Vector]]:
    children = []
    for start, end in ((low[column], value - 1), (value + 1, high[column]), (value, value)):
        children.append((low.copy(), high.copy()))
        children[-1][0][column], children[-1][1][column] = start, end
    return children


def _highs(
    matrix: Sparse, lower: Vector, upper: Vector, cost: Vector, integer: Mask, clock: Clock
) -> tuple[LPStatus, Vector | None]:
    """An optimum within HiGHS's tolerances, which only relax the problem."""
    low, high = np.where(lower < -FAR, -math.inf, lower), np.where(upper > FAR, math.inf, upper)
    n, largest = len(cost), np.ones(matrix.shape[0])
    np.maximum.at(largest, entry_rows(matrix), np.abs(matrix.data))
    low[n:], high[n:] = (
        np.where(np.abs(x[n:]) > FAR * largest, y[n:], x[n:]) for x, y in ((lower, low), (upper, high))
    )
    units = np.append(np.ones(n), np.exp2(np.floor(np.log2(np.maximum(1, largest / _BIG)))))
    matrix = sparse.csr_array(
        (matrix.data / units[n + entry_rows(matrix)], matrix.indices, matrix.indptr), matrix.shape
    )
    status, point = _run(matrix, low / units, high / units, cost, integer, clock)
    if status is LPStatus.INFEASIBLE or ((low == lower).all() and (high == upper).all()):
        return status, point
    if point is not None:
        quantities = np.append(point, matrix @ point) * units
        if not (((quantities < lower) & (low != lower)) | ((quantities > upper) & (high != upper))).any():
            return status, point
    return _run(matrix, lower / units, upper / units, cost, integer, clock)


def _run(
    matrix: Sparse, lower: Vector, upper: Vector, cost: Vector, integer: Mask, clock: Clock
) -> tuple[LPStatus, Vector | None]:
    (m, n), highs = matrix.shape, highspy.Highs()
    options: dict[str, Any] = {**_OPTIONS, "time_limit": clock.remaining()}
    for name, setting in options.items():
        highs.setOptionValue(name, setting)
    highs.passModel(
        *(n, m, matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0),
        *(cost, lower[:n], upper[:n], lower[n:], upper[n:]),
        *(matrix.indptr, matrix.indices, matrix.data, integer.astype(np.int32)),
    )
    for presolve in ("on", "off"):
        highs.setOptionValue("presolve", presolve)
        run_highs(highs, clock)
        status = highs.getModelStatus()
        if status in (_Model.kTimeLimit, _Model.kInterrupt):
            raise stop_asked() or OutOfTime
        if status == _Model.kOptimal:
            return LPStatus.OPTIMAL, np.array(highs.getSolution().col_value)
        if status in (_Model.kInfeasible, _Model.kUnbounded, _Model.kUnboundedOrInfeasible):
            # Presolve can take an unbounded problem for an infeasible one.
            boxed = np.isfinite(np.where(cost > 0, lower[:n], upper[:n])[cost != 0]).all()
            feasible = not boxed and _run(matrix, lower, upper, np.zeros(n), integer, clock)[1] is not None
            return LPStatus.UNBOUNDED if feasible else LPStatus.INFEASIBLE, None
        highs.clearSolver()
    raise NumericalError("An integer follower's problem could not be solved accurately. Rescale the model.")
