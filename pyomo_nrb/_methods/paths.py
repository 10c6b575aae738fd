"""Where followers take cheapest paths, a MILP solver's cuts pay. It takes turns with our own search."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.mip_turn import mip_turn
from pyomo_nrb._formulations.path_milp import has_path_milp, path_integers, path_milp
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.blends import Blends

_FIRST_TURN, _GROWTH, _ROUNDS = 1.0, 8, 12
_COARSE, _FINE = (1, 2), (0.5, 0.7, 0.85, 1, 1.2, 1.5, 2, 3)  # tangents near each cut, which save rounds
_PRELUDE, _LONGEST_PRELUDE = 7e-4, 6.0  # work of our own per variable, which finds the solution to beat


def accepts(portfolio: Portfolio) -> bool:
    return has_path_milp(portfolio.plan.problem, portfolio.plan.reduction.arcs)


def take_turns(portfolio: Portfolio) -> None:
    """Until the MILP is solved. Protected rows enter it as cuts. Where those leave a gap, our own search goes on."""
    plan, task, arcs = portfolio.plan, portfolio.task, portfolio.plan.reduction.arcs
    assert arcs is not None
    length = _FIRST_TURN
    work = min(_PRELUDE * plan.problem.width * (1 + 3 * bool(plan.problem.protected)), _LONGEST_PRELUDE)
    portfolio.advance(work)
    portfolio.improve_while_it_pays(work)  # a first turn on a large network may take all the time
    if portfolio.status is not Status.GAVE_UP:
        return
    milp, finished, rounds = path_milp(plan.formulation, arcs), False, 0
    blends = Blends(plan.formulation, sorted({k for k, _ in plan.formulation.allowances}), task.clock)
    cuts: list[Cut] = []

    def separate(point: Vector, spread: Sequence[float]) -> list[Cut]:
        return [cut for k in blends.rows for cut in blends.cuts(k, point, plan.formulation.ranges, spread)]

    def at_root() -> None:
        lp = LinearProgram(milp.matrix, milp.cost, milp.lower, milp.upper, task.clock)
        for _ in range(_ROUNDS):
            if lp.solve() is not LPStatus.OPTIMAL or not (found := separate(lp.point(), _COARSE)):
                return
            lp.add_cuts(found)
            cuts.extend(found)

    def turn() -> None:
        nonlocal finished, length, work, rounds
        value, gap = portfolio.incumbent.value, max(task.config.rel_gap / 2, tolerances.CURVED)
        allowed = (
            0.0 if value == math.inf else 0.99 * task.config.rel_gap * abs(milp.objective(value) / milp.objective_scale)
        )
        cutoff = value - max(allowed, 0.9 * tolerances.CURVED * max(1, abs(value))) if value < math.inf else value
        task.log("HiGHS takes a turn on the MILP of paths.")
        best = portfolio.incumbent.point
        start = None if best is None else path_integers(milp, plan.problem, arcs, best)
        found = mip_turn(milp, cutoff, length, task.clock, cuts, gap, start)
        portfolio.raise_floor(found.bound, "highs", found.nodes)
        if found.point is not None:
            portfolio.heuristics.adopt(found.point, "MILP")
        more = separate(found.point, _FINE) if found.point is not None and rounds < _ROUNDS else []
        cuts.extend(more)
        finished, rounds = found.finished and not more, rounds + 1
        if not found.finished:
            length, work = length * _GROWTH, work * 2
        portfolio.advance(0.0 if found.finished else work)

    if blends.rows:
        portfolio.guarded(at_root)
    while portfolio.status is Status.GAVE_UP and not finished:
        before = rounds
        portfolio.guarded(turn)
        finished = finished or rounds == before  # on a numerical failure
