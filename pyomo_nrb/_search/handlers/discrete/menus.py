"""Decompose over followers that have prices, a fixed feasible set and few responses.

A follower's *menu* has an entry for each response that it can be made to choose, and each level to which its
near-optimal responses may raise a protected row. An entry costs what the leader must pay for it at the least. Choosing
one entry per follower is a relaxation, and is exact if no two followers see the same price. An entry's cost starts as
an LP's bound, and is made exact once it matters.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.mip_turn import mip_turn
from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._formulations.responses import ResponseRows
from pyomo_nrb._oracles.small_milp import SmallMilp
from pyomo_nrb._presolve.grids import below, is_delicate, spacings
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Problem

_MOST_ENTRIES, _MOST_IN_ALL = 3000, 40_000
_ROUNDS = 30
_WORK = 2.0  # of one MILP


class Menu:
    def __init__(
        self,
        rows: ResponseRows,
        listed: Vector,
        share: Vector,
        ranges: tuple[Vector, Vector],
        step: Vector,
        clock: Clock,
    ) -> None:
        """The leader pays `np.append(y, 1) @ share @ x` for response y."""
        self.discrete, self.guard = rows.discrete, rows.guards[0] if rows.guards else None
        self.guards = len(rows.guards)
        discrete, self._share, self._clock = rows.discrete, share, clock
        assert discrete.prices is not None
        self._ranges, self._step = [end[discrete.linking] for end in ranges], step[discrete.linking]
        tariffs, costs = listed @ discrete.prices, listed @ discrete.follower.cost
        heights = listed @ self.guard.direction if self.guard else np.zeros(len(listed))
        # Of the responses that feel the prices alike, only the cheapest can be optimal, or be the first to threaten.
        rivals = _cheapest(np.column_stack([tariffs, heights]), costs, ties=False)
        self._tariffs, self._costs, self._heights = tariffs[rivals], costs[rivals], heights[rivals]
        candidates, levels = _cheapest(tariffs, costs, ties=True), np.unique(heights)
        self.size = int((len(levels) - np.searchsorted(levels, heights[candidates])).sum())
        chosen, level = np.nonzero(
            heights[candidates[: len(candidates) * (self.size <= _MOST_ENTRIES)], None] <= levels
        )
        self.responses, self.levels = listed[candidates[chosen]], levels[level]
        self.values = np.full(len(chosen), -math.inf)
        self.decisions: dict[int, Vector | None] = {}
        """Of the entries whose values are exact."""

    def estimate(self) -> None:
        # The columns are x and the follower's optimal cost. The last row ties that to the entry's response.
        rows = np.column_stack([-self._tariffs, np.ones(len(self._costs))])
        self._milp = SmallMilp(np.vstack([rows, -rows[0]]), np.append(self._step, 0), self._clock)
        self.values = np.array([self._milp.relaxed(*self._posed(e)) for e in range(len(self.values))])

    def refine(self, entries: Indices) -> bool:
        """False if they were exact already."""
        fresh = [e for e in entries.tolist() if e not in self.decisions]
        for e in fresh:
            cost, lower, upper = self._posed(e)
            grid = float(spacings(sparse.csr_array(cost[None, :-1]), self._step)[0])
            found = self._milp.solve(cost, lower, upper, grid=grid)
            self.values[e], self.decisions[e] = (math.inf, None) if found is None else (cost @ found, found[:-1])
        return bool(fresh)

    def _posed(self, e: int) -> tuple[Vector, Vector, Vector]:
        discrete, response = self.discrete, self.responses[e]
        self._milp.set_last_row(np.append(response @ discrete.prices, -1))
        threats, delta = self._heights > self.levels[e] + tolerances.FEASIBLE, discrete.follower.delta or 0.0
        # With no limit on delta, a limit that no cost reaches makes the entry infeasible.
        shunned = below(np.maximum(self._costs - delta, -1e12), np.array(discrete.cost_grid))
        limits = np.append(np.where(threats, shunned, self._costs), -response @ discrete.follower.cost)
        lower = np.append(self._ranges[0], np.full(len(limits) + 1, -math.inf))
        return (
            np.append(np.append(response, 1) @ self._share, 0),
            lower,
            np.concatenate([self._ranges[1], [math.inf], limits]),
        )


def _cheapest(keys: Vector, costs: Vector, ties: bool) -> Indices:
    groups = np.unique(keys + 0.0, axis=0, return_inverse=True)[1].ravel()
    least = np.full(groups.max(initial=0) + 1, math.inf)
    np.minimum.at(least, groups, costs)
    found = np.flatnonzero(costs <= least[groups] + tolerances.FEASIBLE * ties)
    return found if ties else found[np.unique(groups[found], return_index=True)[1]]


class Menus:
    def __init__(
        self,
        problem: Problem,
        followers: Sequence[tuple[ResponseRows, Vector]],
        ranges: tuple[Vector, Vector],
        clock: Clock,
    ) -> None:
        """`followers` come with the lists of their responses."""
        self._problem, self._clock, self._menus = problem, clock, []
        terms, self._cost, self._offset = problem.terms, problem.cost.copy(), 0.0
        shares = np.zeros(0) if terms is None else problem.cost[terms.columns]
        if terms is None or shares[~terms.quadratic].any() or is_delicate(problem.matrix, problem.step).any():
            return
        self._cost[terms.columns] = 0
        self._cost, self._offset = self._cost + shares @ terms.linear, float(shares @ terms.constant)
        half = sparse.csr_array((shares @ terms.weights, (terms.first, terms.second)), (problem.width,) * 2)
        products, left, menus = sparse.csr_array(half + half.T), np.count_nonzero(half.data), []
        for rows, listed in followers:
            linking = rows.discrete.linking
            paid = products[rows.discrete.follower.columns][:, linking].toarray()
            menu = Menu(rows, listed, np.vstack([paid, self._cost[linking]]), ranges, problem.step, clock)
            if 0 < menu.size <= _MOST_ENTRIES:
                self._cost[linking], left = 0, left - np.count_nonzero(paid)
                menus.append(menu)
        if not left and sum(menu.size for menu in menus) <= _MOST_IN_ALL:
            self._menus = menus

    @property
    def is_exact(self) -> bool:
        """Whether every follower has a menu, with prices that no one else sees, and at most one protected row."""
        problem, menus = self._problem, self._menus
        if len(menus) < len(problem.followers) or any(menu.guards > 1 for menu in menus):
            return False
        linking = np.concatenate([menu.discrete.linking for menu in menus])
        bounded = np.flatnonzero((np.isfinite(problem.lower) | np.isfinite(problem.upper))[problem.width :])
        held = problem.matrix[bounded].indices
        terms = () if problem.terms is None else problem.terms.columns
        return len(np.unique(linking)) == len(linking) and not np.isin(held, np.append(linking, terms)).any()

    def solve(self, offer: Callable[[Vector], None], prove: Callable[[float], None]) -> None:
        """`offer` gets the points that the relaxation chooses, and `prove` its bounds."""
        if not self._menus:
            return
        for menu in self._menus:
            menu.estimate()
        master, places = self._master()
        lp = LinearProgram(master.matrix, master.cost, master.lower, master.upper, self._clock)
        for _ in range(_ROUNDS):
            while True:
                master = self._priced(master, places)
                lp.set_cost(master.cost)
                lp.set_bounds(master.lower, master.upper)
                if lp.solve() is not LPStatus.OPTIMAL:
                    return
                if not self._refine(places, lp.point() > tolerances.LP):
                    break
            prove(lp.value() + self._offset)
            turn = mip_turn(master, math.inf, _WORK, self._clock)
            if turn.point is None:
                return
            prove(turn.bound + self._offset)
            chosen = turn.point > 0.5
            is_exact = not self._refine(places, chosen)
            if (point := self._point(turn.point, places)) is not None:
                offer(point)
            if is_exact:
                return
            gap = master.cost @ turn.point - lp.value()
            self._refine(places, lp.multipliers()[: master.width] <= gap + tolerances.FEASIBLE)

    def _refine(self, places: list[Indices], wanted: Mask) -> bool:
        pairs = zip(self._menus, places, strict=True)
        return sum(menu.refine(np.flatnonzero(wanted[at] & (menu.values < math.inf))) for menu, at in pairs) > 0

    def _master(self) -> tuple[Problem, list[Indices]]:
        problem = self._problem
        builder, places = Builder(dataclasses.replace(problem, cost=self._cost, terms=None)), []
        for menu in self._menus:
            columns, entries = menu.discrete.follower.columns, builder.columns(len(menu.values), 0.0, 1.0, step=1.0)
            links = builder.rows(len(columns), 0.0, 0.0)
            builder.add(builder.rows(1, 1.0, 1.0), entries, 1.0)
            builder.add(links, columns, -1.0)
            builder.add_matrix(links, sparse.csr_array(menu.responses.T), entries)
            places.append(entries)
        for k in {menu.guard.k for menu in self._menus if menu.guard}:
            normal, limit = problem.inequality(problem.protected[k])
            row = builder.rows(1, upper=limit)
            for menu, entries in zip(self._menus, places, strict=True):
                if menu.guard and menu.guard.k == k:
                    normal[menu.discrete.follower.columns] = 0
                    builder.add(row, entries, menu.levels)
            builder.add(row, np.flatnonzero(normal), normal[normal != 0])
        return builder.finished()[0], places

    def _priced(self, master: Problem, places: list[Indices]) -> Problem:
        cost, upper = master.cost.copy(), master.upper.copy()
        for menu, entries in zip(self._menus, places, strict=True):
            cost[entries], upper[entries] = np.where(menu.values < math.inf, menu.values, 0), menu.values < math.inf
        return dataclasses.replace(master, cost=cost, upper=upper)

    def _point(self, chosen: Vector, places: list[Indices]) -> Vector | None:
        point = chosen[: self._problem.width].copy()
        for menu, entries in zip(self._menus, places, strict=True):
            decision = menu.decisions[int(chosen[entries].argmax())]
            if decision is None:
                return None
            point[menu.discrete.linking] = decision
        return point
