"""Quadratic forms as weighted sums of squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._problem.arrays import Indices, Sparse, Vector

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Weighted:
    """The cost `(cost + prices @ w) @ y + y @ (hessian + sum(w[c] * weights[c])) @ y / 2`."""

    cost: Vector
    prices: Sparse
    hessian: Sparse
    weights: dict[int, Sparse]
    """By the leader's column."""

    def hessian_at(self, values: Vector) -> Vector:
        """Dense, for these values of the columns in `weights`."""
        return np.tensordot(np.append(1, values), self._dense, 1)

    @cached_property
    def _dense(self) -> Vector:
        return np.array([part.toarray() for part in (self.hessian, *self.weights.values())])

    def restated(self, columns: Indices, units: Vector, origin: Vector, unit: float) -> Weighted:
        """Over `columns`, for all columns counted from `origin` in `units`, and the cost in `unit`."""
        start, own, width = origin[columns], sparse.diags_array(units[columns]), self.prices.shape[1]
        hessian = sum((origin[c] * part for c, part in self.weights.items()), self.hessian)
        prices = self.prices
        for c, part in self.weights.items():
            prices = prices + sparse.csr_array((part @ start)[:, None]) @ sparse.eye_array(1, width, k=c)
        return Weighted(
            own @ (self.cost + self.prices @ origin[:width] + hessian @ start) / unit,
            sparse.csr_array(own @ prices @ sparse.diags_array(units[:width] / unit)),
            sparse.csr_array(own @ hessian @ own / unit),
            {c: sparse.csr_array(own @ part @ own * (units[c] / unit)) for c, part in self.weights.items()},
        )


def as_squares(matrix: Sparse) -> tuple[Vector, Sparse]:
    """Nonzero `weights` and `directions` with `y @ matrix @ y == weights @ (directions @ y) ** 2`.

    `matrix` is symmetric. A variable that meets no other gets a unit vector.
    """
    size, diagonal = matrix.shape[0], matrix.diagonal()
    labels = connected_components(matrix, directed=False)[1]
    members = np.bincount(labels)
    alone = np.flatnonzero((members[labels] == 1) & (diagonal != 0))
    weights, rows = [diagonal[alone]], [sparse.eye_array(size, format="csr")[alone]]
    for label in np.flatnonzero(members > 1):
        part = np.flatnonzero(labels == label)
        block = matrix[part][:, part].toarray()
        sizes = np.abs(np.diag(block))
        units = np.sqrt(np.where(sizes > 0, sizes, np.abs(block).max(axis=1)))  # so that no small variable is lost
        values, vectors = np.linalg.eigh(block / np.outer(units, units))
        kept = np.abs(values) > _ROUNDING * np.abs(values).max()
        directions = np.where(np.abs(vectors) > 1e-14, vectors, 0).T[kept] * units
        found = sparse.csr_array(directions / np.abs(directions).max(axis=1, keepdims=True))
        weights.append(values[kept] * np.abs(directions).max(axis=1) ** 2)
        rows.append(sparse.csr_array((found.data, part[found.indices], found.indptr), (found.shape[0], size)))
    return np.concatenate(weights), sparse.csr_array(sparse.vstack(rows))


def root_of(hessian: Sparse) -> Sparse:
    """F with `F.T @ F == hessian`, which is positive semidefinite."""
    weights, directions = as_squares(hessian)
    return sparse.csr_array(sparse.diags_array(np.sqrt(weights)) @ directions)
