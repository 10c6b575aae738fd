"""An LP that leaves out its loose bounds until they matter: a basis that rests on one has lost its digits."""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.units import FAR
from pyomo_nrb._problem.arrays import Sparse, Vector


class NearFirst(LinearProgram):
    _bounds: tuple[Vector, Vector]
    _has_far: bool
    _is_whole: bool
    """Whether HiGHS holds the far bounds too."""

    def __init__(self, matrix: Sparse, cost: Vector, lower: Vector, upper: Vector, clock: Clock) -> None:
        super().__init__(matrix, cost, *self._without_far(lower, upper), clock)

    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        super().set_bounds(*self._without_far(lower, upper))

    def solve(self, cutoff: float = math.inf) -> LPStatus:
        if self._is_whole:
            self.set_bounds(*self._bounds)
        status = super().solve(cutoff)
        if not self._has_far or status in (LPStatus.INFEASIBLE, LPStatus.CUT_OFF):
            return status
        if status is LPStatus.OPTIMAL and np.abs(self.quantities()).max() <= FAR:
            return status
        super().set_bounds(*self._bounds)
        self._is_whole = True
        return super().solve(cutoff)

    def _without_far(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        low, high = np.where(lower < -FAR, -math.inf, lower), np.where(upper > FAR, math.inf, upper)
        self._bounds, self._is_whole = (lower, upper), False
        self._has_far = bool(((low != lower) | (high != upper)).any())
        return low, high
