"""The methods that hand a reformulation to an external solver, with all protected rows at once or lazily."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection

from pyomo_nrb._methods.branch import method as branch
from pyomo_nrb._methods.diagnosis import blame
from pyomo_nrb._methods.external import Ending
from pyomo_nrb._methods.outcome import Outcome, Status
from pyomo_nrb._methods.single_level import Iterate, SingleLevel, choose
from pyomo_nrb._methods.task import Task
from pyomo_nrb._numerics.clock import OutOfTime
from pyomo_nrb._transformations.bilinear import Bilinear
from pyomo_nrb._transformations.robustness import Formulation

_STOPS = {Ending.TIME_LIMIT: Status.TIME_LIMIT, Ending.INTERRUPTED: Status.INTERRUPTED}


def solve(task: Task, kind: type[Formulation], lazily: bool) -> Outcome:
    outcome = _Run(task, kind).outcome(lazily)
    if outcome.status is not Status.UNBOUNDED:
        return outcome
    # An external solver gives no ray that could be checked. Region branching does.
    if branch.obstacle(task.reading) is None:
        task.log("The reformulation looks unbounded; settling that by region branching.")
        return branch.solve(task)
    status = Status.NUMERICAL_ERROR if outcome.point is None else Status.FEASIBLE
    return dataclasses.replace(outcome, status=status, detail="The problem appears to be unbounded.")


class _Run:
    def __init__(self, task: Task, kind: type[Formulation]) -> None:
        self.task, self.kind = task, kind
        self.solver, self.encoding = choose(task, bilinear=kind is Bilinear)
        self.single: SingleLevel | None = None
        self.iterate: Iterate | None = None
        self.bound = -math.inf
        self.rows: tuple[int, ...] = ()
        self.each_alone = False
        self.detail = ""

    def outcome(self, lazily: bool) -> Outcome:
        self.task.log(f"{self.kind.name} on {self.solver.name}, encoding {self.encoding}")
        try:
            status = self._iterate(lazily)
        except OutOfTime:
            status = Status.TIME_LIMIT
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        best = self.iterate if self.iterate is not None and self.iterate.robust else None
        return Outcome(
            status,
            point=None if best is None else best.point,
            booleans=() if best is None else best.booleans,
            bound=self.bound,
            nodes=0 if self.single is None else self.single.nodes,
            rows=self.rows,
            each_alone=self.each_alone,
            solver_time=self.solver.seconds,
            detail=self.detail,
        )

    def _iterate(self, lazily: bool) -> Status:
        problem = self.task.reading.problem
        single = self.single = self._optimistic()
        single.protect(() if lazily else problem.protected)
        seen_feasible = False
        while True:
            iterate = self.iterate = single.solve()
            pending = [row for row in problem.protected if row not in single.protected]
            broken = iterate.broken()
            self.task.log(
                f"{self.task.clock.elapsed():8.1f} s: {len(single.protected)} of {len(problem.protected)} rows "
                f"protected, {iterate.description}, bound {problem.objective(iterate.bound):.8g}, {len(broken)} broken"
            )
            if iterate.ending is Ending.INFEASIBLE:
                return self._explain(single, seen_feasible)
            if iterate.ending is Ending.UNBOUNDED:
                if not pending:
                    return Status.UNBOUNDED
                single.protect(pending)  # an unbounded relaxation proves nothing
                continue
            self.bound = max(self.bound, iterate.bound)
            if iterate.ending in _STOPS:
                return _STOPS[iterate.ending]
            if iterate.robust:
                return Status.OPTIMAL if iterate.ending is Ending.OPTIMAL else Status.FEASIBLE
            batch = [row for row in broken if row in pending]
            if iterate.ending is not Ending.OPTIMAL or not batch:
                self.detail = f"Solver '{self.solver.name}' says '{iterate.description}', but no point verifies."
                return Status.NUMERICAL_ERROR
            seen_feasible |= iterate.check is not None and iterate.check.bilevel_feasible
            single.protect(batch)

    def _explain(self, single: SingleLevel, seen_feasible: bool) -> Status:
        if not single.protected:
            return Status.BILEVEL_INFEASIBLE
        if not seen_feasible:
            ending = self._optimistic().feasibility()
            if ending is Ending.INFEASIBLE:
                return Status.BILEVEL_INFEASIBLE
            if ending is not Ending.OPTIMAL:
                return _STOPS.get(ending, Status.NUMERICAL_ERROR)

        def infeasible(rows: Collection[int]) -> bool:
            try:
                trial = self._optimistic()
                trial.protect(row for row in single.protected if row.row in rows)
                return trial.feasibility() is Ending.INFEASIBLE
            except OutOfTime:
                return False

        self.rows, self.each_alone = blame((row.row for row in single.protected), infeasible)
        return Status.NOT_ROBUST

    def _optimistic(self) -> SingleLevel:
        return SingleLevel(self.task, self.kind, self.solver, self.encoding)
