"""Take no other solver's word: look for a solution that beats what it calls optimal, or impossible."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from pyomo_nrb._methods.outcome import OWN_SEARCH, Outcome
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._methods.task import Task, perform
from pyomo_nrb._problem.status import INFEASIBLE, Status
from pyomo_nrb._solver.verdict import Verdict, judge

_LEAST_WORK, _SHARE, _MOST_WORK = 0.01, 0.1, 2.0  # the share is of the solver's own seconds


def challenged(method: Callable[[Task], Outcome], task: Task) -> Verdict:
    """The method's verified answer."""
    if task.config.method in ("auto", "branch"):  # these have tried the warm start themselves
        outcome = perform(method, task)
    else:
        outcome = perform(lambda task: _after_warm_start(method, task), task)
    verdict = judge(task, outcome)
    if outcome.prover in ("", OWN_SEARCH) or verdict.outcome.status not in (Status.OPTIMAL, *INFEASIBLE):
        return verdict
    portfolio = Portfolio(task)
    work = min(_LEAST_WORK + _SHARE * (outcome.solver_time or 0), _MOST_WORK)

    def attack(task: Task) -> Outcome:
        portfolio.take(outcome)
        portfolio.improve(work)
        return portfolio.outcome()

    own = perform(attack, task)
    if not portfolio.refutes(outcome) or judge(task, dataclasses.replace(own, fallbacks=())).values is None:
        return verdict
    task.log(f"A verified solution refutes solver '{outcome.prover}', so our own search takes over.")

    def take_over(task: Task) -> Outcome:
        portfolio.advance(_MOST_WORK if portfolio.plan.obstacles else math.inf)
        return portfolio.joined(outcome)

    return judge(task, perform(take_over, task))


def _after_warm_start(method: Callable[[Task], Outcome], task: Task) -> Outcome:
    if not task.config.warmstart:
        return method(task)
    portfolio = Portfolio(task)
    portfolio.begin(only_starts=True)
    outcome = perform(method, task)
    return outcome if portfolio.refutes(outcome) and outcome.status in INFEASIBLE else portfolio.joined(outcome)
