"""The single-level arrays near one point, with each product replaced by its tangent plane.

That is exact wherever one factor stays as it is.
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
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.heuristics.trials import Trial

_PER_BUILD, _PER_ENTRY = 1.5e-3, 1.5e-7  # work


class Linearised:
    """Its columns are the formulation's without the products, then one that relaxes each of the leader's rows."""

    def __init__(self, formulation: SingleLevel, clock: Clock) -> None:
        self.formulation, self._clock = formulation, clock
        base, problem, products = formulation.base, formulation.problem, formulation.products
        self.width = n = problem.width - len(products.columns)
        kept = np.setdiff1d(np.arange(problem.matrix.shape[0]), np.append(formulation.implied, formulation.fits))
        rows = problem.matrix[kept]
        self._plain, self._on_products = rows[:, :n], rows[:, n:]
        self.lower, self.upper = (np.append(x[:n], x[problem.width + kept]) for x in (problem.lower, problem.upper))
        """Per quantity, without the relaxing columns. The rows of the base problem come first."""
        self.cost, self._gaps = problem.cost[:n], problem.matrix[formulation.gaps].T
        self.stationarity = kept[:0] if formulation.kkt is None else np.searchsorted(kept, formulation.kkt.stationarity)
        self._bases: dict[str, Any] = {}

        self.frozen = np.append(base.step > 0, np.zeros(n - base.width, dtype=bool))
        """The columns that an LP may not move: integers, and all that a follower without multipliers sees."""
        leaders = np.ones(base.matrix.shape[0], dtype=bool)
        for follower in base.followers:
            leaders[follower.rows] = False
            if not (follower.linear or formulation.is_dualised(follower)):
                self.frozen[follower.columns] = self.frozen[linking(base, follower)] = True
                self.frozen[[used.column for used in follower.multipliers if used.column is not None]] = True
        if base.terms is not None:
            general = np.flatnonzero(~base.terms.quadratic)
            self.frozen[base.terms.columns[general]] = self.frozen[base.terms.mentions[general].indices] = True
        leaders &= abs(base.matrix) @ (~base.decisions).astype(float) > 0
        self.soft = np.flatnonzero(leaders)
        """The leader's rows that the followers take part in."""
        count = len(self.soft)
        self._relaxing = sparse.csr_array((np.ones(count), (self.soft, np.arange(count))), (len(kept), count))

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

    def gap(self, point: Vector, shares: Vector) -> tuple[float, Vector]:
        """A weighted sum of the blocks' duality gaps, and its gradient."""
        products, row = self.formulation.products, self._gaps @ shares
        linear, weights = row[: self.width], row[self.width :]
        a, b = point[products.first], point[products.second]
        slopes = np.bincount(products.first, weights * b, self.width) + np.bincount(
            products.second, weights * a, self.width
        )
        return float(linear @ point + weights @ (a * b)), linear + slopes

    def program(
        self, name: str, point: Vector, cost: Vector, lower: Vector, upper: Vector, weight: float
    ) -> LocalProgram:
        """`weight` is the price of relaxing a row. Programs of one `name` start from each other's basis."""
        products, n, count = self.formulation.products, self.width, len(self.soft)
        a, b, places = point[products.first], point[products.second], np.arange(len(products.first))
        where = np.tile(places, 2), np.append(products.first, products.second)
        tangents = self._on_products @ sparse.csr_array((np.append(b, a), where), (len(places), n))
        matrix = sparse.csr_array(
            sparse.hstack([self._plain + tangents, self._relaxing, -self._relaxing], format="csr")
        )
        shift, extra = self._on_products @ (a * b), np.zeros(2 * count)
        lower, upper = lower.copy(), upper.copy()
        lower[:n][self.frozen] = upper[:n][self.frozen] = point[self.frozen]
        lower = np.concatenate([lower[:n], extra, lower[n:] + shift])
        upper = np.concatenate([upper[:n], extra + math.inf, upper[n:] + shift])
        self._clock.work += _PER_BUILD + _PER_ENTRY * matrix.nnz
        options = {"presolve": "on", "simplex_strategy": 0, "simplex_dual_edge_weight_strategy": 1}
        lp = LinearProgram(matrix, np.append(cost, extra + weight), lower, upper, self._clock, **options)
        return LocalProgram(self, lp, lower, upper, self._bases, name)


class LocalProgram:
    def __init__(
        self, parent: Linearised, lp: LinearProgram, lower: Vector, upper: Vector, bases: dict[str, Any], name: str
    ) -> None:
        self._parent, self._lp, self._bases, self._name = parent, lp, bases, name
        self._lower, self._upper, self._has_cuts = lower, upper, False
        if name in bases:
            lp.restore_basis(bases[name])

    def add(self, cuts: Sequence[tuple[int, Cut]]) -> None:
        """Each cut is a stronger form of one of the leader's rows, and is relaxed along with it."""
        parent = self._parent
        if cuts and not self._has_cuts and self._name not in self._bases:
            self.solve()
        first = parent.width + np.searchsorted(parent.soft, [row for row, _ in cuts])
        self._lp.add_cuts(
            [
                Cut(
                    np.append(cut.columns, [column, column + len(parent.soft)]),
                    np.append(cut.values, [-1, -1]),
                    cut.limit,
                )
                for column, (_, cut) in zip(first.tolist(), cuts, strict=True)
            ]
        )
        self._has_cuts |= bool(cuts)

    def prefer_above(self, columns: Any, floors: Vector, weight: float) -> None:
        self._lp.add_shortfalls(columns, floors, weight)
        self._has_cuts = True

    def confine(self, columns: Any, centre: Vector, radius: Vector) -> None:
        lower, upper = self._lower[: self._lp.width].copy(), self._upper[: self._lp.width].copy()
        lower[columns] = np.clip(centre - radius, lower[columns], upper[columns])
        upper[columns] = np.clip(centre + radius, lower[columns], upper[columns])
        self._lp.set_bounds(lower, upper)

    def solve(self) -> tuple[Vector, float] | None:
        """The point, and the LP's value."""
        try:
            if self._lp.solve() is not LPStatus.OPTIMAL:
                return None
        except NumericalError:
            return None
        if not self._has_cuts:
            self._bases[self._name] = self._lp.save_basis()
        return self._lp.point()[: self._parent.width], self._lp.value()
