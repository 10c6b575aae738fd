"""Sums of products that a formulation's duality rows make linear, such as a revenue or an income at nodal prices."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, entry_rows


class Identities:
    """The rows `linear @ w + products @ (w[first] * w[second]) == 0`, which hold at every KKT point."""

    def __init__(self, formulation: SingleLevel) -> None:
        rows, products = formulation.problem.matrix[formulation.implied], formulation.products
        start = formulation.problem.width - len(products.columns)
        self.linear, self.products = sparse.csr_array(rows[:, :start]), sparse.csr_array(rows[:, start:])
        self.places = {
            pair: p for p, pair in enumerate(zip(products.first.tolist(), products.second.tolist(), strict=True))
        }
        """Of each product, by its two columns in order."""
        self._pivots = _pivots(self.products)
        pattern, height = abs(self.products), len(formulation.implied)
        groups = connected_components(sparse.block_array([[None, pattern], [pattern.T, None]]), directed=False)[1]
        self._row_groups, self._product_groups = groups[:height], groups[height:]

    def reduce(self, weights: Vector) -> tuple[Vector, Mask]:
        """Slopes over the columns, and the products whose weighted sum equals `slopes @ w`.

        Products that rows tie together go all or not at all, so no new product is left over.
        """
        matrix, shares = self.products, np.zeros(self.products.shape[0])
        for rows, entries in self._pivots:
            shares[rows] = (weights - shares @ matrix)[matrix.indices[entries]] / matrix.data[entries]
        left = np.abs(weights - shares @ matrix) > tolerances.NOISE * (np.abs(shares) @ abs(matrix))
        failed = self._product_groups[left]
        shares[np.isin(self._row_groups, failed)] = 0
        slopes = -(shares @ self.linear)
        slopes[np.abs(slopes) <= tolerances.NOISE * (np.abs(shares) @ abs(self.linear))] = 0
        return slopes, ~np.isin(self._product_groups, failed)


def _pivots(matrix: Sparse) -> list[tuple[Indices, Indices]]:
    """Rounds of rows, each with an entry whose column is in no other row of its own round or a later one."""
    rows, waiting, rounds = entry_rows(matrix), np.diff(matrix.indptr) > 0, []
    while waiting.any():
        counts = np.bincount(matrix.indices[waiting[rows]], minlength=matrix.shape[1])
        entries = np.flatnonzero(waiting[rows] & (counts[matrix.indices] == 1))
        found, first = np.unique(rows[entries], return_index=True)
        if len(found):
            rounds.append((found, entries[first]))
        waiting[found if len(found) else np.flatnonzero(waiting)[-1]] = False  # rows that repeat others are not used
    return rounds
