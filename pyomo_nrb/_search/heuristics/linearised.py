"""The single-level arrays near one point, with each product or other term replaced by its tangent plane.

For a product, that is exact wherever one factor stays as it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._oracles.base import linking
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.heuristics.trials import Trial

WEIGHT = 1e4
"""Of a violation, against the leader's cost."""
_DIFFERENCE = 1e-7
_PER_BUILD, _PER_ENTRY = 5e-4, 1e-7  # work
_OPTIONS: dict[str, Any] = {"presolve": "on", "simplex_strategy": 0, "simplex_dual_edge_weight_strategy": 1}


class Linearised:
    """Its columns are the formulation's without the products, then two that relax each of the leader's rows."""

    def __init__(self, formulation: SingleLevel, clock: Clock) -> None:
        self.formulation, self._clock = formulation, clock
        base, problem = formulation.base, formulation.problem
        self.width = n = problem.width - len(formulation.products.columns)
        # A term that only the objective holds goes straight into it, which often leaves the rows free of products.
        terms, definitions = formulation.definitions
        alone = ~np.isin(terms, base.matrix.indices) & np.isinf(base.lower[terms]) & np.isinf(base.upper[terms])
        self._objective = problem.cost + problem.matrix[definitions[alone]].T @ problem.cost[terms[alone]]
        self._constant = -float(problem.cost[terms[alone]] @ problem.lower[problem.width + definitions[alone]])
        dropped = np.concatenate([formulation.implied, formulation.fits, definitions[alone]])
        kept = np.setdiff1d(np.arange(problem.matrix.shape[0]), dropped)
        self._general = [] if base.terms is None else [k for k in base.terms.general if base.needed_terms[k]]
        self.lower, self.upper = (
            np.concatenate([x[:n], x[problem.width + kept], np.zeros(len(self._general))])
            for x in (problem.lower, problem.upper)
        )
        """Per quantity, without the relaxing columns. The rows of the base problem come first."""
        self.stationarity = kept[:0] if formulation.kkt is None else np.searchsorted(kept, formulation.kkt.stationarity)
        self._gaps = problem.matrix[formulation.gaps].T

        self._frozen = np.append(base.step > 0, np.zeros(n - base.width, dtype=bool))
        """The columns that an LP may not move: integers, and all that a follower without multipliers sees."""
        leaders = abs(base.matrix) @ (~base.decisions).astype(float) > 0
        for follower in base.followers:
            leaders[follower.rows] = False
            if not (follower.linear or formulation.is_dualised(follower)):
                self._frozen[follower.columns] = self._frozen[linking(base, follower)] = True
                self._frozen[[used.column for used in follower.multipliers if used.column is not None]] = True
        if base.terms is not None:  # a response to a tangent plane would not be optimal
            seen = np.isin(base.terms.columns, base.matrix[np.concatenate([f.rows for f in base.followers])].indices)
            self._frozen[base.terms.mentions[np.flatnonzero(seen)].indices] = True
        self.soft = np.flatnonzero(leaders)
        """The leader's rows that the followers take part in."""
        rows, count = problem.matrix[kept], len(self.soft)
        relaxing = sparse.csr_array((np.ones(count), (self.soft, np.arange(count))), (len(kept), count))
        self._plain = sparse.csr_array(sparse.hstack([rows[:, :n], relaxing, -relaxing], format="csr"))
        self._on_products = rows[:, n:]
        self._programs: dict[str, LocalProgram] = {}

    def point(self, trial: Trial) -> Vector:
        """With the followers' multipliers, and the sums that are squared."""
        formulation, kkt = self.formulation, self.formulation.kkt
        point = np.append(trial.point, np.zeros(self.width - len(trial.point)))
        if kkt is not None:
            point[kkt.multipliers] = kkt.multipliers_from(trial.rates)
        return formulation.products.with_sums(point)

    def rates(self, point: Vector, earlier: Vector) -> Vector:
        """Per quantity of the base problem. Followers without multipliers here keep the `earlier` ones."""
        kkt, rates = self.formulation.kkt, earlier.copy()
        if kkt is not None:
            rates[kkt.system.quantities] = 0
            np.subtract.at(rates, kkt.system.quantities, kkt.system.sides * point[kkt.multipliers])
        return rates

    def cost(self, point: Vector) -> tuple[float, Vector]:
        """The leader's, and its gradient."""
        value, gradient = self._expanded(self._objective, point)
        return value + self._constant, gradient

    def gap(self, point: Vector, shares: Vector) -> tuple[float, Vector]:
        """A weighted sum of the blocks' duality gaps, and its gradient."""
        return self._expanded(self._gaps @ shares, point)

    def program(self, name: str, point: Vector, cost: Vector, lower: Vector, upper: Vector) -> LocalProgram:
        """Programs of one `name` start from each other's basis."""
        n, extra, (matrix, shift) = self.width, np.zeros(2 * len(self.soft)), self._rows(point)
        lower = np.concatenate([np.where(self._frozen, point, lower[:n]), extra, lower[n:] + shift])
        upper = np.concatenate([np.where(self._frozen, point, upper[:n]), extra + math.inf, upper[n:] + shift])
        cost, earlier = np.append(cost, extra + WEIGHT), self._programs.get(name)
        self._clock.work += _PER_BUILD
        if earlier is not None and matrix is self._plain and not earlier.is_extended:
            lp = earlier.lp
            lp.set_cost(cost)
            lp.set_bounds(lower, upper)
        else:
            self._clock.work += _PER_BUILD + _PER_ENTRY * matrix.nnz
            lp = LinearProgram(matrix, cost, lower, upper, self._clock, **_OPTIONS)
            if earlier is not None and earlier.basis is not None:
                lp.restore_basis(earlier.basis)
        self._programs[name] = LocalProgram(self, lp, lower, upper, earlier and earlier.basis)
        return self._programs[name]

    def _rows(self, point: Vector) -> tuple[Sparse, Vector]:
        """The matrix, and what the tangent planes add to each row's bounds."""
        matrix, shift = self._plain, np.zeros(self._plain.shape[0])
        if self._on_products.nnz:
            products = self.formulation.products
            a, b, places = point[products.first], point[products.second], np.arange(len(products.first))
            where = np.tile(places, 2), np.append(products.first, products.second)
            planes = sparse.csr_array((np.append(b, a), where), (len(places), matrix.shape[1]))
            matrix, shift = sparse.csr_array(matrix + self._on_products @ planes), self._on_products @ (a * b)
        if self._general:
            planes = np.array([self._tangent(k, point) for k in self._general])
            matrix = sparse.csr_array(sparse.vstack([matrix, sparse.csr_array(planes[:, :-1])]))
            shift = np.append(shift, planes[:, -1])
        return matrix, shift

    def _tangent(self, k: int, point: Vector) -> Vector:
        """To a term that is not quadratic, by differences: a row, then its right-hand side."""
        terms = self.formulation.base.terms
        assert terms is not None
        expression, values, row = terms.general[k], point.tolist(), np.zeros(self._plain.shape[1] + 1)
        assert expression is not None
        here = expression.at(values)
        for column in expression.columns():
            for step in (_DIFFERENCE, -_DIFFERENCE):
                values[column] += step
                slope = (expression.at(values) - here) / step
                values[column] = float(point[column])
                if math.isfinite(slope):
                    row[column] = -slope
                    break
        self._clock.work += _PER_ENTRY * 100 * len(expression.columns()) ** 2
        row[-1], row[terms.columns[k]] = here + row[: len(point)] @ point, 1
        return np.nan_to_num(row)

    def _expanded(self, row: Vector, point: Vector) -> tuple[float, Vector]:
        products, n = self.formulation.products, self.width
        a, b, weights = point[products.first], point[products.second], row[n:]
        slopes = np.bincount(products.first, weights * b, n) + np.bincount(products.second, weights * a, n)
        return float(row[:n] @ point + weights @ (a * b)), row[:n] + slopes


