"""Recompute what an LP solver claims of a node, from its multipliers and the arrays themselves.

For any multipliers y of the rows, `cost @ w == (cost - y @ matrix) @ w + y @ activities`, and each term on the right
has a least value within its bounds. So a wrong y weakens the bound, and cannot make it false.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.cuts import Cut

_ROUNDING = 10 * tolerances.LP


class Certifier:
    def __init__(self, matrix: Sparse) -> None:
        """It sees later changes to `matrix.data`."""
        self._transposed = matrix.T

    def bound(self, cost: Vector, rates: Vector, lower: Vector, upper: Vector, cuts: Sequence[Cut]) -> float:
        """The least cost that `rates` prove, which has an entry per row and then per cut."""
        return self._least(cost, rates, lower, upper, cuts)[0]

    def refutes(self, ray: Vector, lower: Vector, upper: Vector, cuts: Sequence[Cut]) -> bool:
        """Whether this combination of the rows and cuts shows that no point satisfies them all."""
        size = np.abs(ray).max(initial=0)
        if not size:
            return False
        least, terms = self._least(np.zeros(self._transposed.shape[0]), ray / size, lower, upper, cuts)
        return least > 1e-15 * terms

    def _least(
        self, cost: Vector, rates: Vector, lower: Vector, upper: Vector, cuts: Sequence[Cut]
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
            negligible = np.abs(slopes) <= _ROUNDING * np.abs(rates).max(initial=1.0)
            if (np.isinf(ends) & ~negligible).any():
                return -math.inf, 0.0
            ends[far & negligible] = 0
        terms = slopes * ends
        return float(total + terms.sum()), float(np.abs(terms).max(initial=0))
