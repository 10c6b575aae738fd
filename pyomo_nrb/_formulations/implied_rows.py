"""The tree's duality rows and McCormick rows, for a reader that has the KKT conditions in the user's units already."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.envelopes import Envelopes
from pyomo_nrb._formulations.identities import Identities
from pyomo_nrb._formulations.single_level import single_level
from pyomo_nrb._presolve.restating import in_units
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._problem.arrays import Mask, Sparse, Vector
from pyomo_nrb._problem.problem import Problem


class ImpliedRows:
    """Its results are over the problem's columns, then a multiplier for each of `labels`, then products."""

    def __init__(self, problem: Problem, followers: Sequence[int], largest: Mapping[str, float]) -> None:
        """`largest` bounds the multipliers, by label."""
        scaled, n = scale(problem), problem.width
        restated = in_units(problem, scaled.units, scaled.cost_units, 1.0)
        chosen = tuple(restated.followers[j] for j in followers)
        whole = single_level(dataclasses.replace(restated, followers=chosen, protected=()))
        kkt, upper, width = whole.kkt, whole.problem.upper.copy(), whole.problem.width
        assert kkt is not None
        system, self.labels, self._units = kkt.system, kkt.system.labels, scaled.column_units
        cost_units = np.ones(len(problem.lower))
        for j in followers:
            cost_units[problem.owned(problem.followers[j])] = scaled.cost_units[j]
        rates, tops = (scaled.units / cost_units)[system.quantities], np.array([largest[k] for k in self.labels])

        # Each of the formulation's columns, in ours. A multiplier that is zero drops out, with its limit.
        loose, own = kkt.payments != kkt.multipliers, n + np.arange(len(rates))
        columns = np.append(kkt.multipliers, kkt.payments[loose])
        factors = np.append(rates, (rates * system.limits)[loose])
        upper[columns] = np.minimum(upper[columns], factors * np.append(tops, tops[loose]))
        products, start = whole.products.columns, n + len(rates)
        values = np.concatenate([1 / self._units, factors * (upper[columns] > 0), np.ones(len(products))])
        rows = np.concatenate([np.arange(n), columns, products])
        places = np.concatenate([np.arange(n), own, own[loose], start + np.arange(len(products))])
        self._ours = sparse.csr_array((values, (rows, places)), (width, start + len(products)))
        for sums, matrix, arguments in whole.products.sums:
            placed = sparse.csr_array((np.ones(len(sums)), (sums, np.arange(len(sums)))), (width, len(sums)))
            self._ours += placed @ matrix @ self._ours[arguments]
        foreign = ~np.isin(np.arange(width), np.concatenate([rows, *(part[0] for part in whole.products.sums)]))
        implied = whole.implied[abs(whole.problem.matrix[whole.implied]) @ foreign == 0]
        bounded = dataclasses.replace(whole.problem, upper=upper)
        self._whole = dataclasses.replace(whole, problem=bounded, implied=implied)

    def rows(self) -> tuple[Sparse, Sparse, Vector]:
        """`duality @ w == 0` and `envelope @ w <= limits`. A row with a product that has no envelope says nothing."""
        whole, envelopes = self._whole, Envelopes(self._whole)
        entries, bottom, top = envelopes.within(*whole.ranges)
        present, free = np.isfinite(bottom) | np.isfinite(top), np.zeros(whole.problem.width)
        free[np.setdiff1d(whole.products.columns, envelopes.columns[present, 2])] = 1
        duality = whole.problem.matrix[whole.implied]
        duality = duality[np.flatnonzero(abs(duality) @ free == 0)]
        kept = np.flatnonzero(present & np.isin(envelopes.columns[:, 2], duality.indices))
        signs = np.where(np.isfinite(top), 1, -1)[kept, None]
        where = np.repeat(np.arange(len(kept)), 3), envelopes.columns[kept].ravel()
        envelope = sparse.csr_array(((signs * entries[kept]).ravel(), where), (len(kept), len(free)))
        return duality @ self._ours, envelope @ self._ours, np.minimum(top, -bottom)[kept]

    def linearised(self, products: Sequence[tuple[float, int, int]]) -> tuple[Vector, Mask]:
        """For a sum of `weight * w[a] * w[b]`: slopes that equal a part of it, and which products that part holds."""
        known = self._identities.places
        places = np.array([known.get((min(a, b), max(a, b)), -1) for _, a, b in products], dtype=np.intp)
        weights = np.zeros(len(known) + 1)  # the last is for products that no row has
        weights[places] = [weight * self._units[a] * self._units[b] for weight, a, b in products]
        slopes, done = self._identities.reduce(weights[:-1])
        return np.append(slopes, np.zeros(len(known))) @ self._ours, np.append(done, False)[places]

    @cached_property
    def _identities(self) -> Identities:
        return Identities(self._whole)
