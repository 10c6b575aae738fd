"""An integer follower with so few responses that comparing them all is faster than a solve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._oracles.base import Oracle, Worst, linking
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem

_MOST = 2**14
_PER_CALL, _PER_ENTRY = 2e-5, 1e-9  # work


def _counts(problem: Problem, follower: Follower) -> Vector:
    columns = follower.columns
    return np.maximum(0, np.floor((problem.upper[columns] - problem.lower[columns]) / problem.step[columns] + 1e-6) + 1)


class ListedOracle(Oracle):
    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        if not (follower.polyhedral and len(follower.columns) and problem.step[follower.columns].all()):
            return False
        return bool(
            np.log2(np.maximum(1, _counts(problem, follower))).sum() <= np.log2(_MOST) and len(follower.columns) <= 30
        )

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        (self._follower,) = self.members
        follower, columns = self._follower, self.columns
        grid = np.indices(_counts(problem, follower).astype(int).tolist()).reshape(len(columns), -1).T
        responses = problem.lower[columns] + grid * problem.step[columns]
        rows = problem.matrix[follower.rows].toarray()
        activities, rows[:, columns] = responses @ rows[:, columns].T, 0
        lower = problem.lower[problem.width + follower.rows] - tolerances.LP
        upper = problem.upper[problem.width + follower.rows] + tolerances.LP
        moving = rows.any(axis=1)
        kept = ((activities >= lower) & (activities <= upper))[:, ~moving].all(axis=1)
        self._responses, self._activities = responses[kept], activities[kept][:, moving]
        self._others, self._lower, self._upper = rows[moving], lower[moving], upper[moving]
        self._bends = np.zeros(len(self._responses))
        if follower.hessian is not None:
            self._bends = ((self._responses @ follower.hessian) * self._responses).sum(axis=1) / 2
        self._linking, self._decision = linking(problem, follower), b"?"
        self._near: Vector | None = None

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        self._decide(point)
        if not len(self._optimal):
            return False
        point[self.columns] = self._optimal[(self._optimal @ tilt[self.columns]).argmin()]
        return True

    def assume(self, point: Vector) -> None:
        self._decide(point)
        self._response = point[self.columns]

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        if self._near is None:
            self._near = self._responses[self._losses <= (self._follower.delta or 0) + self._tie]
        result.move[self.columns] = self._near[(self._near @ direction[self.columns]).argmax()] - self._response
        return True

    def _decide(self, point: Vector) -> None:
        self.clock.work += _PER_CALL
        decision = point[self._linking].tobytes()
        if decision == self._decision:
            return
        self.clock.work += _PER_CALL + _PER_ENTRY * (self._responses.size + 3 * self._activities.size)
        slopes = self._follower.slopes(point)
        costs = self._responses @ slopes + self._bends
        if len(self._others):
            shift = self._others @ point
            costs[((self._activities < self._lower - shift) | (self._activities > self._upper - shift)).any(axis=1)] = (
                np.inf
            )
        least = costs.min(initial=np.inf)
        self._tie = 10 * tolerances.NOISE * np.abs(slopes).sum() * np.abs(self._responses[-1:]).max(initial=1)
        self._losses = costs - least if least < np.inf else costs
        self._optimal, self._near, self._decision = self._responses[self._losses <= self._tie], None, decision
