"""A turn of HiGHS's branch and cut on a well-scaled MILP, for its bound and its best point."""

from __future__ import annotations

import math
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.stopping import run_highs, stop_asked
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem

_Model = highspy.HighsModelStatus
_PER_SOLVE, _PER_NODE, _PER_PIVOT = 1e-2, 1e-4, 3e-5  # work
_NODES_PER_WORK = 2000
_OPTIONS = {
    "output_flag": False,
    "mip_feasibility_tolerance": tolerances.GENERAL,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": tolerances.GAP,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Turn(NamedTuple):
    bound: float
    point: Vector | None
    """Its integers are exact, and the rest holds only to HiGHS's tolerances."""
    is_finished: bool


def limited_milp(problem: Problem, cutoff: float, work: float, clock: Clock) -> Turn:
    """For about that much work, on the rows and the cost alone. The bound is at most `cutoff`."""
    matrix, n, whole = problem.matrix, problem.width, problem.step > 0
    units, highs = np.where(whole, problem.step, 1), highspy.Highs()
    nodes = max(1, int(_NODES_PER_WORK * min(work, clock.work_left())))
    limits = {"time_limit": clock.remaining(), "mip_max_nodes": nodes, "objective_bound": cutoff}
    for name, setting in (_OPTIONS | limits).items():
        highs.setOptionValue(name, setting)
    highs.passModel(
        *(n, matrix.shape[0], matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, 0.0),
        *(problem.cost * units, problem.lower[:n] / units, problem.upper[:n] / units),
        *(problem.lower[n:], problem.upper[n:]),
        *(matrix.indptr, matrix.indices, matrix.data * units[matrix.indices], whole.astype(np.int32)),
    )
    run_highs(highs, clock)
    status, info = highs.getModelStatus(), highs.getInfo()
    clock.work += (
        _PER_SOLVE + _PER_NODE * max(0, info.mip_node_count) + _PER_PIVOT * max(0, info.simplex_iteration_count)
    )
    if status == _Model.kInterrupt:
        raise stop_asked() or OutOfTime
    if status in (_Model.kInfeasible, _Model.kObjectiveBound):
        return Turn(cutoff, None, True)
    if status not in (_Model.kOptimal, _Model.kSolutionLimit, _Model.kTimeLimit):
        return Turn(-math.inf, None, False)
    values = np.array(highs.getSolution().col_value)
    found = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
    point = np.where(whole, np.round(values), values) * units if found else None
    return Turn(min(cutoff, info.mip_dual_bound), point, status == _Model.kOptimal)
