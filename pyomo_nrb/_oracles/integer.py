"""An integer follower's own problems. Answers are remembered, and a short list of responses needs no solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._oracles.base import Oracle, Worst
from pyomo_nrb._oracles.knapsack import KnapsackProgram
from pyomo_nrb._oracles.small_milp import SmallMilp, Unbounded
from pyomo_nrb._presolve.discrete import Discrete, discrete_followers
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem

_LISTED = 2**12  # responses
_REMEMBERED = 2_000_000  # numbers
_SPENT = 1e-3
_PER_CALL, _PER_ENTRY = 3e-5, 1e-9  # work


class IntegerProgram:
    """Optima over a follower's feasible set, at decisions x."""

    def __init__(self, discrete: Discrete, clock: Clock) -> None:
        self.discrete, self._clock = discrete, clock
        self._n = len(discrete.step)
        self._known: dict[bytes, tuple[float, Vector | None]] = {}
        self._capacity = _REMEMBERED // (50 + 2 * self._n + 2 * len(discrete.linking))
        self.listed = _listed(discrete)
        """All that satisfy the rows which the leader does not move, if they are few."""

    @property
    def is_quick(self) -> bool:
        """Whether an optimum costs less than a node of the tree."""
        return self.listed is not None or self._knapsack is not None

    def optimum(self, x: Vector) -> Vector | None:
        """An optimal response, if there is one."""
        return self._remembered(b"", x, self.discrete.slopes(x), math.inf, math.inf)

    def worst(self, x: Vector, direction: Vector, above: float = -math.inf) -> Vector | None:
        """The near-optimal response that maximises `direction`, if it exceeds `above`."""
        best, slopes = self.optimum(x), self.discrete.slopes(x)
        if best is None:
            return None
        # A continuous part would spend the allowance for a tie, and so break a row that only just holds.
        slack = tie(slopes, best) * (1 if self.discrete.step.all() else _SPENT)
        cap = float(slopes @ best) + (self.discrete.follower.delta or 0) + slack
        return self._remembered(direction.tobytes(), x, -direction, cap, -above)

    def least(self, x: Vector, cost: Vector, cap: float = math.inf, ceiling: float = math.inf) -> Vector | None:
        """Minimise `cost` over the responses that cost the follower at most `cap`. None unless it gets below
        `ceiling`."""
        discrete, n = self.discrete, self._n
        shift = np.concatenate([np.zeros(n), discrete.leader @ x])
        lower, upper = np.append(discrete.lower - shift, -math.inf), np.append(discrete.upper - shift, cap)
        self._clock.work += _PER_CALL
        if self.listed is not None:
            return self._compared(self.listed, discrete.slopes(x), cost, lower, upper, ceiling)
        if cap == math.inf and self._knapsack is not None:
            self._clock.remaining()
            self._clock.work += _PER_ENTRY * self._knapsack.states + _PER_CALL * n / 3
            found = self._knapsack.solve(cost, lower, upper)
            return found if found is not None and cost @ found < ceiling else None
        if discrete.prices is not None and cap < math.inf:
            self._milp.set_last_row(discrete.slopes(x))
        return self._milp.solve(cost, lower, upper, ceiling, discrete.cost_grid * (cost is discrete.follower.cost))

    def _remembered(self, name: bytes, x: Vector, cost: Vector, cap: float, ceiling: float) -> Vector | None:
        key = (x + 0.0).tobytes() + name
        floor, found = self._known.get(key, (-math.inf, None))
        if found is None and floor < ceiling:
            found = self.least(x, cost, cap, ceiling)
            if len(self._known) >= self._capacity:
                self._known.clear()
            self._known[key] = ceiling, found
        return found if found is not None and cost @ found < ceiling else None

    def _compared(
        self, listed: Vector, slopes: Vector, cost: Vector, lower: Vector, upper: Vector, ceiling: float
    ) -> Vector | None:
        rows, values = self._n + self.discrete.moving, listed @ cost
        self._clock.work += _PER_ENTRY * len(listed) * (self._n + 3 * len(rows))
        if len(rows):
            at = self._activities
            values[
                ((at < lower[rows] - tolerances.FEASIBLE) | (at > upper[rows] + tolerances.FEASIBLE)).any(axis=1)
            ] = math.inf
        if upper[-1] < math.inf:
            values[listed @ slopes > upper[-1]] = math.inf
        return listed[values.argmin()] if values.min(initial=math.inf) < ceiling else None

    @cached_property
    def _activities(self) -> Vector:
        assert self.listed is not None
        return self.listed @ self.discrete.own[self.discrete.moving].T

    @cached_property
    def _knapsack(self) -> KnapsackProgram | None:
        return KnapsackProgram.of(self.discrete)

    @cached_property
    def _milp(self) -> SmallMilp:
        return SmallMilp(np.vstack([self.discrete.own, self.discrete.follower.cost]), self.discrete.step, self._clock)


def tie(slopes: Vector, response: Vector) -> float:
    """Costs that differ by less are equal."""
    return tolerances.NOISE * (100 + float(np.abs(slopes) @ np.abs(response)))


def _listed(discrete: Discrete) -> Vector | None:
    n, step = len(discrete.step), discrete.step
    if not step.all():
        return None
    first, last = np.ceil(discrete.lower[:n] / step - 1e-6), np.floor(discrete.upper[:n] / step + 1e-6)
    counts = np.maximum(0, last - first + 1)
    if n > 30 or np.log2(np.maximum(1, counts)).sum() > math.log2(_LISTED):
        return None
    responses = (first + np.indices(counts.astype(int).tolist()).reshape(n, -1).T) * step
    fixed = np.flatnonzero(~discrete.leader.any(axis=1))
    at = responses @ discrete.own[fixed].T
    inside = (at >= discrete.lower[n + fixed] - tolerances.FEASIBLE) & (
        at <= discrete.upper[n + fixed] + tolerances.FEASIBLE
    )
    return responses[inside.all(axis=1)]


class IntegerOracle(Oracle):
    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        return any(discrete.follower is follower for discrete in discrete_followers(problem).values())

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        self._program = IntegerProgram(discrete_followers(problem)[followers[0]], clock)
        self._linking = self._program.discrete.linking

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        response = self._program.optimum(point[self._linking])
        if response is not None:
            point[self.columns] = response
        return response is not None

    def assume(self, point: Vector) -> None:
        self._decision, self._response = point[self._linking], point[self.columns]

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        own = direction[self.columns]
        try:
            found = self._program.worst(self._decision, own, float(own @ self._response))
        except Unbounded:
            return False
        result.move[self.columns] = 0 if found is None else found - self._response
        return True
