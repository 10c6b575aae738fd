"""The exact reformulation methods: protect every row at once, or lazily (the paper's Algorithm 1)."""

from __future__ import annotations

from collections.abc import Collection

from pyomo_nrb._methods.diagnosis import blame
from pyomo_nrb._methods.external import Ending
from pyomo_nrb._methods.outcome import Outcome, Status
from pyomo_nrb._methods.reformulation import STOPS, Run
from pyomo_nrb._methods.single_level import SingleLevel
from pyomo_nrb._methods.task import Task
from pyomo_nrb._numerics.clock import OutOfTime
from pyomo_nrb._transformations.robustness import Formulation


def solve(task: Task, kind: type[Formulation], lazily: bool) -> Outcome:
    return _Expansion(task, kind, lazily).outcome()


class _Expansion(Run):
    def __init__(self, task: Task, kind: type[Formulation], lazily: bool) -> None:
        super().__init__(task, kind)
        self._lazily = lazily

    def iterate(self, single: SingleLevel) -> Status:
        rows, batch_size = self.task.reading.problem.protected, self.task.config.batch_size
        single.protect(() if self._lazily else rows)
        seen_feasible = False
        while True:
            iterate = self.solve(single, len(single.protected))
            pending = [row for row in rows if row not in single.protected]
            broken = [row for row in iterate.broken() if row in pending]
            if iterate.ending is Ending.INFEASIBLE:
                return self._explain(single, seen_feasible)
            if iterate.ending is Ending.UNBOUNDED:
                if not pending:
                    return Status.UNBOUNDED
                single.protect((broken or pending)[:batch_size])  # an unbounded relaxation proves nothing
                continue
            self.bound = max(self.bound, iterate.bound)
            if iterate.ending in STOPS:
                return STOPS[iterate.ending]
            if iterate.robust:
                return Status.FEASIBLE  # optimal if it meets the bound, which the solver decides
            if iterate.ending is not Ending.OPTIMAL or not broken:
                return self.failure(iterate)
            seen_feasible |= iterate.check is not None and iterate.check.bilevel_feasible
            single.protect(broken[:batch_size])

    def _explain(self, single: SingleLevel, seen_feasible: bool) -> Status:
        if not single.protected:
            return Status.BILEVEL_INFEASIBLE
        status = Status.NOT_ROBUST if seen_feasible else self.infeasibility(self.optimistic())

        def infeasible(rows: Collection[int]) -> bool:
            try:
                trial = self.optimistic()
                trial.protect(row for row in single.protected if row.row in rows)
                return trial.feasibility() is Ending.INFEASIBLE
            except OutOfTime:
                return False

        if status is Status.NOT_ROBUST:
            self.rows, self.each_alone = blame((row.row for row in single.protected), infeasible)
        return status
