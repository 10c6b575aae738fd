"""The single-vertex heuristic (the paper's Algorithm 2).

Each broken row gets one term of its disjunction: the dual vertex that is optimal at the current point. That
is enough for robustness but not needed for it, so only the first, optimistic solve gives a bound. A convex adversary's
optimal multipliers serve in the same way.
"""

from __future__ import annotations

import random

from pyomo_nrb._backends.external import Ending
from pyomo_nrb._checking.arrays import conic_of, numbers
from pyomo_nrb._engines.conic import solve_conic
from pyomo_nrb._engines.level_sets import repaired
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation.rescaling import in_good_units
from pyomo_nrb._methods.reformulation.run import STOPS, Run
from pyomo_nrb._methods.reformulation.single_level import SingleLevel
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.convex.function import is_number
from pyomo_nrb._oracles.adversaries import Adversaries
from pyomo_nrb._oracles.linear_moves import Responses
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._problem.status import Status
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT
from pyomo_nrb._transformations.bilinear import Bilinear
from pyomo_nrb._transformations.robustness import new_safeguard


def solve(task: Task) -> Outcome:
    return in_good_units(task, lambda task: _Heuristic(task, AdversaryKKT).outcome())


class _Heuristic(Run):
    def is_relaxation(self, handled: int) -> bool:
        return not handled

    def iterate(self, single: SingleLevel) -> Status:
        task, problem, units = self.task, self.task.scaled.problem, self.task.scaled.units
        adversaries = Adversaries(problem, [Responses(problem, f, task.clock) for f in problem.followers])
        pending = list(range(len(problem.protected)))
        shuffler = None if task.config.seed is None else random.Random(task.config.seed)
        while True:
            handled = len(problem.protected) - len(pending)
            iterate = self.solve(single, handled)
            if iterate.ending is Ending.INFEASIBLE:
                return Status.NONE_FOUND if handled or self.margin else Status.BILEVEL_INFEASIBLE
            if not handled and self.margin is None:
                self.bound = iterate.bound
            if iterate.ending in STOPS:
                return STOPS[iterate.ending]
            if iterate.robust:
                return Status.FEASIBLE
            if self.margin is None and single.leans_on_margin():
                self.margin = single.keep_margin()
                continue
            if shuffler:
                shuffler.shuffle(pending)
            broken = iterate.broken()
            batch = [k for k in pending if problem.protected[k] in broken][: task.config.batch_size]
            if iterate.point is None or not batch:
                if iterate.ending is Ending.OPTIMAL and single.tighten():
                    continue
                return Status.NONE_FOUND if iterate.ending is Ending.UNBOUNDED else self.failure(iterate)
            quantities = problem.quantities(task.scaled.inward(iterate.point))
            for k in batch:
                pending.remove(k)
                if any(j in task.reading.programs for j in problem.protected[k].followers):
                    if not self._fix_multipliers(single, problem.protected[k]):
                        return Status.NONE_FOUND
                    continue
                threat = adversaries.threat(k, quantities)
                if threat.cut is None:
                    return Status.NONE_FOUND
                unit = units[problem.width + problem.protected[k].row]
                normal = threat.cut.normal(problem.width) * unit / task.scaled.column_units
                single.restrict(normal, threat.cut.limit * unit + float(normal @ task.scaled.column_origin))

    def _fix_multipliers(self, single: SingleLevel, protected: Protected) -> bool:
        """Write each certificate with the factors of its products at their current optimal values."""
        workspace = single.workspace
        for j in protected.followers:
            safeguard = new_safeguard(workspace, protected, j)
            assert safeguard is not None
            if j not in workspace.reading.programs:
                AdversaryKKT(workspace, j).write(safeguard)
                continue
            certificate = Bilinear(workspace, j)
            adversary = certificate.adversary(safeguard, conic=True)
            form = adversary.as_form()
            if not all(line.is_affine for line in form.lines):
                raise UnsupportedModelError(
                    f"method=\"heuristic\" needs a conic dual, which follower '{certificate.follower.name}' lacks as "
                    'its convexity is assumed. Use method="auto" or "local".'
                )
            solution = solve_conic(
                repaired(conic_of(form).around(numbers([*form.variables, *form.definitions]))), self.task.clock
            )
            if solution.status is not LPStatus.OPTIMAL:
                return False
            constant = form.has_numeric_rows and form.cost.has_numeric_slopes
            lines = zip(form.lines, solution.multipliers.tolist(), strict=True)
            fixed = {
                i: multiplier
                for i, (line, multiplier) in enumerate(lines)
                if constant or not (line.has_numeric_slopes and is_number(line.constant))
            }
            certificate.write_conic(safeguard, adversary, fixed, None)
        return True
