"""Find the convex followers that see so few of the leader's variables that a box of those has few corners."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._presolve.bounds import implied_ranges
from pyomo_nrb._presolve.curvature import LARGEST, Moves, definite
from pyomo_nrb._presolve.shifted_cones import shifted_cones
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._problem.quadratic import Weighted

_MOST_COLUMNS = 6


@dataclass(frozen=True, eq=False)
class Cells:
    followers: tuple[int, ...]
    columns: Indices
    """All that they see of the leader's."""
    lower: Vector
    upper: Vector


def quadratic_cost(problem: Problem, follower: Follower) -> Weighted | None:
    """Of a continuous convex follower whose rows are linear."""
    if not follower.convex or problem.step[follower.columns].any() or len(follower.columns) > LARGEST:
        return None
    if follower.polyhedral and follower.hessian is not None:
        prices = sparse.csr_array((len(follower.columns), problem.width))
        return Weighted(follower.cost, prices if follower.prices is None else follower.prices, follower.hessian, {})
    return follower.weighted


def seen_by(problem: Problem, follower: Follower, cost: Weighted) -> Indices:
    seen = np.concatenate([problem.matrix[follower.rows].indices, cost.prices.indices, np.array([*cost.weights], int)])
    return np.setdiff1d(seen, follower.columns)


def cells_of(problem: Problem) -> Cells | None:
    """Kept on the problem, since each handler asks about each follower and row."""
    if "cells" not in problem.findings:
        problem.findings["cells"] = _cells(problem)
    return problem.findings["cells"]


def conic_members(problem: Problem) -> list[int]:
    """Those followers in the cells for which boxes give a bound that closes too slowly for a proof."""
    cells = cells_of(problem)
    return [j for j in (cells.followers if cells else ()) if quadratic_cost(problem, problem.followers[j]) is None]


def covers(problem: Problem, k: int) -> bool:
    """Whether boxes can bound protected row k's worst case."""
    cells, protected = cells_of(problem), problem.protected[k]
    within = cells is not None and all(j in cells.followers for j in protected.followers)
    finite = all(problem.followers[j].delta != np.inf for j in protected.followers)
    return within and finite and problem.is_linear_in(protected)


def _cells(problem: Problem) -> Cells | None:
    chosen, columns, ranges = [], np.empty(0, dtype=np.intp), None
    for j, follower in enumerate(problem.followers):
        cost = quadratic_cost(problem, follower)
        if cost is not None and (follower.polyhedral or not follower.multipliers):
            seen = seen_by(problem, follower, cost)
        elif (cones := shifted_cones(problem, follower)) is not None:
            seen = np.unique(cones.shifts.indices)
        else:
            continue
        if len(np.union1d(columns, seen)) > _MOST_COLUMNS or not problem.decisions[seen].all():
            continue
        ranges = ranges or implied_ranges(problem.matrix, problem.lower, problem.upper, problem.step)
        bounded = np.abs(np.array(ranges)[:, seen]).max(initial=0) <= tolerances.LOOSE
        if bounded and (cost is None or _is_definite(problem, follower, cost, *ranges)):
            chosen.append(j)
            columns = np.union1d(columns, seen)
    return Cells(tuple(chosen), columns, ranges[0][columns], ranges[1][columns]) if chosen and ranges else None


def _is_definite(problem: Problem, follower: Follower, cost: Weighted, lower: Vector, upper: Vector) -> bool:
    if not cost.weights:
        return definite(problem, follower) is not None
    moves, corners = Moves(problem, follower), itertools.product(*((lower[c], upper[c]) for c in cost.weights))
    return all(moves.under(cost.hessian_at(np.array(corner))) is not None for corner in corners)
