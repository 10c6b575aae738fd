"""Worst cases as linear rows, for a polish that keeps the followers' responses.

Where prices stay, an adversary's multipliers stay feasible, and fixing them bounds its rise by a plane. Where prices
move, each follower either keeps the rise that it has, or gets a multiplier mu: if every move that adds 1 to the row
costs it at least mu, the row rises by at most delta / mu. Moves join as they are found, and chords stand for the
curve, so the rows are sufficient once none is missing. This takes prices off the ties on which optimistic solutions
sit, and at which a tangent tells nothing.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from pyomo_nrb._oracles.base import Worst
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._search.heuristics.linearised import LocalProgram
from pyomo_nrb._search.heuristics.trials import Trial

_GRID = np.array([0, 0.15, 0.4, 0.7, 0.9, 1, 1.12, 1.5, 2.5, 5, 15, 100])  # of mu, in multiples of its first value
_RISES = np.append(3 / _GRID[1], 1 / _GRID[1:])


class FixedMultipliers:
    def __init__(self, problem: Problem, program: LocalProgram, random: np.random.Generator) -> None:
        self._problem, self._program, self._random = problem, program, random
        self._generosity = random.uniform(-0.3, 1)
        self._kept: dict[int, dict[int, float]] = defaultdict(dict)
        """By row and follower: a rise that is accepted as it is."""
        self._curves: dict[int, dict[int, tuple[Indices, float]]] = defaultdict(dict)
        """By row and follower: the columns whose sum is mu, and the rise at the first mu."""

    def protect(self, trial: Trial, every: bool = False) -> bool:
        """Add rows against what the trial breaks, or for `every` row that it solved. Returns whether there are any."""
        problem, cuts = self._problem, list[Cut]()
        for k, (rise, worst) in trial.rises.items():
            protected = problem.protected[k]
            normal, limit = problem.inequality(protected)
            room = limit - float(normal @ trial.point)
            if rise <= room + tolerances.FEASIBLE and not every:
                continue
            members = [problem.followers[j] for j in protected.followers]
            if any(f.prices is not None for f in members) and all(f.polyhedral and f.hessian is None for f in members):
                row = self._by_moves(k, trial, worst, normal, limit, cuts)
            else:
                slopes = np.where(np.abs(worst.slopes) > tolerances.LP, worst.slopes, 0)
                row = Cut.of(normal + slopes, limit - rise + float(slopes @ trial.point))
            cuts.append(self._program.in_place_of(protected.row, row))
        self._program.add(cuts)
        return bool(cuts)

    def _by_moves(self, k: int, trial: Trial, worst: Worst, normal: Vector, limit: float, cuts: list[Cut]) -> Cut:
        problem, kept, curves = self._problem, self._kept[k], self._curves[k]
        direction, rises, new = problem.gradient(normal, trial.point), {}, []
        for j in problem.protected[k].followers:
            own = problem.followers[j].columns
            rises[j] = float(direction[own] @ worst.move[own])
            if j in kept:
                kept[j] = max(kept[j], rises[j])
            elif j not in curves and rises[j] > tolerances.FEASIBLE:
                new.append(j)
        room = limit - float(normal @ trial.point)
        self._decide(
            k, trial, worst, {j: rises[j] for j in new}, room - sum(r for j, r in rises.items() if j not in new)
        )
        columns, values = [np.flatnonzero(normal)], [normal[normal != 0]]
        for j, (parts, first) in curves.items():
            follower = problem.followers[j]
            columns.append(parts)
            values.append(first**2 / _delta(follower) * np.diff(_RISES) / np.diff(_GRID))
            limit -= first * _RISES[0]
            if rises[j] > tolerances.FEASIBLE:
                cuts.append(_costs_at_least(follower, worst.move[follower.columns] / rises[j], parts))
        return Cut(np.concatenate(columns), np.concatenate(values), limit - sum(kept.values()))

    def _decide(self, k: int, trial: Trial, worst: Worst, rises: dict[int, float], room: float) -> None:
        """A follower that is stopped before it has spent its delta keeps its rise, if the row has room for that."""
        followers, random = self._problem.followers, self._random
        stopped = []
        for j in rises:
            follower = followers[j]
            spent = float(follower.slopes(trial.point) @ worst.move[follower.columns])
            if follower.prices is None or follower.delta == math.inf:
                self._kept[k][j] = rises[j]
            elif spent < _delta(follower) * (1 - 1e-6):
                stopped.append(j)
        spare = room - sum(rise for j, rise in rises.items() if j not in stopped) * random.uniform(0.3, 1)
        fits = sum(rises.values()) <= room + tolerances.FEASIBLE
        for j in sorted(stopped, key=lambda j: rises[j] * random.uniform(0.5, 1)):
            if fits or rises[j] <= spare * self._generosity:
                self._kept[k][j], spare = rises[j], spare - rises[j]
        curved = [j for j in rises if j not in self._kept[k]]
        if curved:
            share = max(spare, 0.1 * abs(room), tolerances.MARGIN) / len(curved)
            firsts = [min(rises[j], share) if j in stopped else rises[j] for j in curved]
            mus = np.array([_delta(followers[j]) / first for j, first in zip(curved, firsts, strict=True)])
            parts = self._program.new_columns(np.outer(mus, np.diff(_GRID)).ravel()).reshape(len(curved), -1)
            self._curves[k].update(zip(curved, zip(parts, firsts, strict=True), strict=True))


def _delta(follower: Follower) -> float:
    """Against ties alone, some distance from them must do."""
    return follower.delta or tolerances.VERIFY


def _costs_at_least(follower: Follower, move: Vector, parts: Indices) -> Cut:
    prices = follower.prices
    assert prices is not None
    values = prices.data * np.repeat(move, np.diff(prices.indptr))
    used = np.abs(values) > tolerances.LP
    return Cut.summing(
        np.append(prices.indices[used], parts),
        np.append(-values[used], np.ones(len(parts))),
        float(follower.cost @ move),
    )
