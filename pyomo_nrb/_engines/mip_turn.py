"""A limited turn of HiGHS's branch and cut on a well-scaled MILP, for its bound and its best point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.stopping import run_highs
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Problem

_Model = highspy.HighsModelStatus
_RESERVE = 0.3  # seconds, in which to make use of its solution
_PER_SOLVE, _PER_NODE, _PER_PIVOT, _PER_UPDATE = 1e-2, 1e-4, 3e-5, 1e-8  # work
_NODES_PER_WORK = 2000
_OPTIONS = {
    "output_flag": False,
    "parallel": "off",  # or the answer would depend on the number of cores
    "mip_feasibility_tolerance": tolerances.GENERAL,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": tolerances.GAP,
    # Our own heuristics have run, and these would take most of its time.
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True, eq=False)
class Turn:
    bound: float
    """At most the cutoff."""
    point: Vector | None
    """Below the cutoff. Its integers are exact, and the rest holds only to HiGHS's tolerances."""
    nodes: int
    finished: bool


def mip_turn(
    problem: Problem,
    cutoff: float,
    work: float,
    clock: Clock,
    cuts: Sequence[Cut] = (),
    gap: float = 0.0,
    start: Vector | None = None,
) -> Turn:
    """Minimise over the rows and `cuts`, until the bound reaches `cutoff`, or the relative `gap` in the user's
    objective, or for about that much work. `start` has the integers of a solution, by which HiGHS can prune."""
    (m, n), matrix, highs, whole = problem.matrix.shape, problem.matrix, highspy.Highs(), problem.step > 0
    units, offset = np.where(whole, problem.step, 1), problem.objective_offset / problem.objective_scale
    seconds, nodes = clock.remaining(), max(1, int(_NODES_PER_WORK * min(work, clock.work_left())))
    limits = {"time_limit": max(seconds - _RESERVE, seconds / 2), "mip_max_nodes": nodes, "mip_rel_gap": gap}
    for name, setting in (_OPTIONS | limits).items():
        highs.setOptionValue(name, setting)
    highs.passModel(
        *(n, m, matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, offset),
        *(problem.cost * units, problem.lower[:n] / units, problem.upper[:n] / units),
        *(problem.lower[n:], problem.upper[n:]),
        *(matrix.indptr, matrix.indices, matrix.data * units[matrix.indices], whole.astype(np.int32)),
    )
    for cut in cuts:
        values = cut.values * units[cut.columns]
        highs.addRow(-math.inf, cut.limit, len(values), cut.columns.astype(np.int32), values)
    if start is not None and whole.any():
        highs.setSolution(int(whole.sum()), np.flatnonzero(whole).astype(np.int32), np.round(start / units)[whole])

    def stop_at_cutoff(event: Any) -> None:
        """Its MIP solver ignores `objective_bound`, and a row for the cutoff slows it."""
        if event.data_out.mip_dual_bound - offset >= cutoff:
            event.interrupt()

    if cutoff < math.inf:
        highs.cbMipInterrupt.subscribe(stop_at_cutoff)
    run_highs(highs, clock)
    status, info = highs.getModelStatus(), highs.getInfo()
    done, pivots = max(0, info.mip_node_count), max(0, info.simplex_iteration_count)
    clock.work += _PER_SOLVE + _PER_NODE * done + pivots * (_PER_PIVOT + _PER_UPDATE * (m + n))
    if status == _Model.kInfeasible:
        return Turn(cutoff if cutoff < math.inf else -math.inf, None, done, True)
    stopped = status in (_Model.kTimeLimit, _Model.kInterrupt, _Model.kSolutionLimit)
    if not (stopped or status == _Model.kOptimal):
        return Turn(-math.inf, None, done, True)
    values = np.array(highs.getSolution().col_value)
    found = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
    found = found and info.objective_function_value - offset < cutoff
    bound = min(info.mip_dual_bound - offset, cutoff) if whole.any() else -math.inf
    point = np.where(whole, np.round(values), values) * units if found else None
    return Turn(bound, point, done, not stopped or bound >= cutoff)
