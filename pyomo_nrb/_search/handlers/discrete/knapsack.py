"""Knapsack interdiction, without LPs.

If the two sides decide item by item, the follower commits before it sees the rest, and so gains no more than it
really can. A dynamic program values that game for every remaining budget and capacity, and bounds a depth-first
search (Weninger and Fukasawa, "A fast combinatorial algorithm for the bilevel knapsack problem with interdiction
constraints").
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._oracles.knapsack import best_packing, with_item
from pyomo_nrb._presolve.interdiction import Knapsack
from pyomo_nrb._problem.arrays import Mask, Vector

_MOST_ENTRIES = 6_000_000
_PER_NODE, _PER_ENTRY = 1.5e-5, 2e-9  # work


class KnapsackSearch:
    def __init__(self, knapsack: Knapsack, clock: Clock) -> None:
        self._knapsack, self._clock, count = knapsack, clock, len(knapsack.items)
        side = max(2, math.isqrt(_MOST_ENTRIES // (count + 1)))
        # Coarse units round costs down and weights up, which only helps the leader.
        self._unit = max(1, math.ceil(knapsack.capacity / side))
        self._coin = knapsack.budget / min(side, 40 * count + 1) or 1.0
        self._values = self._game()
        self.bound = self._bound(0, knapsack.budget, np.zeros(knapsack.capacity + 1))

    def solutions(self, cutoff: float, spacing: float) -> Iterator[tuple[Mask, Mask]]:
        """The items that are removed, and those that are packed, for ever better decisions. The last is optimal.

        Values that differ by less than `spacing` are equal.
        """
        knapsack, count = self._knapsack, len(self._knapsack.items)
        removed, costs = np.zeros(count, dtype=bool), knapsack.costs.tolist()
        # `packed[c]` is the best profit within capacity c, of the items that are left so far.
        stack = [(self.bound, 0, False, knapsack.budget, np.zeros(knapsack.capacity + 1))]
        while stack:
            bound, i, was_removed, budget, packed = stack.pop()
            if bound >= cutoff:
                continue
            self._clock.remaining()
            self._clock.work += _PER_NODE + _PER_ENTRY * len(packed)
            removed[max(0, i - 1) : i] = was_removed
            if i == count:
                cutoff = bound - spacing
                yield removed.copy(), best_packing(knapsack.profits * ~removed, knapsack.weights, knapsack.capacity)
                continue
            fuller = with_item(packed, int(knapsack.weights[i]), float(knapsack.profits[i]))
            options = [(self._bound(i + 1, budget, fuller), i + 1, False, budget, fuller)]
            if costs[i] <= budget and knapsack.weights[i] < len(packed):
                options.append((self._bound(i + 1, budget - costs[i], packed), i + 1, True, budget - costs[i], packed))
            stack += sorted(options, key=lambda option: -option[0])

    def _bound(self, i: int, budget: float, packed: Vector) -> float:
        return float((packed[:: -self._unit] + self._values[i, int(budget / self._coin + 1e-9)]).max())

    def _game(self) -> Vector:
        knapsack, count = self._knapsack, len(self._knapsack.items)
        height, width = int(knapsack.budget / self._coin + 1e-9) + 1, knapsack.capacity // self._unit + 1
        values = np.zeros((count + 1, height, width))
        for i in reversed(range(count)):
            self._clock.remaining()
            later, now, weight = values[i + 1], values[i], -(-int(knapsack.weights[i]) // self._unit)
            now[:] = later
            if weight < width:
                np.maximum(later[:, weight:], later[:, : width - weight] + knapsack.profits[i], out=now[:, weight:])
            if knapsack.costs[i] <= knapsack.budget:
                cost = int(knapsack.costs[i] / self._coin)
                np.minimum(now[cost:], later[: height - cost], out=now[cost:])
        self._clock.work += 3 * _PER_ENTRY * values.size
        return values