class LocalProgram:
    def __init__(self, parent: Linearised, lp: LinearProgram, lower: Vector, upper: Vector, basis: Any) -> None:
        self._parent, self.lp, self._lower, self._upper = parent, lp, lower[: lp.width], upper[: lp.width]
        self.basis = basis
        """From before any row or column was added."""
        self.is_extended = False

    def new_columns(self, upper: Vector) -> Indices:
        """Each from zero up to its entry."""
        self._extend()
        self._lower, self._upper = np.append(self._lower, np.zeros(len(upper))), np.append(self._upper, upper)
        return self.lp.add_columns(upper)

    def add(self, cuts: Sequence[Cut]) -> None:
        if cuts:
            self._extend()
            self.lp.add_cuts(cuts)

    def in_place_of(self, row: int, cut: Cut) -> Cut:
        """A stronger form of one of the leader's rows, relaxed along with it."""
        parent = self._parent
        relaxing = parent.width + int(np.searchsorted(parent.soft, row)) + np.array([0, len(parent.soft)])
        return Cut(np.append(cut.columns, relaxing), np.append(cut.values, [-1, -1]), cut.limit)

    def confine(self, columns: Indices, centre: Vector, radius: Vector) -> None:
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[columns] = np.clip(centre - radius, lower[columns], upper[columns])
        upper[columns] = np.clip(centre + radius, lower[columns], upper[columns])
        self.lp.set_bounds(lower, upper)

    def solve(self) -> tuple[Vector, float] | None:
        """The point, and by how much it relaxes the leader's rows."""
        try:
            if self.lp.solve() is not LPStatus.OPTIMAL:
                return None
        except NumericalError:
            return None
        point, n = self.lp.point(), self._parent.width
        return point[:n], float(point[n : n + 2 * len(self._parent.soft)].sum())

    def _extend(self) -> None:
        if not self.is_extended:
            self.solve()
            self.basis, self.is_extended = self.lp.save_basis(), True
