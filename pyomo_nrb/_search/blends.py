"""Cuts on the allowances of priced followers whose feasible set is fixed. They need no branching.

Any feasible z can be blended with the optimal response v. Let z cost r more, and raise a row by w. The share
min(1, delta / r) of the way to z is near-optimal, so the allowance a is at least w times that. If w is at most W,
then for each rho of at least 2 delta

    a >= (2 delta / rho) w - (delta W / rho^2) r,

which is exact at w = W and r = rho. It is linear, since the optimal cost in r is the dual objective. Where z itself
would break the row, a blend stops short of it, and every rho will do.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector, entry_rows
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import merged

_OVERSHOOT, _STEEPEST = 1.05, 1e3
_PER_ROW, _PER_CUT = 2e-4, 5e-5  # work


class Blends:
    def __init__(self, formulation: SingleLevel, rows: Collection[int], clock: Clock) -> None:
        self._formulation, self._clock, base = formulation, clock, formulation.base
        self._members = _eligible(formulation)
        self._place = {j: i for i, j in enumerate(self._members)}
        self.rows = [k for k in rows if not self._place.keys().isdisjoint(base.protected[k].followers)]
        """The protected rows that it has cuts for."""
        self._bases: dict[int, Any] = {}
        if self.rows:
            followers = [base.followers[j] for j in self._members]
            self._all, counts = merged(followers), [len(follower.columns) for follower in followers]
            self._owner, self._starts = np.repeat(np.arange(len(counts)), counts), np.cumsum([0, *counts])
            self._deltas = np.array([follower.delta for follower in followers], dtype=float)

    def cuts(self, k: int, point: Vector, ranges: tuple[Vector, Vector], spread: Iterable[float] = (1.0,)) -> list[Cut]:
        """Those that `point` breaks, if they leave row k no room. They hold within `ranges`, which are per column.
        Each comes once for each multiple of the best rho in `spread`."""
        formulation, base, columns = self._formulation, self._formulation.base, self._all.columns
        point = point[: formulation.problem.width]
        self._clock.work += _PER_ROW
        normal, limit = base.inequality(base.protected[k])
        every = np.array([formulation.allowances[k, j] for j in base.protected[k].followers])
        allowances = np.array([formulation.allowances.get((k, j), -1) for j in self._members])
        spare = max(limit - normal @ point[: base.width] - point[every].sum(), 0.0)
        held, own = np.where(allowances >= 0, point[allowances], 0.0), normal[columns]
        costs = self._all.slopes(point[: base.width])
        z = self._towards(k, costs, own, held + spare / len(every))
        if z is None:
            return []

        used = np.flatnonzero(normal)
        least = np.zeros(base.width)
        least[used] = normal[used] * np.where(normal[used] > 0, ranges[0][used], ranges[1][used])
        levels, floors = self._sums(own * z), self._sums(least[columns])
        rises, most = levels - self._sums(own * point[columns]), levels - floors
        regrets = np.maximum(self._sums(costs * z) + self._duals @ point, 0)
        usable = np.flatnonzero((allowances >= 0) & (rises > tolerances.VERIFY) & (most < tolerances.LOOSE))
        rises, most, regrets, deltas = rises[usable], most[usable], regrets[usable], self._deltas[usable]
        breaks = most + least.sum() > limit + tolerances.VERIFY * max(1, abs(limit))
        flattest = deltas * np.where(breaks, 1, 2)
        best = np.maximum(most * regrets / rises, flattest)
        shortfalls = deltas / best * (2 * rises - most * regrets / best) - held[usable]
        if shortfalls.sum() <= spare + tolerances.VERIFY * max(1, abs(limit)) / 10:
            return []
        chosen = np.flatnonzero(shortfalls > max(10 * tolerances.LP, 1e-3 * shortfalls.max()))
        return [
            self._cut(usable[n], allowances[usable[n]], own, z, most[n], rho)
            for n in chosen.tolist()
            for rho in dict.fromkeys(max(factor * best[n], flattest[n]) for factor in spread)
        ]

    def _towards(self, k: int, costs: Vector, own: Vector, allowed: Vector) -> Vector | None:
        """Responses that raise the row for less per unit than the allowances assume."""
        steepest = _STEEPEST * max(1, np.abs(costs).max()) / np.abs(own).max(initial=tolerances.NOISE)
        worth = _OVERSHOOT * self._deltas / np.maximum(allowed, self._deltas / steepest)
        lp = self._lp
        if k in self._bases:
            lp.restore_basis(self._bases[k])
        lp.set_cost(costs - worth[self._owner] * own)
        if lp.solve() is not LPStatus.OPTIMAL:
            return None
        self._bases[k] = lp.save_basis()
        return lp.point()

    def _cut(self, i: int, allowance: int, own: Vector, z: Vector, most: float, rho: float) -> Cut:
        self._clock.work += _PER_CUT
        span, follower = slice(*self._starts[i : i + 2]), self._formulation.base.followers[self._members[i]]
        assert follower.prices is not None
        on_rise, on_regret = 2 * self._deltas[i] / rho, self._deltas[i] * most / rho**2
        duals, z, own, prices = slice(*self._duals.indptr[i : i + 2]), z[span], own[span], follower.prices
        columns = [allowance], follower.columns, prices.indices, self._duals.indices[duals]
        paid = prices.data * z[entry_rows(prices)]
        values = [-1.0], -on_rise * own, -on_regret * paid, -on_regret * self._duals.data[duals]
        limit = on_regret * (follower.cost @ z) - on_rise * (own @ z)
        return Cut.summing(np.concatenate(columns), np.concatenate(values), limit, optional=True)

    def _sums(self, values: Vector) -> Vector:
        return np.add.reduceat(values, self._starts[:-1])

    @cached_property
    def _duals(self) -> sparse.csr_array:
        """Per follower: its optimal cost, negated, in terms of the columns."""
        formulation, kkt = self._formulation, self._formulation.kkt
        assert kkt is not None
        owners = _owners(formulation, self._members)[kkt.system.quantities]
        amounts = np.where(kkt.payments == kkt.multipliers, kkt.system.limits, 1.0)
        kept, shape = (owners >= 0) & (amounts != 0), (len(self._members), formulation.problem.width)
        return sparse.csr_array((amounts[kept], (owners[kept], kkt.payments[kept])), shape)

    @cached_property
    def _lp(self) -> LinearProgram:
        """Any part of the feasible sets will do. Without a box, a cycle could raise a row without end."""
        base, whole = self._formulation.base, self._all
        owned, count = base.owned(whole), len(whole.columns)
        lower, upper = base.lower[owned], base.upper[owned]
        limits = np.abs(np.append(lower, upper))
        owners = np.tile(_owners(self._formulation, self._members)[owned], 2)
        sizes = np.zeros(len(self._members))
        np.maximum.at(sizes, owners[limits < tolerances.LOOSE], limits[limits < tolerances.LOOSE])
        matrix = sparse.csr_array(base.matrix[whole.rows][:, whole.columns])
        entries = np.abs(matrix.data)
        reach = np.maximum(sizes, 1)[self._owner] * 4 / entries.min(initial=1.0)
        lower[:count], upper[:count] = np.maximum(lower[:count], -reach), np.minimum(upper[:count], reach)
        return LinearProgram(matrix, whole.cost, lower, upper, self._clock, simplex_strategy=0)


def _eligible(formulation: SingleLevel) -> list[int]:
    base, kkt = formulation.base, formulation.kkt
    if kkt is None:
        return []
    dualised, everyone = np.isin(np.arange(base.width), kkt.follower.columns), range(len(base.followers))
    moved = set(_owners(formulation, everyone)[kkt.system.quantities[np.diff(kkt.leader.indptr) > 0]].tolist())
    return [
        j
        for j, follower in enumerate(base.followers)
        if follower.prices is not None and follower.hessian is None and j not in moved
        if len(follower.columns) and dualised[follower.columns].all() and 0 < (follower.delta or 0) < math.inf
    ]


def _owners(formulation: SingleLevel, followers: Iterable[int]) -> Indices:
    """Per quantity of the base problem: its follower's place among `followers`, or -1."""
    base = formulation.base
    owners = np.full(len(base.lower), -1)
    for i, j in enumerate(followers):
        owners[base.owned(base.followers[j])] = i
    return owners
