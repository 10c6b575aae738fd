"""Continuous followers whose cost is linear at the leader's decision, many to one LP.

The LP is over moves away from the point, so the size of the values costs no digits. Its blocks are independent:
one solve gives every follower's optimum, and one more gives each follower's worst response for its next protected row.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._engines.near_first import NearFirst
from pyomo_nrb._engines.units import units_of
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._verification.findings import Finding, Optimality
from pyomo_nrb._verification.site import Site

_COLUMNS = 400  # per LP: beyond this, longer pivots outweigh the saved calls
_OPEN = 1e-7
_TIES = 10


class _Mixed(Exception):
    """Some follower of several has no optimum, or no worst response."""


def examine_linear(
    site: Site, chosen: Sequence[int], directions: Mapping[int, list[Vector]], details: bool
) -> dict[int, Finding]:
    batches, width, findings = defaultdict(list), 0, dict[int, Finding]()
    for j in chosen:
        follower, nothing = site.problem.followers[j], np.zeros(0)
        if len(follower.columns):
            batches[width // _COLUMNS].append(j)
            width += len(follower.columns)
        else:
            findings[j] = Finding(Optimality(0.0, True, follower.delta is not None or None, nothing, nothing))
    groups = list(batches.values())
    while groups:
        group = groups.pop()
        try:
            findings.update(
                zip(group, _Group(site, group).examine([directions[j] for j in group], details), strict=True)
            )
        except _Mixed:
            groups += [[j] for j in group]
    return findings


class _Group:
    """Each follower has its rows, and then one for its cost."""

    def __init__(self, site: Site, chosen: list[int]) -> None:
        self._site, self._followers = site, [site.problem.followers[j] for j in chosen]
        self._gradients = [site.gradient(follower) for follower in self._followers]
        lefts = np.cumsum([0, *(len(f.columns) for f in self._followers)])
        tops = np.cumsum([0, *(len(f.rows) + 1 for f in self._followers)])
        self._n, m = n, _ = int(lefts[-1]), int(tops[-1])
        self._lefts, self._tops, self._costs = lefts, n + tops, n + tops[1:] - 1
        self._spans = [slice(a, b) for a, b in zip(lefts.tolist(), lefts[1:].tolist(), strict=False)]
        self._down, self._up = np.full(n + m, -math.inf), np.full(n + m, math.inf)
        parts, tight = [], np.zeros(n + m)
        for k, (j, follower) in enumerate(zip(chosen, self._followers, strict=True)):
            (rows, columns, values), gradient = site.entries(j), self._gradients[k][0]
            priced = np.flatnonzero(gradient)
            parts.append((rows + tops[k], columns + lefts[k], values))
            parts.append((np.full(len(priced), tops[k + 1] - 1), priced + lefts[k], gradient[priced]))
            for limits, room in zip(
                (self._down, self._up, tight), (*site.room(follower), site.tight(follower)), strict=True
            ):
                limits[self._spans[k]] = room[: len(gradient)]
                limits[self._tops[k] : self._costs[k]] = room[len(gradient) :]
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        self._deltas = np.array([follower.delta or 0.0 for follower in self._followers])
        real = self._deltas > [tolerances.LP * floor for _, _, floor in self._gradients]
        places = np.concatenate([np.arange(n + m), np.arange(n + m), self._costs[real]])
        limits = np.concatenate(
            [*(np.where(np.abs(x) > tight, x, 0) for x in (self._down, self._up)), self._deltas[real]]
        )
        self._units = units = units_of((m, n), rows, columns, values, places, limits)
        self._down, self._up = self._down / units, self._up / units
        starts = np.searchsorted(rows, np.arange(m + 1)).astype(np.int32)
        scaled = values * units[columns] / units[n + rows]
        self._matrix = sparse.csr_array((scaled, columns.astype(np.int32), starts), (m, n))
        self._widths, cost = lefts[1:] - lefts[:-1], np.concatenate([gradient for gradient, _, _ in self._gradients])
        self._weights = units[:n] / units[self._costs].repeat(self._widths)
        self._cost = cost * self._weights
        self._lp = NearFirst(self._matrix, self._cost, self._down, self._up, site.clock)

    def examine(self, directions: list[list[Vector]], details: bool) -> list[Finding]:
        status, ray = self._solve_followers()
        if status is not LPStatus.OPTIMAL:
            return [Finding(Optimality(math.inf if status is LPStatus.UNBOUNDED else math.nan, False, ray=ray))]
        site, n, units = self._site, self._n, self._units
        optimum, multipliers = self._lp.quantities(), self._lp.multipliers() / units
        # Near-optimality is measured from the true optimum, whatever the checked response is.
        down, up = np.minimum(self._down - optimum, 0), np.maximum(self._up - optimum, 0)
        up[self._costs] = self._deltas / units[self._costs]
        worst = self._worst(directions, optimum[:n], down, up)
        bounded = self._bounded(down, up) if details else [None] * len(directions)
        findings = []
        for k, follower in enumerate(self._followers):
            (gradient, spread, floor), move = self._gradients[k], (optimum[self._spans[k]] * units[self._spans[k]])
            gap = float(-gradient @ move) + 0.0
            ok = site.is_feasible(follower) and (
                gap <= site.tolerance * floor
                or gap <= site.tolerance * site.cost_size(follower, gradient, spread, move)
            )
            prices = multipliers[self._tops[k] : self._costs[k]] * units[self._costs[k]]
            findings.append(
                Finding(Optimality(gap, ok, bounded[k], prices, site.point[follower.columns] + move), worst[k])
            )
        return findings

    def _solve_followers(self) -> tuple[LPStatus, Vector | None]:
        """With the ray of a follower that is unbounded."""
        for _ in range(_TIES):
            status = self._lp.solve()
            if status is not LPStatus.OPTIMAL and len(self._followers) > 1:
                raise _Mixed
            if status is not LPStatus.UNBOUNDED:
                return status, None
            ray, spread = self._ray(self._down, self._up), self._gradients[0][1] * self._weights
            gain, doubt = -self._cost @ ray, spread @ np.abs(ray)
            if not 0 < gain <= self._site.tolerance * doubt:
                break
            # The leader's prices are within the tolerance of a tie along the ray, so they count as that tie.
            self._cost = self._cost + gain / doubt * spread * np.sign(ray)
            self._lp.set_cost(self._cost)
            self._lp.set_bounds(self._down, self._up)
        return status, ray * self._units[: self._n]

    def _ray(self, down: Vector, up: Vector) -> Vector:
        """The best of the moves that can go on for ever, within a box."""
        box = np.append(np.ones(self._n), np.full(len(up) - self._n, math.inf))
        self._lp.set_bounds(np.where(np.isinf(down), -box, 0), np.where(np.isinf(up), box, 0))
        if self._lp.solve() is not LPStatus.OPTIMAL:
            raise NumericalError("A follower's unbounded directions could not be found. Rescale the model.")
        return self._lp.point()

    def _worst(
        self, directions: list[list[Vector]], optimum: Vector, down: Vector, up: Vector
    ) -> list[list[Vector | None]]:
        found: list[list[Vector | None]] = [[] for _ in directions]
        units = self._units[: self._n]
        if any(directions):
            self._lp.set_bounds(down, up)
        for turn in range(max(map(len, directions))):
            asked = [k for k, own in enumerate(directions) if turn < len(own)]
            cost = np.zeros(self._n)
            for k in asked:
                cost[self._spans[k]] = directions[k][turn]
            cost *= units
            largest = np.maximum.reduceat(np.abs(cost), self._lefts[:-1])
            self._lp.set_cost(-cost / (largest + (largest == 0)).repeat(self._widths))
            status = self._lp.solve()
            if status is LPStatus.INFEASIBLE:
                raise NumericalError("No near-optimal response was found, although one exists. Rescale the model.")
            if status is LPStatus.UNBOUNDED and len(directions) > 1:
                raise _Mixed
            move = (optimum + self._lp.point()) * units if status is LPStatus.OPTIMAL else None
            for k in asked:
                found[k].append(None if move is None else move[self._spans[k]])
        return found

    def _bounded(self, down: Vector, up: Vector) -> list[bool | None]:
        """Whether each near-optimal set is."""
        n, asked = self._n, np.array([follower.delta is not None for follower in self._followers])
        has_lower, has_upper = np.isfinite(down), np.isfinite(up)
        bounded = np.ones(len(asked), dtype=bool)
        if (asked & ~np.logical_and.reduceat((has_lower & has_upper)[:n], self._lefts[:-1])).any():
            # A ray that is not a line opens some slack. What remains is a subspace, and a generic direction finds it.
            inward = has_lower * 1.0 - has_upper
            opening = inward[:n] + np.bincount(
                self._matrix.indices, self._matrix.data * np.repeat(inward[n:], np.diff(self._matrix.indptr)), n
            )
            lines = [] if (has_lower | has_upper)[:n].all() else [np.random.default_rng(0).normal(size=n)]
            for direction in (opening, *lines):
                self._lp.set_cost(-direction)
                bounded &= np.add.reduceat(direction * self._ray(down, up), self._lefts[:-1]) <= _OPEN
        return [is_so if wanted else None for is_so, wanted in zip(bounded.tolist(), asked, strict=True)]
