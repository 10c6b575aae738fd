"""The KKT conditions of polyhedral followers, as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector
from pyomo_nrb._problem.problem import Follower, Problem, merged
from pyomo_nrb._problem.system import Dual, System, follower_dual, leader_part, system_of


@dataclass(frozen=True, eq=False)
class Kkt:
    """`system` holds, `dual.own.T @ multipliers + follower.gradient(w) == 0`, and each inequality is tight or has
    no multiplier."""

    follower: Follower
    system: System
    dual: Dual
    leader: Sparse
    """The paper's A."""
    multipliers: Indices
    """A column for each row of `system`."""
    payments: Indices
    """The same, except where a limit is so large that its product with the multiplier has a column of its own."""
    stationarity: Indices
    """A row for each of the follower's columns."""

    def multipliers_from(self, rates: Vector) -> Vector:
        """`rates` has, per quantity, the rate at which the follower's least cost changes with its bounds."""
        signed = -self.system.sides * rates[self.system.quantities]
        return np.where(self.system.equality, signed, np.maximum(signed, 0))


def has_kkt(problem: Problem, follower: Follower) -> bool:
    return follower.polyhedral and follower.convex and not problem.step[follower.columns].any()


def write_kkt(builder: Builder, followers: Sequence[Follower], ranges: tuple[Vector, Vector]) -> Kkt:
    """Everything but complementarity, for these followers as one. `ranges` hold every solution's columns."""
    problem = builder.problem
    follower = merged(followers)
    system = system_of(problem, follower)
    dual = follower_dual(system, follower)
    signed = ~system.equality
    multipliers = builder.columns(
        len(signed), np.where(signed, 0, -math.inf), np.where(signed & _never_tight(system, *ranges), 0, math.inf)
    )
    rows = builder.rows(len(follower.columns), dual.target, dual.target)
    builder.add_matrix(rows, dual.own.T, multipliers)
    if follower.prices is not None:
        builder.add_matrix(rows, follower.prices)
    if follower.hessian is not None:
        builder.add_matrix(rows, follower.hessian, follower.columns)

    payments, loose = multipliers.copy(), signed & (system.limits > tolerances.LOOSE)
    payments[loose] = builder.columns(
        int(loose.sum()), 0.0, np.where(_never_tight(system, *ranges)[loose], 0, math.inf)
    )
    links = builder.rows(int(loose.sum()), upper=0.0)
    builder.add(links, multipliers[loose], 1.0)
    builder.add(links, payments[loose], -1 / tolerances.LOOSE)

    for used in follower.multipliers:
        sides = np.flatnonzero(system.quantities == problem.width + used.row)
        fixed = -used.value if used.column is None else used.value
        row = builder.rows(1, fixed, fixed)
        builder.add(row, multipliers[sides], used.factor * system.sides[sides])
        if used.column is not None:
            builder.add(row, used.column, 1.0)
    return Kkt(follower, system, dual, leader_part(system, follower), multipliers, payments, rows)


def _never_tight(system: System, lower: Vector, upper: Vector) -> Mask:
    rising, falling = sparse.csr_array(system.matrix.maximum(0)), sparse.csr_array(system.matrix.minimum(0))
    rising.eliminate_zeros()
    falling.eliminate_zeros()
    return rising @ upper + falling @ lower < system.limits - tolerances.VERIFY * (1 + np.abs(system.limits))
