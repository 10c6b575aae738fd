"""`method="auto"`: region branching where it applies and copes, adversary KKT for other linear followers,
and cuts or certificates for the rest."""

from __future__ import annotations

import dataclasses

from pyomo_nrb._methods import expansion
from pyomo_nrb._methods.branch import method as branch
from pyomo_nrb._methods.generation import method as generation
from pyomo_nrb._methods.outcome import Outcome, Status
from pyomo_nrb._methods.task import Task
from pyomo_nrb._numerics.tolerances import VERIFY
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT

_INTEGER_BRANCHINGS = 1000  # plain branching has no cuts, so past this a MILP solver is the better bet


def solve(task: Task) -> Outcome:
    if task.reading.programs:
        return dataclasses.replace(generation.solve(task), method="responses")
    if branch.obstacle(task.reading) or branch.has_external_options(task.config):
        return _adversary_kkt(task)
    first = branch.solve(task, _INTEGER_BRANCHINGS)
    if first.status is not Status.GAVE_UP:
        return dataclasses.replace(first, method="branch")
    task.log("Much of the work is branching on integers; handing over to adversary KKT.")
    second = _adversary_kkt(task)
    second = dataclasses.replace(second, nodes=first.nodes + second.nodes, bound=max(first.bound, second.bound))
    cost = task.reading.problem.cost
    if first.point is None or second.status is Status.UNBOUNDED:
        return second
    if second.point is not None and cost @ second.point <= cost @ first.point + VERIFY * abs(cost @ first.point):
        return second
    if second.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        return dataclasses.replace(second, point=first.point)
    # The solver has finished without matching a known solution, so its proof is worthless.
    return dataclasses.replace(first, status=Status.FEASIBLE, method="branch")


def _adversary_kkt(task: Task) -> Outcome:
    return dataclasses.replace(expansion.solve(task, AdversaryKKT, lazily=True), method="adversary_kkt")
