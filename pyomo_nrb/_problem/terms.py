"""What the columns that stand for nonlinear terms are equal to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, entry_rows
from pyomo_nrb._problem.expression import Expression


@dataclass(frozen=True, eq=False)
class Terms:
    """Term k is column `columns[k]`. If it is quadratic, it equals

        constant[k] + linear[k] @ w + weights[k] @ (w[first] * w[second]),

    where `first <= second`, and each pair is listed once for all terms. No term holds another.
    """

    columns: Indices
    constant: Vector
    linear: Sparse
    first: Indices
    second: Indices
    weights: Sparse
    general: dict[int, Expression | None]
    """By k, the terms that are not quadratic. None for one that only the model can evaluate."""

    @cached_property
    def quadratic(self) -> Mask:
        return ~np.isin(np.arange(len(self.columns)), list(self.general))

    @property
    def can_evaluate(self) -> bool:
        return None not in self.general.values()

    def values(self, point: Vector) -> Vector:
        """NaN where one is undefined."""
        values = self.constant + self.linear @ point + self.weights @ (point[self.first] * point[self.second])
        numbers = point.tolist() if self.general else []
        for k, expression in self._folded.items():
            values[k] = np.nan if expression is None else expression.at(numbers)
        return values

    @cached_property
    def _folded(self) -> dict[int, Expression | None]:
        return {k: expression and expression.folded() for k, expression in self.general.items()}

    def gradient(self, shares: Vector, point: Vector) -> Vector:
        """Of `shares @ values(point)`, without the terms that are not quadratic."""
        weights, width = self._transposed[0] @ shares, len(point)
        slopes = np.bincount(self.first, weights * point[self.second], width)
        return self._transposed[1] @ shares + slopes + np.bincount(self.second, weights * point[self.first], width)

    @cached_property
    def _transposed(self) -> tuple[Sparse, Sparse]:
        return sparse.csr_array(self.weights.T), sparse.csr_array(self.linear.T)

    @cached_property
    def mentions(self) -> Sparse:
        """Terms by columns: nonzero where the term holds the column."""
        owners, pairs = entry_rows(self.weights), self.weights.indices
        rows = [entry_rows(self.linear), owners, owners]
        columns = [self.linear.indices, self.first[pairs], self.second[pairs]]
        for k, expression in self.general.items():
            inside = range(int(self.columns.min())) if expression is None else expression.columns()
            rows.append(np.full(len(inside), k))
            columns.append(np.fromiter(inside, np.intp))
        where = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.ones(len(where[0])), where), self.linear.shape)

    def restated(self, units: Vector, origin: Vector) -> Terms:
        """For columns that are counted from `origin`, in `units`; the terms' own columns too."""
        count, width = len(self.first), len(units)
        pairs, shrink = np.tile(np.arange(count), 2), sparse.diags_array(1 / units[self.columns])
        shifts = np.concatenate([origin[self.second], origin[self.first]])
        cross = sparse.csr_array((shifts, (pairs, np.concatenate([self.first, self.second]))), (count, width))
        constant = self.constant + self.linear @ origin + self.weights @ (origin[self.first] * origin[self.second])
        linear = sparse.csr_array(shrink @ (self.linear + self.weights @ cross) @ sparse.diags_array(units))
        linear.eliminate_zeros()
        general = {}
        for k, expression in self.general.items():
            unit, start = float(units[self.columns[k]]), float(origin[self.columns[k]])
            general[k] = expression and expression.restated(units, origin).affine(1 / unit, -start / unit)
        return Terms(
            self.columns,
            np.where(self.quadratic, (constant - origin[self.columns]) / units[self.columns], 0),
            linear,
            self.first,
            self.second,
            sparse.csr_array(shrink @ self.weights @ sparse.diags_array(units[self.first] * units[self.second])),
            general,
        )
