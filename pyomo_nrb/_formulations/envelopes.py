"""McCormick's rows, which hold a product's column near its factors' product within their ranges."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.builder import Products
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem


def envelopes(products: Products, lower: Vector, upper: Vector) -> tuple[Vector, Vector, Vector]:
    """Four rows per product: their entries on (first, second, column), and their lower and upper bounds.

    Each states the sign of `(first - p) * (second - q)` at a corner (p, q). One that needs an infinite bound is
    free, so no multiplier needs a bound. A square has both its entries on `second`.
    """
    a, b = products.first, products.second
    p = np.column_stack([lower[a], upper[a], lower[a], upper[a]])
    q = np.column_stack([lower[b], upper[b], upper[b], lower[b]])
    present = (np.abs(p) <= tolerances.LOOSE) & (np.abs(q) <= tolerances.LOOSE)
    present[a == b, 3] = False  # the same chord as the row before
    p, q = np.where(present, p, 0), np.where(present, q, 0)
    above = np.array([True, True, False, False])
    bottom, top = np.where(present & above, -p * q, -math.inf), np.where(present & ~above, -p * q, math.inf)
    square = (a == b)[:, None]
    entries = np.stack([np.where(square, 0, -q), np.where(square, -p - q, -p), np.ones(p.shape)], axis=-1)
    return entries.reshape(-1, 3), bottom.ravel(), top.ravel()


def with_envelopes(problem: Problem, products: Products, lower: Vector, upper: Vector) -> Problem:
    """The rows come last, each with its three entries stored in order, zero or not."""
    if not len(products.columns):
        return problem
    entries, bottom, top = envelopes(products, lower, upper)
    # A square's unused entry needs some other column.
    spare = np.where(products.second + 1 < products.columns, products.second + 1, products.second - 1)
    first = np.where(products.first == products.second, spare, products.first)
    columns = np.repeat(np.column_stack([first, products.second, products.columns]), 4, axis=0)
    old = problem.matrix
    starts = np.append(old.indptr, old.nnz + 3 * np.arange(1, len(bottom) + 1)).astype(np.int32)
    matrix = sparse.csr_array(
        (np.append(old.data, entries), np.append(old.indices, columns).astype(np.int32), starts),
        (len(starts) - 1, problem.width),
    )
    return dataclasses.replace(
        problem,
        matrix=matrix,
        lower=np.append(problem.lower, bottom),
        upper=np.append(problem.upper, top),
        names=problem.names + ("",) * len(top),
    )
