"""A MILP that is solved again and again. While it is easy, a warm LP and a plain tree beat a MILP solver's setup."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.milp import solve_milp
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._presolve.propagation import Propagator
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector

_NODES = 300  # of our tree, before a MILP solver takes over
_PER_NODE, _PER_MILP = 1e-4, 2e-2  # work


class Unbounded(NumericalError):
    pass


class SmallMilp:
    """Its last row can change. The bounds of a solve are those of the columns, and then of the rows."""

    def __init__(self, matrix: Vector, step: Vector, clock: Clock) -> None:
        self._matrix, self._step, self._clock = matrix.copy(), step, clock
        self._whole, count = np.flatnonzero(step), sum(matrix.shape)
        free = np.full(count, math.inf)
        self._lp = LinearProgram(sparse.csr_array(matrix), np.zeros(len(step)), -free, free, clock)
        self._propagator = Propagator(sparse.csr_array(matrix[:-1]), step, count)

    def set_last_row(self, row: Vector) -> None:
        changed = np.flatnonzero(row != self._matrix[-1])
        self._lp.set_entries(np.full(len(changed), len(self._matrix) - 1), changed, row[changed])
        self._matrix[-1] = row

    def relaxed(self, cost: Vector, lower: Vector, upper: Vector) -> float:
        """The LP's bound."""
        self._lp.set_cost(cost)
        self._lp.set_bounds(lower, upper)
        status = self._lp.solve()
        return {LPStatus.OPTIMAL: self._lp.value(), LPStatus.INFEASIBLE: math.inf}.get(status, -math.inf)

    def solve(
        self, cost: Vector, lower: Vector, upper: Vector, ceiling: float = math.inf, grid: float = 0.0
    ) -> Vector | None:
        """An optimum, if it costs less than `ceiling`. `grid` is the spacing of the cost's values."""
        lp, whole, count = self._lp, self._whole, len(lower)
        step, best = self._step[whole], None
        weights = np.abs(cost[whole]) * step + 1e-3
        lp.set_cost(cost)
        root = np.append(-lower, upper)
        for sides in (whole, count + whole):
            root[sides] = np.floor(root[sides] / step + tolerances.FACET) * step
        boxes = [(root, -math.inf)]
        for _ in range(_NODES):
            while boxes and boxes[-1][1] >= ceiling:
                boxes.pop()
            if not boxes:
                return best
            box = boxes.pop()[0]
            self._clock.work += _PER_NODE
            if self._propagator.tighten(box) is None or (box[:count] + box[count:]).min() < -tolerances.LP:
                continue
            lp.set_bounds(-box[:count], np.maximum(box[count:], -box[:count]))
            status = lp.solve(ceiling)
            if status is LPStatus.UNBOUNDED:
                break
            if status is not LPStatus.OPTIMAL or (value := lp.value()) >= ceiling:
                continue
            point = lp.point()
            values = point[whole] / step
            distance = np.abs(values - np.round(values))
            if distance.max(initial=0) <= tolerances.LP:
                point[whole] = np.round(values) * step
                best, ceiling = point, float(cost @ point) - max(0.999 * grid, tolerances.GAP * max(1, abs(value)))
                continue
            i = (np.where(distance > tolerances.LP, distance + 0.1, 0) * weights).argmax()
            down, up = box, box.copy()
            down[count + whole[i]], up[whole[i]] = math.floor(values[i]) * step[i], -math.ceil(values[i]) * step[i]
            boxes += [(down, value), (up, value)] if values[i] % 1 > 0.5 else [(up, value), (down, value)]
        found = self._by_solver(cost, lower, upper, best)
        return found if found is not None and cost @ found < ceiling else best

    def _by_solver(self, cost: Vector, lower: Vector, upper: Vector, start: Vector | None) -> Vector | None:
        step, n = self._step, len(self._step)
        units = np.where(step > 0, step, 1)
        lower, upper = (np.append(limits[:n] / units, limits[n:]) for limits in (lower, upper))
        self._clock.work += _PER_MILP * math.sqrt(len(self._whole))
        start = None if start is None else start / units
        matrix = sparse.csr_array(self._matrix * units)
        status, point = solve_milp(matrix, cost * units, lower, upper, step > 0, self._clock, start)
        if status is LPStatus.UNBOUNDED:
            raise Unbounded("An integer follower has responses without limit. Bound its variables.")
        return None if point is None else point * units
