"""Add columns, rows and products to a problem's arrays."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.quadratic import as_squares


@dataclass(frozen=True, eq=False)
class Products:
    """Column `columns[p]` stands for `w[first[p]] * w[second[p]]`."""

    columns: Indices
    first: Indices
    second: Indices
    sums: tuple[tuple[Indices, Sparse, Indices], ...] = ()
    """Factors that are not the problem's own columns: `w[sum[0]] == sum[1] @ w[sum[2]]`."""

    def with_sums(self, point: Vector) -> Vector:
        for columns, matrix, arguments in self.sums:
            point[columns] = matrix @ point[arguments]
        return point

    def errors(self, point: Vector) -> Vector:
        return point[self.columns] - point[self.first] * point[self.second]


class Builder:
    """The problem's own columns and rows keep their places. Every method takes arrays, or numbers to repeat."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        (self.height, self.width), n = problem.matrix.shape, problem.width
        self._columns = [(problem.lower[:n], problem.upper[:n], problem.step)]
        self._rows = [(problem.lower[n:], problem.upper[n:])]
        self._entries: list[Any] = [(entry_rows(problem.matrix), problem.matrix.indices, problem.matrix.data)]
        self._sums: list[tuple[Indices, Sparse, Indices]] = []
        self._products: list[Any] = [(np.empty(0, np.intp),) * 3 + (np.empty(0),)]

    def columns(self, count: int, lower: Any = -math.inf, upper: Any = math.inf, step: float = 0.0) -> Indices:
        self._columns.append((np.full(count, lower, float), np.full(count, upper, float), np.full(count, step)))
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, count: int, lower: Any = -math.inf, upper: Any = math.inf) -> Indices:
        self._rows.append((np.full(count, lower, float), np.full(count, upper, float)))
        self.height += count
        return np.arange(self.height - count, self.height)

    def add(self, rows: Any, columns: Any, values: Any) -> None:
        self._entries.append(np.broadcast_arrays(*map(np.atleast_1d, (rows, columns, values))))

    def add_matrix(self, rows: Indices, matrix: Sparse, columns: Indices | None = None) -> None:
        """`rows` and `columns` have the place of each of its own."""
        matrix = sparse.csr_array(matrix)
        self.add(rows[entry_rows(matrix)], matrix.indices if columns is None else columns[matrix.indices], matrix.data)

    def add_products(self, rows: Any, first: Any, second: Any, values: Any) -> None:
        self._products.append(np.broadcast_arrays(*map(np.atleast_1d, (rows, first, second, values))))

    def add_squares(self, row: int, matrix: Sparse, columns: Indices) -> None:
        """Add `y @ matrix @ y` over `columns`. As squares, a convex form has a convex relaxation."""
        weights, directions = as_squares(matrix)
        alone = np.diff(directions.indptr) == 1
        factors = np.zeros(len(weights), dtype=np.intp)
        starts = directions.indptr[:-1][alone]
        factors[alone], weights[alone] = (
            columns[directions.indices[starts]],
            weights[alone] * directions.data[starts] ** 2,
        )
        factors[~alone] = self.columns(int((~alone).sum()))
        definitions = self.rows(int((~alone).sum()), 0.0, 0.0)
        self.add(definitions, factors[~alone], -1.0)
        self._sums.append((factors[~alone], directions[np.flatnonzero(~alone)], columns))
        self.add_matrix(definitions, self._sums[-1][1], columns)
        self.add_products(row, factors, factors, weights)

    def finished(self) -> tuple[Problem, Products]:
        """A linear problem, whose last columns stand for the products."""
        rows, a, b, values = (np.concatenate(part) for part in zip(*self._products, strict=True))
        width = self.width
        keys, which = np.unique(np.minimum(a, b).astype(np.int64) * width + np.maximum(a, b), return_inverse=True)
        first, second = np.divmod(keys, width)
        products = Products(
            self.columns(len(keys), np.where(first == second, 0, -math.inf)), first, second, tuple(self._sums)
        )
        self.add(rows, products.columns[which], values)
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csr_array(
            (values, (rows.astype(np.int32), columns.astype(np.int32))), (self.height, self.width)
        )
        matrix.eliminate_zeros()
        low, high, step = (np.concatenate(part) for part in zip(*self._columns, strict=True))
        bottom, top = (np.concatenate(part) for part in zip(*self._rows, strict=True))
        problem, n, extra = self.problem, self.problem.width, self.width - self.problem.width
        names = (*problem.names[:n], *[""] * extra, *problem.names[n:], *[""] * (self.height - problem.matrix.shape[0]))
        lifted = dataclasses.replace(
            problem,
            matrix=matrix,
            lower=np.concatenate([low, bottom]),
            upper=np.concatenate([high, top]),
            names=names,
            step=step,
            cost=np.append(problem.cost, np.zeros(extra)),
            terms=None,
        )
        return lifted, products
