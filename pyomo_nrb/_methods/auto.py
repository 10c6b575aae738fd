"""`method="auto"`: heuristics and our own tree, with other solvers wherever they may do better.

Turns are counted in work and in nodes, so that without a time limit the answer does not depend on the machine's speed.
"""

from __future__ import annotations

import dataclasses
import math

from pyomo_nrb._errors import UnsupportedModelError, VertexLimitError
from pyomo_nrb._methods import adversary_kkt, branch, nonconvex, paths, responses
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._methods.task import Task, has_external_options, perform
from pyomo_nrb._presolve.cells import conic_members
from pyomo_nrb._presolve.curvature import definite
from pyomo_nrb._problem.status import INFEASIBLE, STOPPED, Status
from pyomo_nrb._search.handlers.integrality import Integrality

_FIRST_TURN, _GROWTH = 1.0, 4  # work
_CONVEX_HEAD_START = 12.0
_SCIP_NODES = 3000  # take about as long as a unit of work
_SMALL = 50  # variables and rows of all followers
_INTEGER_SHARE = 1 / 6  # branchings on integers per node; each makes two
_PRELUDE = 0.02  # work per decision, before a model goes to another solver for good
_SHORT_TURN, _SHRINKS, _CLOSE = 0.1, 0.6, 1e-4  # work; the share of a gap that two turns may leave; a gap
_LONGEST_PRELUDE, _OTHERS_SHARE = 2.0, 0.75


def solve(task: Task) -> Outcome:
    if nonconvex.is_needed(task.reading):
        return nonconvex.solve(task)
    portfolio, problem = Portfolio(task), task.scaled.problem
    # SCIP is the better solver of a nonlinear leader above linear followers.
    curved_leader = problem.terms is not None and all(follower.linear for follower in problem.followers)
    if portfolio.plan.obstacles or curved_leader or has_external_options(task.config):
        return _by_another_solver(portfolio)
    branch.start(portfolio)
    if paths.accepts(portfolio):
        paths.take_turns(portfolio)
    work, best = _FIRST_TURN, None
    if not problem.is_linear:
        portfolio.advance(_CONVEX_HEAD_START if _is_strictly_convex(portfolio) else work)
    trusted = True
    while portfolio.status is Status.GAVE_UP:
        if trusted and _suits_scip(portfolio):
            nodes = int(_SCIP_NODES * work)
            task.log(f"A reformulation takes a turn of {nodes} nodes.")
            rival = _reformulated(dataclasses.replace(task, node_limit=nodes, memory=None), optional=True)
            portfolio.take(rival)
            best = dataclasses.replace(rival, nodes=rival.nodes + (best.nodes if best else 0))
            if rival.status is Status.INTERRUPTED or (_settles(rival) and not portfolio.refutes(rival)):
                return portfolio.joined(best)
            trusted = rival.status is Status.TIME_LIMIT and not portfolio.refutes(rival)
        work *= _GROWTH
        portfolio.advance(work)
    if (
        portfolio.status in (Status.NUMERICAL_ERROR, Status.NONE_FOUND)
        and not problem.is_linear
        and not portfolio.is_done()
    ):
        task.log("The tree cannot settle every node, so a reformulation takes over.")
        return _by_another_solver(portfolio, optional=True)
    own = portfolio.outcome()
    if best is not None and trusted and own.status in STOPPED and not portfolio.refutes(best):
        return portfolio.joined(dataclasses.replace(best, status=own.status, method=own.method))
    return dataclasses.replace(own, nodes=own.nodes + (best.nodes if best else 0))


def _is_small(portfolio: Portfolio) -> bool:
    return sum(len(follower.columns) + len(follower.rows) for follower in portfolio.plan.problem.followers) <= _SMALL


def _is_strictly_convex(portfolio: Portfolio) -> bool:
    """Whether all followers are, and their constraints are linear. SCIP is then seldom the quicker."""
    problem = portfolio.plan.problem
    return all(follower.weighted or definite(problem, follower) for follower in problem.followers)


