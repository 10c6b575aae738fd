"""Search the leader's space on the oracles alone, by simulated annealing with a penalty on violations."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._search.heuristics.space import Space
from pyomo_nrb._search.heuristics.trials import Trial, Trials

_LEVELS = (0.5, 0.0, 1.0, 0.25, 0.75, 0.125, 0.375, 0.0625)
_COOLING = 30.0  # the first temperature over the last
_PUSH = 10.0  # the logarithm of the penalty's weight moves by up to this in a walk


def uniform_decisions(space: Space) -> Iterator[Vector]:
    """Every decision at the same share of its range, such as a constant price."""
    for level in _LEVELS if len(space.columns) else _LEVELS[:1]:
        yield space.whole(space.inside(space.low + level * space.span, np.ones(len(space.columns))))


class Annealing:
    def __init__(self, trials: Trials, space: Space, random: np.random.Generator) -> None:
        self._trials, self._space, self._random = trials, space, random
        self.weight = 1.0
        """Of a violation, against the leader's cost."""
        self.work_per_step = 5e-4 + 1e-6 * len(trials.problem.lower)
        self._typical = 0.0
        """The size of a step's loss, as a running median."""

    def walk(self, start: Trial, steps: int, heat: float) -> Iterator[Trial]:
        """Yields the current trial after each step. `heat` is the first temperature, in typical losses."""
        current, space, random = start, self._space, self._random
        pace = math.exp(min(0.05, _PUSH / steps))
        self.weight = min(max(self.weight / 4, 0.1), 100)
        for step in range(steps):
            progress = step / steps
            values = self._neighbour(current.point[space.columns], progress)
            merit = current.merit(self.weight)
            temperature = heat * self._typical * _COOLING**-progress
            ceiling = merit - temperature * math.log(1 - random.random())
            before = self._trials.clock.work
            trial = self._trials.at(space.whole(values), ceiling, self.weight, rough=True)
            self.work_per_step += (self._trials.clock.work - before + 1e-5 - self.work_per_step) / 20
            self._learn(self._trials.latest_cost - current.cost)
            current = trial or current
            # The walk should spend about as long on either side of the constraints, and end inside.
            push = pace ** (0.5 + 3 * progress) if current.violation else 1 / pace
            self.weight = min(max(self.weight * push, 1e-3), 1e6)
            yield current

    def _learn(self, change: float) -> None:
        if 1e-9 < abs(change) < math.inf:
            self._typical = self._typical * (1.03 if abs(change) > self._typical else 1 / 1.03) or abs(change)

    def _neighbour(self, values: Vector, progress: float) -> Vector:
        space, random, count = self._space, self._random, len(values)
        for _ in range(5):
            moved, freedom, kind = values.copy(), np.ones(count), random.random()
            i, other = (int(x) for x in random.integers(count, size=2))
            size = random.choice((-1, 1)) * 10 ** -random.uniform(0.3 + 0.7 * progress, 1.8 + progress)
            shift = np.sign(size) * np.maximum(abs(size) * space.span, space.step)
            chosen = slice(i, i + 1)
            if kind < 0.15:  # neighbours in the model's order are often alike, as hours are
                chosen = slice(i, i + int(random.integers(2, max(3, count // 2))))
            if kind < 0.6:
                moved[chosen] += shift[chosen]
            elif kind < 0.72:
                moved[i] += shift[i]
                moved[other] -= shift[other]
                freedom[other] = 0
            elif kind < 0.8:
                moved[i] = space.low[i] + space.span[i] * random.integers(2)
            elif kind < 0.9:
                moved[i] = space.low[i] + space.span[i] * random.random()
            elif kind < 0.95:
                moved[i], moved[other] = values[other], values[i]
            else:
                moved += shift * random.normal(size=count) / math.sqrt(count) if kind < 0.98 else shift / 2
            freedom[chosen] = 0
            if random.random() < 0.5:
                freedom *= random.random(count) ** 8
            moved = space.inside(moved, freedom)
            if (moved != values).any():
                break
        return moved
