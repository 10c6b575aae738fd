"""A follower's constraints one side at a time, variable bounds included: the form that has multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector
from pyomo_nrb._problem.problem import Follower, Problem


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
    owned = np.concatenate([problem.width + follower.rows, follower.columns])
    lower, upper = problem.lower[owned], problem.upper[owned]
    limits = np.column_stack([upper, -lower])
    present = np.isfinite(limits) & np.column_stack([np.ones(len(owned), dtype=bool), lower != upper])
    positions, below = np.nonzero(present)
    quantities, signs, equality = owned[positions], 1 - 2 * below, (lower == upper)[positions]
    count = len(follower.columns)
    units = sparse.csr_array((np.ones(count), follower.columns, np.arange(count + 1)), (count, problem.width))
    matrix = sparse.csr_array(sparse.vstack([problem.matrix[follower.rows], units], format="csr"))[positions]
    matrix.data *= np.repeat(signs, np.diff(matrix.indptr))
    labels = tuple(
        problem.names[quantity] if equal else problem.label(quantity, side)
        for quantity, side, equal in zip(quantities.tolist(), signs.tolist(), equality.tolist(), strict=True)
    )
    return System(matrix, limits[present], equality, labels, quantities, signs)


def own_part(system: System, follower: Follower) -> Sparse:
    """The paper's B. SciPy's own column slice takes time in the whole problem's width, for each follower."""
    matrix, order = system.matrix, np.argsort(follower.columns)
    places = np.searchsorted(follower.columns, matrix.indices, sorter=order)
    kept = np.append(follower.columns[order], -1)[places] == matrix.indices
    starts = np.append(0, np.cumsum(kept))[matrix.indptr]
    return sparse.csr_array((matrix.data[kept], order[places[kept]], starts), (matrix.shape[0], len(order)))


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

    def with_rows(self, own: Sparse, free: bool) -> Dual:
        rows = sparse.csr_array(sparse.vstack([self.own, own]))
        return Dual(rows, np.append(self.free, np.full(own.shape[0], free)), self.target)

    def adversary(self, direction: Vector, near_optimal: bool) -> Dual:
        """Of maximising `direction @ z` instead: the paper's alpha, and with `near_optimal` its beta, for a last row
        that holds the cost."""
        dual = self.with_rows(sparse.csr_array(-self.target[None, :]), free=False) if near_optimal else self
        return Dual(dual.own, dual.free, direction)


def follower_dual(system: System, follower: Follower) -> Dual:
    return Dual(own_part(system, follower), system.equality, -follower.cost)


def adversary_dual(system: System, follower: Follower, direction: Vector) -> Dual:
    return follower_dual(system, follower).adversary(direction, near_optimal=follower.delta != np.inf)
