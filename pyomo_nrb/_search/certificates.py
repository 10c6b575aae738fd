"""Recompute what an LP solver claims of a node, from its multipliers and the arrays themselves.

For any multipliers y of the rows, `cost @ w == (cost - y @ matrix) @ w + y @ activities`, and each term on the right
has a least value within its bounds. So a wrong y weakens the bound, and cannot make it false.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.cuts import Cut


class Certifier:
    def __init__(self, matrix: Sparse) -> None:
        """It sees later changes to `matrix.data`."""
        self._transposed = matrix.T

    def bound(
        self, cost: Vector, rates: Vector, at: Vector, lower: Vector, upper: Vector, cuts: Sequence[Cut]
    ) -> float:
        """The least cost that `rates` prove, which has an entry per row and then per cut. `at` is the LP's solution."""
        return self._least(cost, rates, at[: len(lower)], lower, upper, cuts)[0]

    def refutes(self, ray: Vector, lower: Vector, upper: Vector, cuts: Sequence[Cut]) -> bool:
        """Whether this combination of the rows and cuts shows that no point satisfies them all."""
        size = np.abs(ray).max(initial=0)
        if not size:
            return False
        least, terms = self._least(
            np.zeros(self._transposed.shape[0]), ray / size, np.clip(0, lower, upper), lower, upper, cuts
        )
        return least > 1e-15 * terms

    def _least(
        self, cost: Vector, rates: Vector, at: Vector, lower: Vector, upper: Vector, cuts: Sequence[Cut]
    ) -> tuple[float, float]:
        """The bound, and its largest term."""
        height = self._transposed.shape[1]
        reduced, total = cost - self._transposed @ rates[:height], 0.0
        for i in np.flatnonzero(rates[height:] < 0).tolist():
            cut, rate = cuts[i], rates[height + i]
            reduced[cut.columns] -= rate * cut.values
            total += rate * cut.limit
        slopes = np.concatenate([reduced, rates[:height]])
        ends = np.where(slopes > 0, lower, upper)
        far = np.abs(ends) > tolerances.LOOSE
        if far.any():  # there, rounding error in a slope that should be zero would void every bound
            negligible = np.abs(slopes) <= tolerances.FEASIBLE + tolerances.NOISE * np.abs(rates).max(initial=0)
            if (np.isinf(ends) & ~negligible).any():
                return -math.inf, 0.0
            ends = np.where(far & negligible, at, ends)
        terms = slopes * ends
        return float(total + terms.sum()), float(np.abs(terms).max(initial=0))


def least_violation(matrix: Sparse, lower: Vector, upper: Vector, cuts: Sequence[Cut], clock: Clock) -> Vector:
    """The multipliers of the rows and cuts, in an LP that minimises their violations."""
    n, rows = matrix.shape[1], [sparse.csr_array(cut.normal(matrix.shape[1])[None, :]) for cut in cuts]
    count = matrix.shape[0] + len(cuts)
    unit, slacks = sparse.eye_array(count), np.zeros(2 * count)
    elastic = sparse.csr_array(sparse.hstack([sparse.vstack([matrix, *rows]), unit, -unit]))
    bottom = np.concatenate([lower[:n], slacks, lower[n:], np.full(len(cuts), -math.inf)])
    top = np.concatenate([upper[:n], slacks + math.inf, upper[n:], [cut.limit for cut in cuts]])
    lp = LinearProgram(elastic, np.append(np.zeros(n), slacks + 1), bottom, top, clock)
    return lp.solution()[1] if lp.solve() is LPStatus.OPTIMAL else np.zeros(count)
