"""Which feasibility tolerance an external solver gets, and how far its bound is then believed."""

from __future__ import annotations

import math

from pyomo_nrb._problem import tolerances

AGREEMENT = 1e-4
"""How far, relatively, a solver's tolerance can explain a difference between two of its values."""

_LINEAR_FOLLOWERS = (None, tolerances.LP)
_MILP = (tolerances.GENERAL, tolerances.LP)
_NONCONVEX = (None, tolerances.FEASIBLE, tolerances.LP)


class Precision:
    """Below its own tolerance, SCIP has cut the optimum off nonconvex models with unbounded multipliers. So such
    a model is solved at that tolerance first, and a tighter solve may move the bound only a little."""

    def __init__(self) -> None:
        self._steps: tuple[float | None, ...] = _LINEAR_FOLLOWERS
        self._level, self._repeating, self._trusted = 0, False, -math.inf

    @property
    def tolerance(self) -> float | None:
        """None for the solver's own."""
        return self._steps[self._level]

    @property
    def is_loose(self) -> bool:
        return self._steps is _NONCONVEX and not self._level

    @property
    def is_suspect(self) -> bool:
        return self._steps is _NONCONVEX and self._level > 0

    def prepare(self, nonconvex: bool) -> None:
        """Before each solve, if some follower is not linear."""
        if nonconvex and not self._repeating:
            self._level = 0
        self._steps, self._repeating = _NONCONVEX if nonconvex else _MILP, False

    def tighten(self) -> bool:
        if self._level + 1 == len(self._steps):
            return False
        self._level, self._repeating = self._level + 1, True
        return True

    def believed(self, bound: float, unit: float) -> float:
        if not self.is_suspect:
            self._trusted = bound
        allowed = AGREEMENT * max(unit, abs(self._trusted)) if math.isfinite(self._trusted) else 0.0
        return bound if bound <= self._trusted + allowed else self._trusted
