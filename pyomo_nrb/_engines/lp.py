"""A warm-started HiGHS LP that answers with a definite status or raises."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.cuts import Cut


class LPStatus(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    CUT_OFF = enum.auto()


_Model = highspy.HighsModelStatus
_STATUS = {
    _Model.kOptimal: LPStatus.OPTIMAL,
    _Model.kInfeasible: LPStatus.INFEASIBLE,
    _Model.kUnbounded: LPStatus.UNBOUNDED,
    _Model.kObjectiveBound: LPStatus.CUT_OFF,
}

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    # Callers scale, and re-solve from a basis: presolve and scaling would only add overhead.
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "simplex_strategy": 1,
    "small_matrix_value": tolerances.NOISE,
    "primal_feasibility_tolerance": tolerances.LP,
    "dual_feasibility_tolerance": tolerances.LP,
}
# Work is counted in units that take about a second.
_PER_SOLVE, _PER_QUANTITY, _PER_PIVOT, _PER_UPDATE, _PER_ENTRY = 2e-4, 6e-7, 1e-5, 4e-9, 2e-6
_TINY = 100
_ROUNDING, _LOOSEST = 1e-14, 1e-5
_LOOSE = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_scale_strategy": 2},
    {"simplex_strategy": 4},
    {"presolve": "on", **_LOOSE},
    {"simplex_scale_strategy": 2, "simplex_strategy": 4, **_LOOSE},
)


class LinearProgram:
    """Minimise `cost @ x` within bounds on the quantities: the columns, then the row activities."""

    def __init__(
        self, matrix: Sparse, cost: Vector, lower: Vector, upper: Vector, clock: Clock, **options: Any
    ) -> None:
        """`options` are HiGHS's, in place of ours."""
        self._options = _OPTIONS | options
        self.height, self.width = matrix.shape
        self._clock = clock
        self._cutoff = math.inf
        self._columns = np.arange(self.width, dtype=np.int32)
        self._rows = np.arange(self.height, dtype=np.int32)
        self._highs = highspy.Highs()
        self._configure(self._options)
        n = self.width
        status = self._highs.passModel(
            *(n, self.height, matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0),
            *(cost, lower[:n], upper[:n], lower[n:], upper[n:]),
            *(matrix.indptr, matrix.indices, matrix.data, np.zeros(n, dtype=np.int32)),
        )
        _require(status)

    def set_cost(self, cost: Vector) -> None:
        _require(self._highs.changeColsCost(self.width, self._columns, cost))

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        """Bound the first `len(lower)` quantities, which include every column."""
        n = self.width
        rows = len(lower) - n
        _require(self._highs.changeColsBounds(n, self._columns, lower[:n], upper[:n]))
        if rows:
            _require(self._highs.changeRowsBounds(rows, self._rows[:rows], lower[n:], upper[n:]))

    def add_row(self, normal: Vector, upper: float) -> None:
        self.add_cuts([Cut.of(normal, upper)])

    def add_cuts(self, cuts: Sequence[Cut]) -> None:
        if not cuts:
            return
        starts = np.cumsum([0, *(len(cut.columns) for cut in cuts)], dtype=np.int32)
        columns, values = np.concatenate([c.columns for c in cuts]), np.concatenate([c.values for c in cuts])
        bounds = np.full(len(cuts), -math.inf), np.array([cut.limit for cut in cuts])
        _require(self._highs.addRows(len(cuts), *bounds, len(values), starts[:-1], columns.astype(np.int32), values))
        self._resize(self.height + len(cuts))

    def add_columns(self, upper: Vector) -> Indices:
        """Without cost or entries, and from zero up to `upper`."""
        count, zeros, nothing = len(upper), np.zeros(len(upper)), np.zeros(0, dtype=np.int32)
        _require(self._highs.addCols(count, zeros, zeros, upper, 0, np.zeros(count, np.int32), nothing, nothing))
        self.width += count
        self._columns = np.arange(self.width, dtype=np.int32)
        return np.arange(self.width - count, self.width)

    def set_entries(self, rows: Indices, columns: Indices, values: Vector) -> None:
        change = self._highs.changeCoeff
        for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            change(row, column, value)
        self._clock.work += _PER_ENTRY * len(rows)

    def delete_rows(self, rows: Indices) -> None:
        _require(self._highs.deleteRows(len(rows), rows.astype(np.int32)))
        self._resize(self.height - len(rows))

    def keep_rows(self, count: int) -> None:
        if count < self.height:
            _require(self._highs.deleteRows(self.height - count, self._rows[count:]))
            self._resize(count)

    def solve(self, cutoff: float = math.inf) -> LPStatus:
        """Solve from the current basis, stopping early once the value is known to exceed `cutoff`."""
        highs = self._highs
        if cutoff != self._cutoff:
            self._cutoff = cutoff
            highs.setOptionValue("objective_bound", cutoff)
        status = self._run()
        if status is LPStatus.INFEASIBLE:
            status = self._confirm_infeasible()
        for options in _RETRIES:
            if status is not None:
                break
            highs.clearSolver()
            self._configure(options)
            status = self._run()
            self._configure(self._options)
        if status is None:
            reason = highs.modelStatusToString(highs.getModelStatus())
            raise NumericalError(
                f"HiGHS could not solve an LP (status: {reason}). Rescale the model so that its "
                "coefficients span fewer orders of magnitude."
            )
        return status

    def value(self) -> float:
        return float(self._highs.getObjectiveValue())

    def point(self) -> Vector:
        return np.array(self._highs.getSolution().col_value)

    def quantities(self) -> Vector:
        solution = self._highs.getSolution()
        return np.array(solution.col_value + solution.row_value) if self.width else np.zeros(self.height)

    def multipliers(self) -> Vector:
        """Per quantity: positive at a binding lower bound, negative at a binding upper bound."""
        solution = self._highs.getSolution()
        return np.array(solution.col_dual + solution.row_dual) if self.width else np.zeros(self.height)

    def solution(self) -> tuple[Vector, Vector]:
        """The quantities, and the rows' multipliers."""
        solution = self._highs.getSolution()
        if not self.width:
            return np.zeros(self.height), np.zeros(self.height)
        return np.array(solution.col_value + solution.row_value), np.array(solution.row_dual)

    def point_and_row_multipliers(self) -> tuple[Vector, Vector]:
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def dual_ray(self) -> Vector | None:
        """Multipliers of the rows that prove an LP infeasible, if HiGHS has them."""
        _, found, ray = self._highs.getDualRay()
        return ray if found else None

    def forget(self) -> None:
        """Start the next solve from scratch."""
        self._highs.clearSolver()

    def ray(self) -> Vector | None:
        """The improving ray of an unbounded LP, if HiGHS has one."""
        _, found, ray = self._highs.getPrimalRay()
        return ray if found and ray.any() else None

    def save_basis(self) -> Any:
        return self._highs.getBasis()

    def restore_basis(self, basis: Any) -> None:
        if basis.valid:
            _require(self._highs.setBasis(basis))

    def basic(self) -> Indices:
        """The basic quantities, in the order of `basic_values`."""
        if not self._highs.getNumNz():  # HiGHS solves such an LP without factoring a basis
            return self.width + np.arange(self.height)
        status, basic = self._highs.getBasicVariables()
        _require(status)
        return np.where(basic >= 0, basic, self.width - 1 - basic).astype(np.intp)

    def basic_values(self, basic: Indices, fixed: Vector) -> Vector:
        """The basic quantities when each column of `fixed` is the rest of `matrix @ x - activity`."""
        if not self._highs.getNumNz():
            return fixed.copy()
        values = np.zeros(fixed.shape)
        for j in np.flatnonzero(fixed.any(axis=0)):
            status, values[:, j] = self._highs.getBasisSolve(-fixed[:, j])
            _require(status)
        values[basic >= self.width] *= -1  # HiGHS's logical variable is minus the activity
        return values

    def row_prices(self, costs: Vector) -> Vector:
        """Per row of `costs`: the rows' multipliers that the current basis would have under it."""
        prices = np.zeros((len(costs), self.height))
        if self._highs.getNumNz():
            for i, on_basis in enumerate(np.concatenate([costs, prices], axis=1)[:, self.basic()]):
                status, prices[i] = self._highs.getBasisTransposeSolve(on_basis)
                _require(status)
        return prices

    def _confirm_infeasible(self) -> LPStatus | None:
        """Among large values, rounding error alone can exceed the feasibility tolerance."""
        values = self._highs.getSolution().col_value
        rounding = _ROUNDING * max(map(abs, values), default=0)
        if rounding <= tolerances.LP:
            return LPStatus.INFEASIBLE
        self._highs.setOptionValue("primal_feasibility_tolerance", min(rounding, _LOOSEST))
        try:
            return self._run()
        finally:
            self._highs.setOptionValue("primal_feasibility_tolerance", tolerances.LP)

    def _run(self) -> LPStatus | None:
        highs = self._highs
        left = self._clock.remaining()
        if left < math.inf:
            highs.setOptionValue("time_limit", highs.getRunTime() + left)  # its clock never resets
        highs.run()
        size = self.height + self.width
        pivots = highs.getInfoValue("simplex_iteration_count")[1] if size > _TINY else 0
        self._clock.work += _PER_SOLVE + size * _PER_QUANTITY + max(0, pivots) * (_PER_PIVOT + size * _PER_UPDATE)
        status = highs.getModelStatus()
        if status == _Model.kModelEmpty:  # no columns, and HiGHS has not looked at the rows
            lp = highs.getLp()
            feasible = max(lp.row_lower_, default=0) <= tolerances.LP >= -min(lp.row_upper_, default=0)
            return LPStatus.OPTIMAL if feasible else LPStatus.INFEASIBLE
        if status == _Model.kTimeLimit:
            raise OutOfTime
        return _STATUS.get(status)

    def _resize(self, height: int) -> None:
        self.height = height
        self._rows = np.arange(height, dtype=np.int32)

    def _configure(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)


def _require(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise NumericalError(
            "HiGHS refused an LP. Rescale the model so that its coefficients span fewer orders of magnitude."
        )
