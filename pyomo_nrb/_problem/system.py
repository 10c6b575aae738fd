"""A follower's constraints one side at a time, variable bounds included: the form that has multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.problem import Follower, Indices, Mask, Problem, Sparse, Vector


@dataclass(frozen=True, eq=False)
class System:
    """`matrix @ w <= limits`, with equality where `equality` says so."""

    matrix: Sparse
    limits: Vector
    equality: Mask
    labels: tuple[str, ...]
    quantities: Indices
    """The problem's quantity that each row bounds."""
    sides: Indices
    """1 for its upper bound, -1 for its lower bound."""

    def take(self, rows: Mask) -> System:
        kept = np.flatnonzero(rows)
        labels = tuple(self.labels[i] for i in kept)
        return System(
            self.matrix[kept], self.limits[kept], self.equality[kept], labels, self.quantities[kept], self.sides[kept]
        )


def system_of(problem: Problem, follower: Follower) -> System:
    sides = [
        (quantity, side, limit)
        for quantity in np.roll(problem.owned(follower), len(follower.rows)).tolist()
        for side, limit in ((1, problem.upper[quantity]), (-1, -problem.lower[quantity]))
        if np.isfinite(limit) and (side > 0 or problem.lower[quantity] != problem.upper[quantity])
    ]
    quantities = np.array([quantity for quantity, _, _ in sides], dtype=np.intp)
    equality = problem.lower[quantities] == problem.upper[quantities]
    matrix = sparse.csr_array(sparse.vstack([sparse.identity(problem.width), problem.matrix]))[quantities]
    signs = np.array([side for _, side, _ in sides], dtype=np.intp)
    matrix.data *= np.repeat(signs, np.diff(matrix.indptr))
    labels = tuple(
        problem.names[quantity] if equal else problem.label(quantity, side)
        for (quantity, side, _), equal in zip(sides, equality, strict=True)
    )
    limits = np.array([limit for _, _, limit in sides], dtype=float)
    return System(matrix, limits, equality, labels, quantities, signs)


def leader_part(system: System, follower: Follower) -> Sparse:
    """The paper's A."""
    part = system.matrix.copy()
    part.data[np.isin(part.indices, follower.columns)] = 0
    part.eliminate_zeros()
    return part


@dataclass(frozen=True, eq=False)
class Dual:
    """The multipliers of maximising `target @ z` over rows `own @ z <= ...`.

    They satisfy `own.T @ multipliers == target`, and are nonnegative except where `free`.
    """

    own: Sparse
    free: Mask
    target: Vector


def follower_dual(system: System, follower: Follower) -> Dual:
    return Dual(system.matrix[:, follower.columns], system.equality, -follower.cost)


def adversary_dual(system: System, follower: Follower, direction: Vector) -> Dual:
    """The paper's (alpha, beta). With an infinite delta there is no near-optimality row, and so no beta."""
    own = system.matrix[:, follower.columns]
    if follower.delta == np.inf:
        return Dual(own, system.equality, direction)
    own = sparse.csr_array(sparse.vstack([own, sparse.csr_array(follower.cost[None, :])]))
    return Dual(own, np.append(system.equality, False), direction)
