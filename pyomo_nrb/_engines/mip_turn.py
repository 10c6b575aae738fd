"""Give HiGHS's MIP solver a limited turn, for the bound that it reaches and the solution that it finds."""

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
_PER_PIVOT, _PER_UPDATE = 4e-5, 1e-8  # work


@dataclass(frozen=True, eq=False)
class Turn:
    bound: float
    point: Vector | None
    nodes: int
    finished: bool


def mip_turn(problem: Problem, cuts: Sequence[Cut], cutoff: float, gap: float, nodes: int, clock: Clock) -> Turn:
    """Minimise below `cutoff`, to that relative gap in the user's objective, in at most that many nodes."""
    (m, n), matrix, highs = problem.matrix.shape, problem.matrix, highspy.Highs()
    units, offset = np.where(problem.step > 0, problem.step, 1), problem.objective_offset / problem.objective_scale
    options: dict[str, Any] = {
        "output_flag": False,
        "time_limit": max(min(clock.remaining() - _RESERVE, clock.work_left()), 0.01),
        "mip_max_nodes": nodes,
        "mip_rel_gap": gap,
        "mip_abs_gap": tolerances.CURVED,
        "mip_feasibility_tolerance": tolerances.GENERAL,
        "objective_bound": cutoff + offset,
    }
    for name, setting in options.items():
        highs.setOptionValue(name, setting)
    whole = problem.step > 0
    lower, upper = problem.lower[:n] / units, problem.upper[:n] / units
    highs.passModel(
        *(n, m, matrix.nnz, int(highspy.MatrixFormat.kRowwise), 1, offset),
        *(problem.cost * units, lower, upper, problem.lower[n:], problem.upper[n:]),
        *(matrix.indptr, matrix.indices, matrix.data * units[matrix.indices], whole.astype(np.int32)),
    )
    for cut in cuts:
        highs.addRow(
            -math.inf, cut.limit, len(cut.columns), cut.columns.astype(np.int32), cut.values * units[cut.columns]
        )
    run_highs(highs, clock)
    status, info = highs.getModelStatus(), highs.getInfo()
    clock.work += max(0, info.simplex_iteration_count) * (_PER_PIVOT + _PER_UPDATE * (m + n))
    point = np.array(highs.getSolution().col_value) * units if info.primal_solution_status == 2 else None
    bound = -math.inf
    if status == _Model.kInfeasible and cutoff < math.inf:
        bound = cutoff
    elif status in (_Model.kOptimal, _Model.kTimeLimit, _Model.kInterrupt, _Model.kSolutionLimit) and whole.any():
        bound = min(info.mip_dual_bound - offset, cutoff)
    stopped = status in (_Model.kTimeLimit, _Model.kInterrupt, _Model.kSolutionLimit)
    return Turn(bound, point, max(0, info.mip_node_count), not stopped)
