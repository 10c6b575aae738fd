"""Where followers take cheapest paths, a MILP solver's cuts pay. It takes turns with our own search."""

from __future__ import annotations

import math

from pyomo_nrb._engines.mip_turn import mip_turn
from pyomo_nrb._formulations.path_milp import has_path_milp, path_milp
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.status import Status

_FIRST_NODES, _GROWTH = 2000, 8
_PRELUDE, _LONGEST_PRELUDE = 7e-4, 6.0  # work of our own per variable, which finds the solution to beat


def accepts(portfolio: Portfolio) -> bool:
    return has_path_milp(portfolio.plan.problem, portfolio.plan.reduction.arcs)


def take_turns(portfolio: Portfolio) -> None:
    """Until the MILP is solved. Against protected rows it only bounds, and our own search goes on from there."""
    plan, task, arcs = portfolio.plan, portfolio.task, portfolio.plan.reduction.arcs
    assert arcs is not None
    nodes, work = (
        _FIRST_NODES,
        min(_PRELUDE * plan.problem.width * (1 + 3 * bool(plan.problem.protected)), _LONGEST_PRELUDE),
    )
    portfolio.advance(work)
    milp, finished = path_milp(plan.formulation, arcs), False

    def turn() -> None:
        nonlocal finished
        value, gap = portfolio.incumbent.value, max(task.config.rel_gap / 2, tolerances.CURVED)
        allowed = (
            0.0 if value == math.inf else 0.99 * task.config.rel_gap * abs(milp.objective(value) / milp.objective_scale)
        )
        cutoff = value - max(allowed, 0.9 * tolerances.CURVED * max(1, abs(value))) if value < math.inf else value
        task.log(f"HiGHS takes a turn of {nodes} nodes on the MILP of paths.")
        found = mip_turn(milp, cutoff, gap, nodes, task.clock)
        finished = found.finished
        portfolio.raise_floor(found.bound, "highs", found.nodes)
        if found.point is not None:
            portfolio.heuristics.adopt(found.point, "MILP")

    while portfolio.status is Status.GAVE_UP and not finished:
        portfolio.guarded(turn)
        nodes, work = nodes * _GROWTH, work * 2
        portfolio.advance(0.0 if finished else work)
