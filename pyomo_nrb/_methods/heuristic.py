"""The single-vertex heuristic (the paper's Algorithm 2).

Each broken row gets one term of its disjunction: the dual vertex that is optimal at the current point. That
is enough for robustness but not needed for it, so only the first, optimistic solve gives a bound.
"""

from __future__ import annotations

import random

from pyomo_nrb._methods.branch.robustness import Adversaries
from pyomo_nrb._methods.external import Ending
from pyomo_nrb._methods.outcome import Outcome, Status
from pyomo_nrb._methods.reformulation import STOPS, Run
from pyomo_nrb._methods.single_level import SingleLevel
from pyomo_nrb._methods.task import Task
from pyomo_nrb._numerics.responses import Responses
from pyomo_nrb._transformations.disjunctive import Disjunctive


def solve(task: Task) -> Outcome:
    return _Heuristic(task, Disjunctive).outcome()


class _Heuristic(Run):
    def iterate(self, single: SingleLevel) -> Status:
        task, problem, units = self.task, self.task.scaled.problem, self.task.scaled.units
        adversaries = Adversaries(problem, [Responses(problem, f, task.clock) for f in problem.followers])
        pending = list(range(len(problem.protected)))
        shuffler = None if task.config.seed is None else random.Random(task.config.seed)
        while True:
            handled = len(problem.protected) - len(pending)
            iterate = self.solve(single, handled)
            if iterate.ending is Ending.INFEASIBLE:
                return Status.NONE_FOUND if handled else Status.BILEVEL_INFEASIBLE
            if not handled:
                self.bound = iterate.bound
            if iterate.ending in STOPS:
                return STOPS[iterate.ending]
            if iterate.robust:
                return Status.FEASIBLE
            if shuffler:
                shuffler.shuffle(pending)
            broken = iterate.broken()
            batch = [k for k in pending if problem.protected[k] in broken][: task.config.batch_size]
            if iterate.point is None or not batch:
                return Status.NONE_FOUND if iterate.ending is Ending.UNBOUNDED else self.failure(iterate)
            quantities = problem.quantities(task.scaled.inward(iterate.point))
            for k in batch:
                threat = adversaries.threat([k], quantities, even_if_safe=True)
                if threat is None or threat.cut is None:
                    return Status.NONE_FOUND
                unit = units[problem.width + problem.protected[k].row]
                normal = threat.cut.normal * unit / task.scaled.column_units
                single.restrict(normal, threat.cut.limit * unit + float(normal @ task.scaled.column_origin))
                pending.remove(k)
