"""Any small follower whose terms SCIP takes: one global solve for each answer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.base import Oracle, Worst, linking
from pyomo_nrb._oracles.rivals import Rival
from pyomo_nrb._problem.algebra import linear
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.functions import Functions
from pyomo_nrb._problem.problem import Follower, Problem, Protected

_GAP, _NODES = 5e-7, 3000


class NonconvexOracle(Oracle):
    is_slow = True

    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        return not follower.multipliers and Functions(problem).unsupported() is None

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        self._functions, self._followers = Functions(problem), followers
        self._better = Rival(self._functions, followers, None, clock)
        self._linking = linking(problem, self.members[0])
        self._responses: dict[bytes, Vector | None] = {}

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        decision = point[self._linking].tobytes()
        if decision not in self._responses:
            pair = self._better.best(point, _GAP, _NODES)
            self._responses[decision] = None if pair is None else pair[self._better.columns]
        if (response := self._responses[decision]) is not None:
            point[self.columns] = response
        return response is not None

    def assume(self, point: Vector) -> None:
        self._point = point.copy()

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        adversary = Rival(self._functions, self._followers, linear(self.columns, direction[self.columns]), self.clock)
        result.move += _worst(adversary, self._point)[len(self._point) :] - self._point
        return True


class GeneralRow:
    """A protected row that is nonlinear in its followers' variables, so that they must be searched together."""

    def __init__(self, problem: Problem, protected: Protected, clock: Clock) -> None:
        functions = Functions(problem)
        self._excess = functions.excess(protected)
        self._adversary = Rival(functions, protected.followers, self._excess, clock)

    def worst(self, point: Vector) -> tuple[float, Worst]:
        """Its rise, and the move behind that. The responses in `point` are optimal."""
        pair = _worst(self._adversary, point)
        rise = self._adversary.gain.at(pair.tolist()) - self._excess.at(point.tolist())
        return max(0.0, rise), Worst(pair[len(point) :] - point, np.zeros(len(point)))


def _worst(adversary: Rival, point: Vector) -> Vector:
    pair = adversary.best(point, nodes=_NODES)
    if pair is None:
        raise NumericalError("SCIP found no near-optimal response, although one exists. Rescale the model.")
    return pair
