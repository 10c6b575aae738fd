"""Bring products' columns to their true values: by tangents to a square, or by splitting a factor's range."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.handlers.base import Contender, Context
from pyomo_nrb._search.nodes import Node

_NARROWEST = 1e-9
_TOWARDS_MIDDLE = 0.25
_DEEPEST_UNBOUNDED = 40  # beyond this depth, splitting is not expected to make a relaxation bounded
_LOPSIDED = 1 / 32
_TANGENTS = 200


class Products(Contender):
    """Only the leader's terms must come out right. The other products merely tighten the relaxation."""

    converges = True

    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        return len(formulation.products.columns) > 0

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        formulation = context.formulation
        self._products, self._base = formulation.products, formulation.base
        self._squares = np.flatnonzero(self._products.first == self._products.second)
        self._weights = np.asarray(abs(formulation.problem.matrix).sum(axis=0))[self._products.columns]

    def separate(self, node: Node) -> list[Cut]:
        products, point, squares = self._products, node.relaxed.quantities, self._squares
        at = point[products.first[squares]]
        shortfalls = (at * at - point[products.columns[squares]]) / np.maximum(1, np.abs(at))
        shortfalls[np.abs(at) > tolerances.LOOSE] = 0
        short = np.argsort(-shortfalls, kind="stable")[:_TANGENTS]
        short = short[shortfalls[short] > max(3 * tolerances.LP, 1e-3 * shortfalls.max(initial=0))]
        sizes = np.maximum(1, np.abs(at))
        return [
            Cut(np.array([products.first[p], products.columns[p]]), np.array([2 * x, -1]) / size, x * x / size, True)
            for p, x, size in zip(squares[short].tolist(), at[short].tolist(), sizes[short].tolist(), strict=True)
        ]

    def is_broken(self, node: Node) -> bool:
        terms = self._base.terms
        if terms is None:
            return False
        point, checked = node.relaxed.quantities[: self._base.width], terms.quadratic & self._base.needed_terms
        true = terms.values(point)[checked]
        errors = np.abs(point[terms.columns[checked]] - true)
        return bool((errors > tolerances.CURVED * np.maximum(1, np.abs(true)) / 4).any())

    def candidates(self, node: Node) -> tuple[Indices, Vector]:
        products = self._products
        if node.relaxed.ray is not None and node.depth > _DEEPEST_UNBOUNDED:
            return np.empty(0, dtype=np.intp), np.empty(0)
        errors = products.errors(node.relaxed.quantities)
        errors[self._squares] = np.maximum(errors[self._squares], 0)  # tangents see to the rest
        errors = np.where(np.abs(errors) > tolerances.LP, np.abs(errors) * self._weights, 0)
        lower, upper = self.context.relaxation.ranges(node)
        totals = sum(np.bincount(factors, errors, len(lower)) for factors in (products.first, products.second))
        wide = self._splittable(lower, upper) & (upper - lower > _NARROWEST) & (lower < tolerances.LOOSE)
        columns = np.flatnonzero(wide & (upper > -tolerances.LOOSE) & (totals > 0))
        return columns, np.asarray(totals)[columns]

    def _splittable(self, lower: Vector, upper: Vector) -> Mask:
        """Splitting one factor alone only halves the error, which takes thousands of nodes round a smooth optimum. So
        once that factor's range is narrow, the other's may be split too."""
        formulation, products = self.context.formulation, self._products
        low, high = formulation.ranges
        chosen, finite = formulation.splittable.copy(), (high > low) & (high - low < tolerances.LOOSE)
        shares = np.ones(len(low))
        shares[finite] = (upper[finite] - lower[finite]) / (high[finite] - low[finite])
        for one, other in ((products.first, products.second), (products.second, products.first)):
            chosen[other[finite[other] & (other < self._base.width) & (shares[one] < _LOPSIDED * shares[other])]] = True
        return chosen

    def split(self, node: Node, key: int) -> list[Node]:
        low, high = (float(bounds[key]) for bounds in self.context.relaxation.ranges(node))
        at = min(max(float(node.relaxed.point[key]), low, -tolerances.LOOSE), high, tolerances.LOOSE)
        if low < -tolerances.LOOSE and high > tolerances.LOOSE:
            cut = min(max(at, -1e3), 1e3)
        elif high > tolerances.LOOSE:
            cut = min(max(2 * at - low, low + max(1, abs(low))), low + 8 * max(1, abs(low)), (low + high) / 2)
        elif low < -tolerances.LOOSE:
            cut = max(min(2 * at - high, high - max(1, abs(high))), high - 8 * max(1, abs(high)), (low + high) / 2)
        else:
            cut = at + _TOWARDS_MIDDLE * ((low + high) / 2 - at)
        step = float(self.context.relaxation.problem.step[key])
        cut = min(math.floor(cut / step) * step, high - step) if step else cut
        return [node.within(key, -math.inf, cut), node.within(key, cut + step, math.inf)]
