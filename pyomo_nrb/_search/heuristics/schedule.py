"""Which heuristic runs when. Turns are counted in work, and random choices are seeded, so a run can be repeated."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._search.assembly import Plan
from pyomo_nrb._search.heuristics.alternation import alternated, can_alternate
from pyomo_nrb._search.heuristics.annealing import Annealing, uniform_decisions
from pyomo_nrb._search.heuristics.linearised import WEIGHT, Linearised
from pyomo_nrb._search.heuristics.polish import Polish
from pyomo_nrb._search.heuristics.reassignment import Reassignment, can_reassign
from pyomo_nrb._search.heuristics.space import Space
from pyomo_nrb._search.heuristics.trials import Trial, Trials, can_try
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.nodes import Node

_NODE_SHARE = 0.15  # of the tree's work, for rounding its nodes
_STEPS, _LONGEST = 15, 400  # of a walk, per decision
_FIRST_CELLS = 3
_AFFORDABLE_WALK = 0.3
_WALK = 0.03  # the most work, in the same unit
_FAVOUR = 0.15  # the price of work where a heuristic is made for the problem
_FEW = 3  # uniform decisions, where each takes a global search
_Steps = Iterator[object]


class Heuristics:
    def __init__(self, plan: Plan, incumbent: Incumbent, clock: Clock, seed: int) -> None:
        self._plan, self._incumbent, self._clock = plan, incumbent, clock
        self._trials = trials = Trials(plan.problem, incumbent, clock)
        self.is_able = can_try(plan.problem) and trials.oracles.is_complete
        self._space, self._random = Space(plan.problem, trials.searched), np.random.default_rng(abs(seed))
        self._annealing = Annealing(trials, self._space, self._random)
        self._promising: list[Trial] = []
        """Good points of the optimistic problem or of the tree, to search from."""
        self._tasks: dict[str, _Steps] = {
            "reassignment": self._reassignments(),
            "annealing": self._walks(),
            "alternation": self._alternations(),
        }
        self._spent = dict.fromkeys(self._tasks, 0.0)
        self._on_nodes, self._started = 0.0, clock.work
        self._tried: set[bytes] = set()

    def first(self, starts: Iterable[tuple[Vector, str]], only_starts: bool) -> None:
        """The given decisions, then uniform ones; and a polish of the best."""
        if not self.is_able:
            return
        uniform = ((decision, "uniform decision") for decision in uniform_decisions(self._space))
        count = 0 if only_starts else _FEW if self._trials.is_slow else None
        for decision, source in itertools.chain(starts, itertools.islice(uniform, count)):
            trial = self._try(decision, source, eager=source != "uniform decision")
            if trial is not None and trial.violation and source != "uniform decision":
                self._polish.settled(trial)
        if self._trials.best is not None and count is None:
            _drain(itertools.islice(self._polished(self._trials.best), _FIRST_CELLS))

    def run(self, work: float, is_done: Callable[[], bool]) -> None:
        """Go on for that much work. A heuristic that finds a better solution earns a larger share."""
        end = self._clock.work + work
        while self.is_able and self._tasks and self._clock.work < end and not is_done():
            name, before, value = min(self._tasks, key=self._spent.__getitem__), self._clock.work, self._incumbent.value
            if next(self._tasks[name], StopIteration) is StopIteration:
                del self._tasks[name]
            self._spent[name] += (self._clock.work - before) * self._price(name)
            if self._incumbent.value < value - 1e-3 * abs(self._incumbent.value):
                self._spent[name] *= 0.9
            self._started += self._clock.work - before

    def _price(self, name: str) -> float:
        """Annealing needs many steps for each decision, so it must wait where they are dear."""
        if name == "reassignment":
            return _FAVOUR
        walk = _STEPS * len(self._space.columns) * self._annealing.work_per_step
        return min(max(1.0, walk / _AFFORDABLE_WALK), 8.0) if name == "annealing" else 1.0

    def at_node(self, node: Node) -> None:
        """Round a node's solution to a decision."""
        clock = self._clock
        if not self.is_able or node.relaxed.ray is not None:
            return
        if self._on_nodes > _NODE_SHARE * (clock.work - self._started):
            return
        before, best = clock.work, self._trials.best
        space, point = self._space, node.relaxed.point.copy()
        point[space.columns] = space.inside(point[space.columns], np.ones(len(space.columns)))
        trial = self._rounded(point, "rounding")
        if trial is not None and (best is None or best.violation or self._is_near(trial.cost, node.bound)):
            _drain(itertools.islice(self._polished(trial), _FIRST_CELLS))
            if trial.violation or node.depth <= 1:
                self._promising = [*self._promising[-3:], trial]
        self._on_nodes += clock.work - before

    def adopt(self, point: Vector, source: str) -> None:
        """Another solver's solution of a relaxation, or one that is right only to its tolerances."""
        if self.is_able and (trial := self._rounded(point[: self._plan.problem.width], source)):
            _drain(self._polished(trial))
            self._promising.append(trial)

    def _rounded(self, point: Vector, source: str) -> Trial | None:
        """Of a point whose responses are not quite optimal."""
        trial = self._try(point, source, eager=True)
        if trial is not None and trial.violation:
            other = self._trials.near(point) or trial
            other = other if other.rises or not other.violation else self._polish.settled(other)
            trial = min(trial, other, key=lambda trial: trial.rank)
        return trial

    def _is_near(self, cost: float, bound: float) -> bool:
        return cost < self._incumbent.value + 2 * (self._incumbent.value - bound)

    def _try(self, decision: Vector, source: str, eager: bool) -> Trial | None:
        """Unless it is `eager`, it gives up on a decision that is no better than the best."""
        key, best = decision[self._space.columns].round(9).tobytes(), self._trials.best
        if key in self._tried:
            return None
        self._tried.add(key)
        self._trials.source = source
        return self._trials.at(decision, math.inf if eager or best is None else best.merit(WEIGHT), WEIGHT)

    def _polished(self, trial: Trial) -> Iterator[Trial]:
        return self._as("fixed multipliers" if trial.violation else "polish", self._polish.descend(trial))

    def _as(self, source: str, steps: Iterator[Trial]) -> Iterator[Trial]:
        while True:
            self._trials.source = source
            if (trial := next(steps, None)) is None:
                return
            yield trial

    def _best(self) -> Trial | None:
        """Others may have found a better solution since."""
        best, point = self._trials.best, self._incumbent.point
        is_news = best is None or best.violation or self._incumbent.value < best.cost - 1e-9
        if point is not None and is_news and (trial := self._try(point, "polish", eager=True)):
            self._polish.settled(trial)
        return self._trials.best

    def _walks(self) -> _Steps:
        count, steps = len(self._space.columns), _STEPS
        while count:
            start, heat = self._best(), self._random.choice((0.03, 0.1, 0.3))
            self._promising = sorted(
                (t for t in self._promising if t.cost < self._incumbent.value), key=lambda t: -t.rank[1]
            )
            if self._promising and self._random.random() < 0.6:
                start, heat = self._promising.pop(), heat / 3
            if start is None:
                decision = self._space.low + self._space.span * self._random.random(count)
                self._trials.at(self._space.whole(self._space.inside(decision, np.ones(count))))
                self._clock.work += 1e-4
                yield None
                continue
            end = start
            for end in self._as("annealing", self._annealing.walk(start, self._length(steps), heat)):
                yield end
            yield from self._polished(self._trials.at(end.point) or end)
            if self._trials.best is not None and self._trials.best is not start:
                yield from self._polished(self._trials.best)
            steps = min(_LONGEST, math.ceil(1.4 * steps))

    def _length(self, steps: int) -> int:
        """A walk must cool down before long, however dear its steps are."""
        return min(steps * (len(self._space.columns) + 2), math.ceil(steps * _WALK / self._annealing.work_per_step))

    def _reassignments(self) -> _Steps:
        formulation = self._plan.formulation
        if self._plan.problem.terms is not None and can_reassign(formulation, self._space):
            yield from Reassignment(formulation, self._space, self._trials, self._random).steps(self._best)

    def _alternations(self) -> _Steps:
        """Each protected row keeps some room for its rise: more after it breaks, and less after a success."""
        padding: dict[int, float] = {}
        again, space, random = None, self._space, self._random
        while can_alternate(self._linearised) and len(space.columns):
            start = again or self._best()
            if start is None:
                self._spent["alternation"] += 0.1
                yield None
                continue
            padding = {k: rise * random.uniform(0.5, 1.2) for k, (rise, _) in start.rises.items()} | padding
            if again is None and random.random() < 0.7:
                values, ones = start.point[space.columns], np.ones(len(space.columns))
                lowered = space.low + (values - space.low) * random.random(len(values)) ** 10 ** random.uniform(-1, 0.7)
                start = self._try(space.whole(space.inside(lowered, ones)), "alternation", eager=True) or start
            decision, value = start.point, self._incumbent.value
            for decision in alternated(start, self._linearised, space, padding, random):
                yield decision
            end = self._rounded(decision, "alternation")
            if end is not None and end.cost < value and (end.rises or end.violation):
                for end in self._polished(end):  # noqa: B020
                    yield end
            is_near = end is not None and end.violation and end.cost < self._incumbent.value
            again = end if is_near and random.random() < 0.8 else None
            if end is not None and is_near:
                self._promising = [*self._promising[-3:], end]
                boldness = 0.4 if self._incumbent.value - end.cost > 0.02 * abs(end.cost) else 0.1
                for k, excess in self._trials.excesses(end).items():
                    rise = end.rises[k][0] if excess > -end.rises[k][0] / 4 else 0.0
                    padding[k] = max(padding.get(k, 0.0) + max(excess, 0), rise) * (
                        1 + boldness * random.uniform(0.3, 1)
                    )
            else:
                padding = {k: room * random.uniform(0.6, 1) for k, room in padding.items()}

    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self._plan.formulation, self._clock)

    @cached_property
    def _polish(self) -> Polish:
        return Polish(self._trials, self._space, self._linearised, self._random)


def _drain(steps: _Steps) -> None:
    for _ in steps:
        pass
