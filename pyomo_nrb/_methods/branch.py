"""`method="branch"`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._methods.diagnosis import blame
from pyomo_nrb._methods.outcome import Outcome, shown_gap
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.tree import Search

_LOG_SECONDS = 2.0
_DIAGNOSIS_NODES = 2000


def obstacle(reading: Reading) -> str | None:
    """Why region branching cannot take the model, if it cannot."""
    if reading.programs:
        return f"follower '{next(iter(reading.programs.values())).name}' is not a plain linear program"
    if reading.terms:
        return f"'{reading.terms[0][1].name}' is nonlinear"
    if reading.logic:
        return f"'{reading.logic[0].name}' is a {reading.logic[0].ctype.__name__}"
    return None


def has_external_options(config: Any) -> bool:
    """Whether the user asks for something that only a reformulation has."""
    chosen = config.solver is not None or config.encoding is not None or len(config.solver_options) > 0
    return chosen or config.strong_duality or not config.primal_rows


def solve(task: Task) -> Outcome:
    reason = obstacle(task.reading)
    if reason is not None:
        raise UnsupportedModelError(f'method="branch" takes linear models alone, but {reason}. Use method="auto".')
    return Branching(task).run()


class Branching:
    """A search that can pause, in the task's own units."""

    def __init__(self, task: Task) -> None:
        self._task, self.search = task, _search(task)
        self.search.rel_gap = task.config.rel_gap
        self._progress = _progress(task)

    def run(self, nodes: float = math.inf) -> Outcome:
        """Go on until the search has that many nodes in all."""
        task, search = self._task, self.search
        status = search.run(lambda s: s.nodes >= nodes, self._progress)
        if task.memory is not None and status is Status.OPTIMAL and search.resumable and not search.failure:
            task.memory.search, task.memory.scaled = search, task.scaled
        rows, each_alone = _diagnose(task, search) if status is Status.NOT_ROBUST else ((), False)
        return Outcome(
            status,
            point=None if search.incumbent is None else task.scaled.outward(search.incumbent),
            bound=search.bound * abs(task.scaled.problem.objective_scale)
            + float(task.reading.problem.cost @ task.scaled.column_origin),
            nodes=search.nodes,
            rows=rows,
            each_alone=each_alone,
            detail=search.failure if status is Status.NUMERICAL_ERROR else "",
            method="branch",
        )

    def offer(self, point: Vector) -> None:
        """A robust solution that another method found."""
        scaled = self._task.scaled.inward(point)
        self.search.offer(scaled, float(self.search.problem.cost @ scaled))


def _search(task: Task) -> Search:
    """The last one, if it was over the same arrays."""
    memory, scaled = task.memory, task.scaled
    if memory is None:
        return Search(scaled.problem, task.clock)
    search: Search | None = memory.search
    last, memory.search = memory.scaled, None
    if search is not None and last is not None and last.units is scaled.units:
        search.resume(scaled.problem, task.clock)
        return search
    return Search(scaled.problem, task.clock, resumable=True)


def _diagnose(task: Task, search: Search) -> tuple[tuple[int, ...], bool]:
    problem = task.scaled.problem
    budget = _DIAGNOSIS_NODES + 5 * search.nodes  # an explanation must not cost far more than the proof

    def infeasible(rows: Collection[int]) -> bool:
        nonlocal budget
        protected = tuple(p for p in problem.protected if p.row in rows)
        trial = Search(dataclasses.replace(problem, cost=np.zeros(problem.width), protected=protected), task.clock)
        status = trial.run(lambda s: s.nodes >= budget)
        budget = 0 if status is Status.INTERRUPTED else budget - trial.nodes
        return status is Status.NOT_ROBUST

    return blame((problem.protected[k].row for k in search.threatened), infeasible)


def _progress(task: Task) -> Callable[[Search], None]:
    due, value = 0.0, math.inf
    task.log(f"{'seconds':>8} {'nodes':>9} {'open':>9} {'incumbent':>15} {'bound':>15} {'gap':>8}")

    def report(search: Search) -> None:
        nonlocal due, value
        now = task.clock.elapsed()
        if now < due and search.value == value:
            return
        due, value = now + _LOG_SECONDS, search.value
        incumbent, bound = search.problem.objective(value), search.problem.objective(search.bound)
        known = math.isfinite(incumbent)
        shown = f"{incumbent:.8g}" if known else "-"
        gap = shown_gap(incumbent if known else None, bound)
        task.log(f"{now:8.1f} {search.nodes:9d} {search.open_nodes:9d} {shown:>15} {bound:15.8g} {gap:>8}")

    return report
