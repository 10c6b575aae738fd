"""An integer follower's own problems. They are small and many, so a warm LP and a plain tree beat a MILP solver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.milp import solve_milp
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.base import Oracle, Worst
from pyomo_nrb._presolve.discrete import Discrete, discrete_followers
from pyomo_nrb._presolve.propagation import Propagator
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem

_LISTED = 2**12  # responses
_NODES = 300  # of our tree, before a MILP solver takes over
_REMEMBERED = 2_000_000  # numbers
_PER_CALL, _PER_ENTRY, _PER_MILP = 3e-5, 1e-9, 2e-2  # work


class Unbounded(NumericalError):
    """A follower's cost, or a protected row, has no limit."""


class IntegerProgram:
    """Optima over a follower's feasible set, at decisions x."""

    def __init__(self, discrete: Discrete, clock: Clock) -> None:
        self.discrete, self._clock = discrete, clock
        self._n, self._whole = len(discrete.step), np.flatnonzero(discrete.step)
        self._known: dict[bytes, tuple[float, Vector | None]] = {}
        self._capacity = _REMEMBERED // (50 + 2 * self._n + 2 * len(discrete.linking))
        self._slopes = discrete.follower.cost
        self._matrix = sparse.csr_array(np.vstack([discrete.own, self._slopes]))
        self.listed = _listed(discrete)
        """All that satisfy the rows which the leader does not move, if they are few."""

    def optimum(self, x: Vector) -> Vector | None:
        """An optimal response, if there is one."""
        return self._remembered(b"", x, self.discrete.slopes(x), math.inf, math.inf)

    def worst(self, x: Vector, direction: Vector, above: float = -math.inf) -> Vector | None:
        """The near-optimal response that maximises `direction`, if it exceeds `above`."""
        best, slopes = self.optimum(x), self.discrete.slopes(x)
        if best is None:
            return None
        cap = float(slopes @ best) + (self.discrete.follower.delta or 0) + tie(slopes, best)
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
        if discrete.prices is not None and cap < math.inf:
            self._reprice(discrete.slopes(x))
        return self._searched(cost, lower, upper, ceiling)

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
    def _lp(self) -> LinearProgram:
        free = np.full(sum(self._matrix.shape), math.inf)
        return LinearProgram(self._matrix, np.zeros(self._n), -free, free, self._clock)

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._matrix[:-1], self.discrete.step, sum(self._matrix.shape))

    def _reprice(self, slopes: Vector) -> None:
        changed = np.flatnonzero(slopes != self._slopes)
        self._lp.set_entries(np.full(len(changed), self._matrix.shape[0] - 1), changed, slopes[changed])
        self._slopes = slopes

    def _searched(self, cost: Vector, lower: Vector, upper: Vector, ceiling: float) -> Vector | None:
        """Depth first."""
        lp, whole, count = self._lp, self._whole, len(lower)
        step, best = self.discrete.step[whole], None
        grid = self.discrete.cost_grid if cost is self.discrete.follower.cost else 0.0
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
            i = (np.where(distance > tolerances.LP, distance + 0.1, 0) * (np.abs(cost[whole]) * step + 1e-3)).argmax()
            down, up = box, box.copy()
            down[count + whole[i]], up[whole[i]] = math.floor(values[i]) * step[i], -math.ceil(values[i]) * step[i]
            boxes += [(down, value), (up, value)] if values[i] % 1 > 0.5 else [(up, value), (down, value)]
        found = self._by_milp(cost, lower, upper, best)
        return found if found is not None and cost @ found < ceiling else best

    def _by_milp(self, cost: Vector, lower: Vector, upper: Vector, start: Vector | None) -> Vector | None:
        step, n = self.discrete.step, self._n
        units = np.where(step > 0, step, 1)
        matrix = sparse.csr_array(np.vstack([self.discrete.own, self._slopes]) * units)
        lower, upper = (np.append(limits[:n] / units, limits[n:]) for limits in (lower, upper))
        self._clock.work += _PER_MILP * math.sqrt(len(self._whole))
        start = None if start is None else start / units
        status, point = solve_milp(matrix, cost * units, lower, upper, step > 0, self._clock, start)
        if status is LPStatus.UNBOUNDED:
            raise Unbounded(
                f"Follower '{self.discrete.follower.name}' has responses without limit. Bound its variables."
            )
        return None if point is None else point * units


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