def _suits_scip(portfolio: Portfolio) -> bool:
    """Its cuts and conflicts often settle a small or integer problem on which branching stalls, but not always."""
    problem, search = portfolio.plan.problem, portfolio.search
    if any(problem.step[follower.columns].any() for follower in problem.followers):
        return False
    integers = search and search.handler(Integrality)
    return _is_small(portfolio) or bool(search and integers and integers.branchings > _INTEGER_SHARE * search.nodes)


def _settles(rival: Outcome) -> bool:
    solved = rival.status in (Status.FEASIBLE, Status.OPTIMAL) and rival.point is not None and not rival.detail
    return solved or rival.status in (*INFEASIBLE, Status.UNBOUNDED)


def _by_another_solver(portfolio: Portfolio, optional: bool = False) -> Outcome:
    """Our own solution and bound come first, since a reformulation of a large model may never give any."""
    task, clock = portfolio.task, portfolio.task.clock
    work = _PRELUDE if _is_small(portfolio) else min(_PRELUDE * portfolio.plan.problem.width, _LONGEST_PRELUDE)
    end = clock.work + min(work, clock.left() / 4)
    portfolio.advance(end - clock.work)
    if not portfolio.is_done():
        portfolio.improve(end - clock.work)
    if conic_members(portfolio.plan.problem) and not has_external_options(task.config):
        _while_the_gap_shrinks(portfolio)
        if portfolio.is_done():
            return portfolio.outcome()
    if portfolio.status in STOPPED:
        return portfolio.outcome()
    # A reformulation that stalls finds no solutions either, so the end of the time goes to our own search.
    reserves = portfolio.incumbent.point is not None and clock.left() < math.inf
    reserves = reserves and not has_external_options(task.config)
    turn = clock.part(_OTHERS_SHARE) if reserves else clock
    other = _reformulated(dataclasses.replace(task, clock=turn), optional)
    clock.work = turn.work
    if reserves and other.status is Status.TIME_LIMIT:
        portfolio.take(other)
        portfolio.improve(clock.left() / 2)
        portfolio.advance(math.inf)
        portfolio.improve(math.inf)
        if portfolio.is_done():
            return portfolio.outcome()
        if portfolio.status is Status.INTERRUPTED:
            other = dataclasses.replace(other, status=portfolio.status)
    if portfolio.refutes(other) and not portfolio.plan.obstacles:
        task.log("A solution of ours refutes that, so our own search goes on.")
        portfolio.advance(math.inf)
    return portfolio.joined(other)


def _while_the_gap_shrinks(portfolio: Portfolio) -> None:
    """Turns of doubling length, for a third of the time at most."""
    clock, work = portfolio.task.clock, 2 * _PRELUDE
    gaps, left = [math.inf] * 2, min(clock.left(), clock.work_left())
    while portfolio.status is Status.GAVE_UP and not portfolio.is_done():
        portfolio.advance(work)
        value, work = portfolio.incumbent.value, 2 * work
        gaps.append((value - portfolio.bound) / max(1, abs(value)) if value < math.inf else math.inf)
        stalls = work > (_SHORT_TURN if _is_small(portfolio) else _FIRST_TURN) and not gaps[-1] < _SHRINKS * gaps[-3]
        if stalls or gaps[-1] < _CLOSE or min(clock.left(), clock.work_left()) - work < 2 / 3 * left:
            return


def _reformulated(task: Task, optional: bool) -> Outcome:
    """If it is `optional`, a model that no reformulation takes is no error."""
    method = adversary_kkt if all(follower.linear for follower in task.reading.problem.followers) else responses
    try:
        outcome = perform(method.solve, task)
    except (UnsupportedModelError, VertexLimitError) as error:
        if not optional:
            raise
        outcome = Outcome(Status.NONE_FOUND, detail=str(error))
    return dataclasses.replace(outcome, method=method.__name__.rpartition(".")[2])
