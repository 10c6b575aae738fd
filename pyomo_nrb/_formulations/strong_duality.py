"""The strong-duality inequality of Kleinert et al., with the paper's iterated bounds A+.

An optimal response has d v = sum of multiplier_i * (A_i x - b_i). Putting an upper bound A+_i for A_i x
makes that linear, and each such inequality may lower the next round's bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem, linear_system
from pyomo_nrb._problem.system import System, follower_dual, leader_part

_ROUNDS = 50
_PROGRESS = 1e-4


@dataclass(frozen=True, eq=False)
class Inequality:
    """`d v <= coefficients @ multipliers`."""

    coefficients: Vector | None
    """None if there is no such inequality, or if `infeasible`."""
    rounds: int
    """How many rounds improved a bound."""
    infeasible: bool = False
    """Whether the rounds proved that no point is bilevel feasible."""


def strong_duality(problem: Problem, follower: Follower, system: System, clock: Clock) -> Inequality:
    n, count = problem.width, len(system.limits)
    dual, leader = follower_dual(system, follower), leader_part(system, follower)
    matrix = sparse.bmat([[problem.matrix, None], [None, dual.own.T]])
    lower = np.concatenate([problem.lower[:n], np.where(dual.free, -math.inf, 0), problem.lower[n:], dual.target])
    upper = np.concatenate([problem.upper[:n], np.full(count, math.inf), problem.upper[n:], dual.target])
    moving = np.flatnonzero(np.diff(leader.indptr))
    best: Vector | None = None
    for done in range(_ROUNDS):
        extent = Extent(linear_system(matrix, lower, upper), clock)
        if extent.maximum(np.zeros(n + count)).value == -math.inf:
            return Inequality(None, done, infeasible=True)
        # A free multiplier may be negative, which would need a lower bound on A_i x in the same place.
        if dual.free[moving].any():
            break
        highest = np.zeros(count)
        for i in moving:
            normal = np.append(leader[[i]].toarray()[0], np.zeros(count))
            # A+ is often b itself. The least excess would let a large multiplier void the inequality.
            highest[i] = extent.maximum(normal, padding=0).value
            if math.isclose(highest[i], system.limits[i], rel_tol=tolerances.LP):
                highest[i] = system.limits[i]
        if not np.isfinite(highest).all():
            break
        if best is not None and (highest >= best - _PROGRESS * np.abs(best)).all():
            break
        best = highest if best is None else np.minimum(best, highest)
        row = np.append(np.zeros(n), system.limits - best)
        row[follower.columns] = follower.cost
        matrix = sparse.vstack([matrix, sparse.csr_array(row[None, :])])
        lower, upper = np.append(lower, -math.inf), np.append(upper, 0)
    return Inequality(None if best is None else best - system.limits, done)
