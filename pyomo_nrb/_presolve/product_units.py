"""Units for a problem with products or multipliers, which tie the sizes of three quantities at a time.

Each coefficient asks that its term be near 1, and each limit that its quantity be. The exponents of the units
minimise the weighted sum of the misses' absolute values, so that a stand-in for infinity is outvoted.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

_INTEGER, _LIMIT, _BOUND, _DELTA = 0.9, 0.5, 0.05, 0.002  # the weights of each kind of wish, beside a coefficient's
_OWN_UNIT = 1e-8  # settles what nothing else does
_ROUNDS, _SETTLED = 4, 0.7
_DENSE = 150
_LOOSE = 14  # a limit beyond 2 to this power in the units so far says nothing of its quantity


class _Wishes:
    """Each is `sum(signs * exponents[places]) + log == 0`."""

    def __init__(self, size: int) -> None:
        self.size, self._count = size, 0
        self._entries: list[tuple[Indices, Indices, Vector]] = []
        self.logs: list[Vector] = []
        self.weights: list[Vector] = []

    def add(self, numbers: Vector, weight: float, above: list[Indices], below: Indices) -> None:
        """Wishes that `numbers * product(units[above]) / units[below]` be 1."""
        kept = (numbers != 0) & np.isfinite(numbers)
        rows = self._count + np.arange(kept.sum())
        self._count += len(rows)
        self._entries += [(rows, places[kept], np.ones(len(rows))) for places in above]
        self._entries.append((rows, below[kept], -np.ones(len(rows))))
        self.logs.append(np.log2(np.abs(numbers[kept])))
        self.weights.append(np.full(len(rows), weight))

    def solve(self, fixed: Indices) -> Vector:
        rows, columns, signs = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        signs[np.isin(columns, fixed)] = 0
        matrix = sparse.csr_array((signs, (rows, columns)), (self._count, self.size))
        logs, weights = np.concatenate(self.logs), np.concatenate(self.weights)
        is_limit = weights < 1
        # Limits come in large and small stand-ins, so those nearest to the user's own unit count most at first.
        trust = np.where(is_limit, 1 / np.maximum(1, np.abs(logs) / 4) ** 4, 1)
        exponents = np.zeros(self.size)
        for _ in range(_ROUNDS):
            weighted = matrix.T * (weights * trust)
            normal, target = weighted @ matrix + _OWN_UNIT * sparse.eye_array(self.size), -(weighted @ logs)
            small = self.size <= _DENSE
            before, exponents = (
                exponents,
                np.linalg.solve(normal.toarray(), target) if small else _solved(normal, target),
            )
            if np.abs(exponents - before).max() < _SETTLED:
                break
            misses = matrix @ exponents + logs
            trust = np.where(is_limit & (np.abs(misses) > _LOOSE), 1e-6, 1 / np.maximum(1, np.abs(misses)))
        return exponents


def exponents_with_products(problem: Problem) -> Vector:
    """Per quantity, then per follower's cost."""
    n, count, matrix = problem.width, len(problem.lower), problem.matrix
    wishes = _Wishes(count + len(problem.followers))
    # An integer's unit is settled, so its coefficient is like a limit of the row: it may be a big-M.
    rows, whole = entry_rows(matrix), problem.step[matrix.indices] > 0
    for part, weight in ((~whole, 1), (whole, _INTEGER)):
        wishes.add(_without_residue(matrix.data[part], rows[part]), weight, [matrix.indices[part]], n + rows[part])
    defined = np.zeros(n, dtype=bool)
    if (terms := problem.terms) is not None:
        defined[terms.columns[terms.quadratic]] = True
        linear, weights = terms.linear, terms.weights
        wishes.add(linear.data, 1, [linear.indices], terms.columns[entry_rows(linear)])
        factors = [terms.first[weights.indices], terms.second[weights.indices]]
        wishes.add(_without_residue(weights.data, entry_rows(weights)), 1, factors, terms.columns[entry_rows(weights)])
    for j, follower in enumerate(problem.followers, count):
        own = follower.columns
        wishes.add(_without_residue((follower.weighted or follower).cost, 0 * own), 1, [own], np.full(len(own), j))
        quadratic = follower.weighted or follower
        for c, part in follower.weighted.weights.items() if follower.weighted else ():
            wishes.add(
                part.data, 1, [own[entry_rows(part)], own[part.indices], 0 * part.indices + c], 0 * part.indices + j
            )
        for part, others in ((quadratic.prices, np.arange(n)), (quadratic.hessian, own)):
            if part is not None:
                wishes.add(part.data, 1, [own[entry_rows(part)], others[part.indices]], np.full(part.nnz, j))
        if follower.term is not None and not follower.polyhedral:
            wishes.add(np.ones(1), 1, [np.array([follower.term])], np.array([j]))
        used = np.array([(u.column, n + u.row) for u in follower.multipliers if u.column is not None], dtype=np.intp)
        if len(used):
            wishes.add(np.ones(len(used)), 1, list(used.T), np.full(len(used), j))
    deltas = np.array([follower.delta or math.inf for follower in problem.followers])
    wishes.add(deltas, _DELTA, [], count + np.arange(len(deltas)))
    for limits in (problem.lower, problem.upper):
        wishes.add(np.where(defined, 0, limits[:n]), _BOUND, [], np.arange(n))
        wishes.add(limits[n:], _LIMIT, [], np.arange(n, count))
    return np.round(wishes.solve(fixed=np.flatnonzero(problem.step)))


def _solved(normal: Sparse, target: Vector) -> Vector:
    """Without pivoting, and with the least connected unknowns first: SuperLU's own orders are slow on dense rows."""
    normal = sparse.csr_array(normal)
    order = np.argsort(np.diff(normal.indptr), kind="stable")
    permuted, solution = normal[order][:, order].tocsc(), np.zeros(len(order))
    solution[order] = splu(permuted, permc_spec="NATURAL", diag_pivot_thresh=0.0).solve(target[order])
    return solution


def _without_residue(values: Vector, rows: Indices) -> Vector:
    """Round-off in the user's data, such as 1e-15 beside 1, would distort every unit."""
    largest = np.zeros(rows.max(initial=0) + 1)
    np.maximum.at(largest, rows, np.abs(values))
    return np.where(np.abs(values) > 1e-13 * largest[rows], values, 0)
