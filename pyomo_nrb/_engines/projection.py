"""Strictly convex quadratic programs in least-distance form, on DAQP's warm-started active sets."""

from __future__ import annotations

import math
from typing import NamedTuple

import daqp
import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector

_PER_SOLVE, _PER_ENTRY = 2.5e-5, 2e-9  # work
_PRIMAL, _INFEASIBLE = 1e-10, -1
_STEPS = 80


class Farthest(NamedTuple):
    """`multipliers` are the rows', positive at an upper bound, and `beta` is that of the limit on the cost."""

    point: Vector
    multipliers: Vector
    beta: float
    pull: float
    curvature: float
    """With `pull`: a start for a similar problem."""


class Projection:
    """Minimise `cost @ z + z @ z / 2` with `matrix @ z` between bounds. No row may be empty."""

    def __init__(self, matrix: Vector, clock: Clock) -> None:
        self._matrix, self._clock = np.ascontiguousarray(matrix), clock
        self._model: daqp.Model | None = None
        self._moved = False

    def place(self, lower: Vector, upper: Vector) -> None:
        self._lower, self._upper, self._moved = lower, upper, True

    def solve(self, cost: Vector) -> tuple[Vector, Vector] | None:
        """The point, and the rows' multipliers, which are positive at an upper bound. None if it is infeasible."""
        if not self._matrix.size:
            return -cost, np.zeros(len(self._matrix))
        for is_fresh in (self._model is None, True):
            if is_fresh or self._model is None:
                self._model = daqp.Model()
                self._model.settings = {"primal_tol": _PRIMAL}
                flag = self._model.setup(np.eye(len(cost)), cost, self._matrix, self._upper, self._lower)[0]
            elif self._moved:
                flag = self._model.update(f=cost, bupper=self._upper, blower=self._lower)
            else:
                flag = self._model.update(f=cost)
            if flag >= 0:
                point, _, flag, info = self._model.solve()
                self._clock.work += _PER_SOLVE + _PER_ENTRY * self._matrix.size * info["iterations"]
                if flag == 1:
                    self._moved = False
                    return point, info["lam"]
        self._model = None
        if flag != _INFEASIBLE:
            raise NumericalError("A follower's problem could not be solved accurately. Rescale the model.")
        return None

    def farthest(self, cost: Vector, direction: Vector, delta: float, start: Farthest | None) -> Farthest:
        """Maximise `direction @ z` at a cost of at most `delta` > 0. The origin must be optimal.

        The answer minimises the cost less `pull * direction @ z`, for some pull. While the same rows are tight,
        the cost there is linear in `pull ** 2`, so secant steps end exactly.
        """
        length = float(direction @ direction)
        low, high = math.sqrt(2 * delta / length), math.inf  # with no row in the way, `low` is the answer
        pull, curvature = (low, length) if start is None else (max(low, start.pull), start.curvature)
        before: tuple[float, float, Vector, Vector] | None = None
        low *= 1 - tolerances.NOISE
        for _ in range(_STEPS):
            found = self.solve(cost - pull * direction)
            if found is None:
                break
            point, multipliers = found
            loss = float(point @ (cost + point / 2))
            if abs(delta - loss) <= _PRIMAL * pull * math.sqrt(length) or high - low <= 10 * tolerances.NOISE * low:
                return Farthest(point, multipliers / pull, 1 / pull, pull, curvature)
            low, high = (pull, high) if loss < delta else (low, pull)
            target = math.nan
            if before is not None and abs(direction @ (point - before[2])) <= _PRIMAL * math.sqrt(length):
                # Stuck at a vertex: for good, or until a multiplier runs out.
                rates = (multipliers - before[3]) / (pull - before[0])
                fading = rates * np.sign(multipliers + before[3]) < -tolerances.LP * np.abs(rates).max(initial=0)
                if loss < delta and not fading.any():
                    return Farthest(point, rates, 0.0, before[0], length)
                if loss < delta:
                    release = pull + float(np.abs(multipliers[fading] / rates[fading]).min())
                    target = math.sqrt(release**2 + 2 * (delta - loss) / length)
            else:
                if before is not None:
                    curvature = 2 * (loss - before[1]) / (pull**2 - before[0] ** 2)
                    curvature = min(max(curvature, tolerances.NOISE * length), length)
                target = math.sqrt(max(pull**2 + 2 * (delta - loss) / curvature, 0))
                if before is None and start is not None and not start.beta:
                    target = max(target, 2 * pull) if loss < delta else target
                target = min(target, 30 * pull)
            before = pull, loss, point, multipliers
            pull = target if low < target < high else math.sqrt(low * min(high, 4 * low))
        raise NumericalError("No worst response was found, although one exists. Rescale the model.")
