"""McCormick's rows, which hold a product's column near its factors' product within their ranges."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem


class Envelopes:
    """A row states the sign of `(first - p) * (second - q)` at one corner (p, q) of the ranges.

    One that needs an infinite bound is free, or is left out if no branching will supply the bound. So no multiplier
    needs a bound.
    """

    def __init__(self, formulation: SingleLevel) -> None:
        products, width = formulation.products, formulation.problem.width
        self._problem = formulation.problem
        a, b, own = (np.repeat(part, 4) for part in (products.first, products.second, products.columns))
        corner = np.tile(np.arange(4), len(products.columns))
        ends = a + width * np.isin(corner, (1, 3)), b + width * np.isin(corner, (1, 2))
        usable = (np.abs(np.concatenate(formulation.ranges)) <= tolerances.LOOSE) | np.tile(formulation.splittable, 2)
        kept = usable[ends[0]] & usable[ends[1]] & ((a != b) | (corner < 3))  # a square has one chord, not two
        self._ends, self._above, self._square = (ends[0][kept], ends[1][kept]), corner[kept] < 2, (a == b)[kept]
        spare = np.where(b + 1 < own, b + 1, b - 1)  # a square has both its entries on `second`
        self.columns = np.column_stack([np.where(a == b, spare, a), b, own])[kept]
        """Three for each row."""

    def within(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector, Vector]:
        """For these ranges of the columns: the entries on `columns`, and each row's lower and upper bound."""
        ends = np.concatenate([lower, upper])
        p, q = ends[self._ends[0]], ends[self._ends[1]]
        present = (np.abs(p) <= tolerances.LOOSE) & (np.abs(q) <= tolerances.LOOSE)
        p, q = np.where(present, p, 0), np.where(present, q, 0)
        bottom = np.where(present & self._above, -p * q, -math.inf)
        top = np.where(present & ~self._above, -p * q, math.inf)
        entries = np.where(self._square, 0, -q), np.where(self._square, -p - q, -p), np.ones(len(p))
        return np.column_stack(entries), bottom, top

    def problem(self, lower: Vector, upper: Vector) -> Problem:
        """The formulation's, with these rows last. Each has its three entries stored in order, zero or not."""
        problem, old = self._problem, self._problem.matrix
        if not len(self.columns):
            return problem
        entries, bottom, top = self.within(lower, upper)
        starts = np.append(old.indptr, old.nnz + 3 * np.arange(1, len(bottom) + 1)).astype(np.int32)
        indices = np.append(old.indices, self.columns).astype(np.int32)
        return dataclasses.replace(
            problem,
            matrix=sparse.csr_array((np.append(old.data, entries), indices, starts), (len(starts) - 1, problem.width)),
            lower=np.append(problem.lower, bottom),
            upper=np.append(problem.upper, top),
            names=problem.names + ("",) * len(top),
        )
