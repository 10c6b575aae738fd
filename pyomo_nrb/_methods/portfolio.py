"""Our own tree and heuristics on one task, in turns, with what other solvers find and claim."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._errors import NumericalError, UnsupportedModelError
from pyomo_nrb._methods.diagnosis import blame, unbounded_columns
from pyomo_nrb._methods.outcome import OWN_SEARCH, Outcome
from pyomo_nrb._methods.task import Task
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.status import INFEASIBLE, STOPPED, Status
from pyomo_nrb._search.assembly import Plan
from pyomo_nrb._search.heuristics.repair import Repair
from pyomo_nrb._search.heuristics.schedule import Heuristics
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.tree import Search
from pyomo_nrb._verification.check import check_point, with_true_responses

_NAMED = 5
_DIAGNOSIS_NODES = 2000
_FIRST_TURN, _LONGEST_TURN = 0.05, 1.0  # work
_PATIENCE = 0.15  # work without a gain, per root of the number of variables
_GAIN = 1e-3
_LEAST_SHARE, _MOST_SHARE = 0.1, 5.0  # of the heuristics' work, beside the tree's


class Portfolio:
    def __init__(self, task: Task) -> None:
        self.task, self.plan = task, Plan(task.scaled.problem)
        self.incumbent = task.progress.incumbent_of(self.plan.problem)
        self.status = Status.GAVE_UP
        """The tree's, or why the work stopped."""
        self.search: Search | None = None
        self._begun = False
        self._turn, self._gained = _FIRST_TURN, 0.0
        self._size = math.sqrt(self.plan.problem.width) * (1 + bool(task.scaled.problem.protected))
        self._floor = -math.inf if task.memory is None else task.memory.floor(task.scaled.problem)
        """A bound from elsewhere."""
        self._floor_prover, self._other_nodes = OWN_SEARCH, 0

    @property
    def bound(self) -> float:
        return max(self._floor, self._own_bound)

    @property
    def _own_bound(self) -> float:
        return -math.inf if self.search is None else self.search.bound

    def raise_floor(self, bound: float, prover: str, nodes: int) -> None:
        """Take another solver's bound, for as long as no solution of ours beats it."""
        self._other_nodes += nodes
        if bound > self._floor:
            self._floor, self._floor_prover = bound, prover
            self.task.progress.update(self.bound, self._other_nodes + (self.search.nodes if self.search else 0), 0)

    def _check_floor(self) -> None:
        if self._floor_prover != OWN_SEARCH and self.incumbent.beats(self._floor):
            self.task.log(f"A solution refutes the bound of solver '{self._floor_prover}', which is withdrawn.")
            self._floor, self._floor_prover = -math.inf, OWN_SEARCH

    @cached_property
    def heuristics(self) -> Heuristics:
        return Heuristics(self.plan, self.incumbent, self.task.clock, self.task.config.seed or 0)

    def begin(self, only_starts: bool = False) -> None:
        """Try the starting points and the cheapest heuristics, once. From then on they round the tree's nodes too."""
        if not self._begun:
            self._begun = True
            self.task.progress.start()
            self.guarded(lambda: self.heuristics.first(self._starts(), only_starts))

    @property
    def has_starts(self) -> bool:
        return next(self._starts(), None) is not None

    def branch(self, pause: Callable[[Search], bool]) -> None:
        if self.status is Status.GAVE_UP:
            self.task.progress.start()
            self.guarded(lambda: self._branch(pause))

    def improve(self, work: float) -> None:
        self.begin()
        self.guarded(lambda: self.heuristics.run(work, self.is_done))

    def improve_while_it_pays(self, patience: float) -> None:
        """Until that much work has gained nothing, or half of the time that is left has gone."""
        clock, value = self.task.clock, math.inf
        reserve = clock.left() / 2
        while self.status is Status.GAVE_UP and clock.left() >= reserve and not self.is_done():
            if value < math.inf and self.incumbent.value >= value - _GAIN * abs(value):
                return
            value = self.incumbent.value
            self.improve(min(patience, clock.left() / 4))
            if self.incumbent.point is None:
                return

    def advance(self, work: float) -> None:
        """The tree and the heuristics take turns, until the tree ends or that much work is done."""
        clock, end = self.task.clock, self.task.clock.work + work
        if self.status is Status.GAVE_UP:
            self.begin()
        while self.status is Status.GAVE_UP and (clock.work < end or self.search is None):
            start, gap = clock.work, self.incumbent.value - self.bound
            self.branch(partial(_has_worked, clock, min(end, start + self._turn)))
            if self.status is Status.GAVE_UP and clock.work < end:
                spent, value, left = clock.work - start, self.incumbent.value, self.incumbent.value - self.bound
                share = self._share(closed=1 - left / gap if 0 < gap < math.inf else 0.0)
                self.improve(min(share * spent, end - clock.work))
                if value - self.incumbent.value > 0.02 * left or value == math.inf:
                    self._gained = clock.work
                self._turn = min(1.5 * self._turn, _LONGEST_TURN / max(1, share))

    def _share(self, closed: float) -> float:
        """The heuristics' work beside the tree's, which has just `closed` that much of the gap. It is large while
        they gain and the tree does not."""
        work = self.task.clock.work
        stale = (work - self._gained) / max(self._gained, _PATIENCE * self._size)
        pace = closed * work / self._turn  # of the gap, if the tree went on for as long again
        return float(np.clip(_MOST_SHARE / (1 + stale) ** 2 / (1 + pace) ** 2, _LEAST_SHARE, _MOST_SHARE))

    def refutes(self, other: Outcome) -> bool:
        """Whether our solution is better than another solver says that any can be."""
        if self.incumbent.point is None or other.status is Status.UNBOUNDED:
            return False
        claimed = math.inf if other.status in INFEASIBLE else self._inward(other.bound - other.allowed_gap)
        beaten = claimed - tolerances.VERIFY * max(1, abs(self.incumbent.value))
        return self.incumbent.value < beaten and self._inward(self._true_cost(self.incumbent.point)) < beaten

    def _true_cost(self, point: Vector) -> float:
        """In the user's units. An oracle places a flat minimum only roughly, and the heuristics profit from that."""
        problem, point, tolerance = (
            self.task.reading.problem,
            self._outward_point(point),
            self.task.config.tolerance,
        )
        if any(follower.conic is not None and follower.conic.cones for follower in problem.followers):
            with suppress(NumericalError, UnsupportedModelError):
                check = check_point(problem, problem.completed(point), tolerance, Clock(), details=True)
                point = problem.completed(with_true_responses(problem, point, check, 0.0))
        return float(problem.cost @ point)

    def take(self, other: Outcome) -> None:
        """Keep another method's solution."""
        if other.point is not None and other.status is not Status.UNBOUNDED and not self.plan.problem.has_logic:
            self.incumbent.offer(self._inward_point(other.point), other.prover or other.method)

    def joined(self, other: Outcome) -> Outcome:
        """Another method's outcome, with our solution and our bound where they are better."""
        own = self.outcome()
        other = dataclasses.replace(other, nodes=other.nodes + own.nodes)
        if self.refutes(other):
            status = (
                other.status if other.status in STOPPED else own.status if own.status in STOPPED else Status.FEASIBLE
            )
            detail = f"Solver '{other.prover}' claimed a bound that this solution beats, so the claim was withdrawn."
            return dataclasses.replace(own, status=status, nodes=other.nodes, detail=detail)
        if other.status in (*INFEASIBLE, Status.UNBOUNDED):
            return other
        cost = self.task.reading.problem.cost
        # Whoever sets a margin wants that distance from a tie, which our heuristics know nothing of.
        if own.point is not None and (
            other.point is None
            or (other.margin is None and self._true_cost(self.incumbent.points[-1]) < cost @ other.point)
        ):
            status = other.status if other.status in STOPPED else Status.FEASIBLE
            spare = own.fallbacks if other.point is None else (*own.fallbacks, other.point)
            other = dataclasses.replace(other, status=status, point=own.point, fallbacks=spare)
        if own.bound > other.bound + tolerances.GAP * abs(own.bound) and own.bound < math.inf:
            other = dataclasses.replace(other, bound=own.bound, prover=own.prover)
        advice = self._unbounded() * bool(other.bound == -math.inf)
        return dataclasses.replace(other, detail=" ".join(filter(None, (other.detail, advice))))

    def outcome(self) -> Outcome:
        task, search, status, scaled = self.task, self.search, self.status, self.task.scaled
        task.progress.flush()
        self._check_floor()
        if status in (Status.GAVE_UP, Status.NONE_FOUND) or (
            status is Status.NUMERICAL_ERROR and not scaled.problem.is_linear
        ):
            status = Status.FEASIBLE if self.incumbent.points else status
        rows, each_alone = self._diagnosis(search) if search and status is Status.NOT_ROBUST else ((), False)
        points = [self._outward_point(point) for point in self.incumbent.points]
        return Outcome(
            status,
            point=points[-1] if points else None,
            fallbacks=tuple(points[:-1]),
            bound=self.bound * abs(scaled.problem.objective_scale) + self._offset,
            nodes=self._other_nodes + (0 if search is None else search.nodes),
            rows=rows,
            each_alone=each_alone,
            detail=self._detail(status),
            method="branch",
            prover=self._floor_prover if self._floor > self._own_bound else (search and search.prover) or OWN_SEARCH,
        )

    def _detail(self, status: Status) -> str:
        failure = self.search.failure if self.search is not None and self.status is Status.NUMERICAL_ERROR else ""
        return self._unbounded() * (status is not Status.UNBOUNDED) or failure

    def _unbounded(self) -> str:
        columns = unbounded_columns(self.search) if self.search is not None and self.bound == -math.inf else []
        names = ", ".join(f"'{self.plan.problem.names[column]}'" for column in columns[:_NAMED])
        return names and f"There is no bound on the optimum: bound {names}{' and others' * (len(columns) > _NAMED)}."

    @cached_property
    def _offset(self) -> float:
        return float(self.task.reading.problem.cost @ self.task.scaled.column_origin)

    def _inward_point(self, point: Vector) -> Vector:
        return self.plan.reduction.inward(self.task.scaled.inward(point))

    def _outward_point(self, point: Vector) -> Vector:
        return self.task.scaled.outward(self.plan.reduction.outward(point))

    def _inward(self, bound: float) -> float:
        return (bound - self._offset) / abs(self.task.scaled.problem.objective_scale)

    def is_done(self) -> bool:
        value, problem = self.incumbent.value, self.plan.problem
        allowed = (
            self.task.config.rel_gap * abs(problem.objective(value) / problem.objective_scale)
            if value < math.inf
            else 0
        )
        return value < math.inf and value - self.bound <= allowed + tolerances.GAP * max(1, abs(value))

    def _starts(self) -> Iterator[tuple[Vector, str]]:
        task, problem = self.task, self.task.reading.problem
        earlier = [(values, "earlier solution") for values in (task.memory.solutions if task.memory else ())]
        given = (
            [([variable.value for variable in task.reading.variables], "warm start")] if task.config.warmstart else []
        )
        for values, source in (*given, *earlier):
            point = np.clip(0, problem.lower, problem.upper)[: problem.width]
            known = np.array(values, dtype=float)
            point[: len(known)] = np.where(np.isfinite(known), known, point[: len(known)])
            yield self._inward_point(point), source

    def guarded(self, work: Callable[[], None]) -> None:
        """Do it unless it is time to stop, and note if that time comes."""
        if self.status in STOPPED:
            return
        try:
            with suppress(NumericalError):  # from a heuristic, on which no proof rests
                work()
        except OutOfTime:
            self.status = Status.TIME_LIMIT
        except KeyboardInterrupt:
            self.status = Status.INTERRUPTED

    def _branch(self, pause: Callable[[Search], bool]) -> None:
        task, memory = self.task, self.task.memory
        if self.search is None:
            self.search = self._new_search()
        self._check_floor()
        search = self.search
        search.rel_gap, search.floor = task.config.rel_gap, self._floor
        search.heuristics = [
            *([self._repair] if self.plan.problem.is_linear else ()),
            *([self.heuristics.at_node] if self._begun else ()),
        ]
        self.status = search.run(
            pause, lambda _: task.progress.update(self.bound, self._other_nodes + search.nodes, search.open_nodes)
        )
        task.progress.update(self.bound, self._other_nodes + search.nodes, search.open_nodes)
        if memory is not None and self.status is Status.OPTIMAL and search.resumable and not search.failure:
            memory.search, memory.scaled = search, task.scaled

    @cached_property
    def _repair(self) -> Repair:
        assert self.search is not None
        return Repair(self.search)

    def _new_search(self) -> Search:
        """The last one, if it was over the same arrays."""
        memory, scaled = self.task.memory, self.task.scaled
        if memory is None or not scaled.problem.is_linear:
            return self.plan.search(self.incumbent, self.task.clock)
        search, last, memory.search = memory.search, memory.scaled, None
        if search is not None and last is not None and last.units is scaled.units:
            search.resume(scaled.problem, self.incumbent, self.task.clock)
            return search
        return self.plan.search(self.incumbent, self.task.clock, resumable=True)

    def _diagnosis(self, search: Search) -> tuple[tuple[int, ...], bool]:
        problem = self.task.scaled.problem
        budget = _DIAGNOSIS_NODES + 5 * search.nodes  # an explanation must not cost far more than the proof

        def infeasible(rows: Collection[int]) -> bool:
            nonlocal budget
            protected = tuple(p for p in problem.protected if p.row in rows)
            part = dataclasses.replace(problem, cost=np.zeros(problem.width), protected=protected)
            plan = Plan(part)
            trial = plan.search(Incumbent(plan.problem), self.task.clock)
            status = trial.run(lambda s: s.nodes >= budget)
            budget = 0 if status is Status.INTERRUPTED else budget - trial.nodes
            return status is Status.NOT_ROBUST

        return blame((problem.protected[k].row for k in search.context.threatened), infeasible)


def _has_worked(clock: Clock, until: float, search: Search) -> bool:
    return clock.work >= until and search.nodes > 0
