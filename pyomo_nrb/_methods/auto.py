"""`method="auto"`: region branching where it applies, in turns with adversary KKT where that may be faster, and
cuts or certificates for followers that are not linear."""

from __future__ import annotations

import dataclasses
import math

from pyomo_nrb._methods import branch, responses
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation import expansion
from pyomo_nrb._methods.task import Task
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.status import Status
from pyomo_nrb._problem.tolerances import VERIFY
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT

# Turns are counted in nodes, so that the answer does not depend on the machine's speed.
_FIRST_TURN = 1000
_GROWTH = 4
_SCIP_NODES = 3  # take about as long as one of ours
_SMALL = 50  # variables and rows of all followers
_INTEGER_SHARE = 1 / 6  # branchings on integers per node; each makes two


def solve(task: Task) -> Outcome:
    if task.reading.programs:
        return dataclasses.replace(responses.solve(task), method="responses")
    if branch.obstacle(task.reading) or branch.has_external_options(task.config):
        return _adversary_kkt(task)
    return _in_turns(task)


def _in_turns(task: Task) -> Outcome:
    """SCIP's cuts and conflicts often settle a small or integer problem on which branching stalls, but not always."""
    problem, branching = task.reading.problem, branch.Branching(task)
    small = sum(len(follower.columns) + len(follower.rows) for follower in problem.followers) <= _SMALL
    nodes, rival_nodes, rival_bound, trusted = _FIRST_TURN, 0, -math.inf, True
    while (outcome := branching.run(nodes)).status is Status.GAVE_UP:
        if trusted and (small or branching.search.integer_branchings > _INTEGER_SHARE * outcome.nodes):
            task.log(f"Adversary KKT takes a turn of {_SCIP_NODES * nodes} nodes.")
            rival = _adversary_kkt(dataclasses.replace(task, node_limit=_SCIP_NODES * nodes, memory=None))
            rival_nodes += rival.nodes
            if rival.point is not None and rival.status is not Status.UNBOUNDED:
                branching.offer(rival.point)
            if rival.status is Status.INTERRUPTED:
                outcome = dataclasses.replace(branching.run(0), status=Status.INTERRUPTED)
                break
            if _settles(rival, outcome.point, problem.cost):
                bound = max(outcome.bound, rival.bound)
                return dataclasses.replace(rival, nodes=outcome.nodes + rival_nodes, bound=bound)
            trusted = rival.status is Status.TIME_LIMIT
            rival_bound = max(rival_bound, rival.bound) if trusted else -math.inf
        nodes *= _GROWTH
    if outcome.point is None or rival_bound < problem.cost @ outcome.point:  # else the solution refutes that bound
        outcome = dataclasses.replace(outcome, bound=max(outcome.bound, rival_bound))
    return dataclasses.replace(outcome, nodes=outcome.nodes + rival_nodes)


def _settles(rival: Outcome, known: Vector | None, cost: Vector) -> bool:
    """A proof that misses a known solution is worthless."""
    if rival.status in (Status.NOT_ROBUST, Status.BILEVEL_INFEASIBLE):
        return known is None
    if rival.status in (Status.FEASIBLE, Status.OPTIMAL) and rival.point is not None and not rival.detail:
        return known is None or bool(cost @ rival.point <= cost @ known + VERIFY * abs(cost @ known))
    return rival.status is Status.UNBOUNDED


def _adversary_kkt(task: Task) -> Outcome:
    return dataclasses.replace(expansion.solve(task, AdversaryKKT, lazily=True), method="adversary_kkt")
