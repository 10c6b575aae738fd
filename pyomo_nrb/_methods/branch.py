"""`method="branch"`: our own tree and heuristics alone."""

from __future__ import annotations

import math

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._methods.task import Task
from pyomo_nrb._problem.status import Status

HEAD_START = 1000
"""The nodes that a linear problem's tree gets before any heuristic. Most need no more, and end sooner than those."""
_HEAD_WORK, _LONG_HEAD_WORK = 1.0, 5.0


def solve(task: Task) -> Outcome:
    portfolio = Portfolio(task)
    if portfolio.plan.obstacles:
        raise UnsupportedModelError(
            f'method="branch" cannot take this model, since {portfolio.plan.obstacles[0]}. Use method="auto".'
        )
    start(portfolio)
    portfolio.advance(math.inf)
    return portfolio.outcome()


def start(portfolio: Portfolio) -> None:
    clock = portfolio.task.clock
    if not portfolio.plan.is_plain or portfolio.has_starts:
        portfolio.begin()
    elif portfolio.plan.formulation.responses:  # its handler rounds nodes itself
        portfolio.branch(lambda _: clock.work > _HEAD_WORK)
        if portfolio.status is Status.GAVE_UP and portfolio.incumbent.point is None:
            portfolio.begin()
        portfolio.branch(lambda _: clock.work > _LONG_HEAD_WORK)
    else:
        portfolio.branch(lambda s: s.nodes >= HEAD_START or (clock.work > _HEAD_WORK and s.value == math.inf))
