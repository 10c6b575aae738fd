"""Try a decision of the leader: the followers' responses, the leader's cost, and what they violate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.base import Worst, linking
from pyomo_nrb._oracles.ensemble import Ensemble
from pyomo_nrb._oracles.nonconvex import GeneralRow
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Vector, entry_rows
from pyomo_nrb._problem.functions import Functions
from pyomo_nrb._problem.problem import Problem, Protected
from pyomo_nrb._search.incumbent import Incumbent

_TILT = 1e-7  # far above the LPs' tolerance, and below that of verification
_MILD = 50.0
_ELASTIC = 1e4
_UNLIMITED = 1e3  # the violation that stands for a rise without limit
_TIGHT, _REFRESH = 0.5, 25
_MOST_KEPT = 2e6  # entries of dense rows
_PER_TRIAL, _PER_ROW, _PER_QUANTITY = 3e-4, 6e-6, 2e-8  # work


@dataclass(eq=False)
class Trial:
    point: Vector
    """Its responses are optimal."""
    rates: Vector
    """Per quantity: the rate at which its follower's least cost changes with its bounds."""
    cost: float
    violation: float
    """Of the leader's constraints, at their worst near-optimal responses."""
    rises: dict[int, tuple[float, Worst]] = field(default_factory=dict)
    """For the protected rows that needed a solve."""
    is_rough: bool = False
    """Whether `violation` is only an estimate."""

    def merit(self, weight: float) -> float:
        return self.cost + weight * self.violation

    @property
    def rank(self) -> tuple[bool, float]:
        """Solutions come first. Among the others, a little less violation is not worth any cost."""
        return self.violation > 0, self.merit(_MILD)


def can_try(problem: Problem) -> bool:
    """Whether the arrays tell all about a decision."""
    terms = problem.terms
    if problem.has_logic or terms is None:
        return not problem.has_logic
    is_general = any(_is_general(problem, protected) for protected in problem.protected)
    return terms.can_evaluate and not (is_general and Functions(problem).unsupported())


def _is_general(problem: Problem, protected: Protected) -> bool:
    """Whether its gradient may not describe the row, even once the leader has decided."""
    terms = problem.terms
    if terms is None or problem.is_linear_in(protected):
        return False
    moving = np.zeros(problem.width, dtype=bool)
    for j in protected.followers:
        moving[problem.followers[j].columns] = True
    held = np.flatnonzero(problem.inequality(protected)[0][terms.columns])
    pairs, general = terms.weights[held].indices, terms.mentions[held[~terms.quadratic[held]]].indices
    return bool(moving[general].any() or (moving[terms.first[pairs]] & moving[terms.second[pairs]]).any())


class Trials:
    """It offers every solution that it meets to the incumbent."""

    def __init__(self, problem: Problem, incumbent: Incumbent, clock: Clock) -> None:
        self.problem, self.incumbent, self.clock = problem, incumbent, clock
        self.oracles = Ensemble(problem, clock)
        self.source = ""
        """The heuristic that is at work."""
        self.best: Trial | None = None
        """The best solution met here, by `Trial.rank`."""
        self.latest_cost = math.nan
        """Even of a trial that was given up."""
        seen = np.zeros(problem.width, dtype=bool)
        self._leaders = np.ones(len(problem.lower), dtype=bool)
        for follower in problem.followers:
            seen[linking(problem, follower)] = True
            self._leaders[problem.owned(follower)] = False
        if problem.terms is not None:
            seen[problem.terms.mentions[np.flatnonzero(problem.needed_terms)].indices] = True
        self.searched: Mask = problem.decisions & (seen | (problem.step > 0))
        """The leader's columns that make a decision. An LP sets its others."""
        self._rest = np.flatnonzero(problem.decisions & ~self.searched)
        self._rest_rows = np.unique(entry_rows(problem.matrix)[np.isin(problem.matrix.indices, self._rest)])
        self._limits = [problem.inequality(protected)[1] for protected in problem.protected]
        self._curved = [not problem.is_linear_in(protected) for protected in problem.protected]
        self._general = {
            k: GeneralRow(problem, p, clock) for k, p in enumerate(problem.protected) if _is_general(problem, p)
        }
        self.is_slow = bool(self._general) or any(oracle.is_slow for oracle in self.oracles.oracles)
        self._normals: dict[int, Vector] = {}
        self._tightness: dict[int, tuple[float, int]] = {}
        """By row: its rise as a share of the bound on it, and how often that has been used since."""
        self._order = list(range(len(problem.protected)))
        self._magnitudes = abs(problem.matrix)
        self._fixed = [used for follower in problem.followers for used in follower.multipliers if used.column is None]
        self._last = np.clip(0, problem.lower[: problem.width], problem.upper[: problem.width])

    def at(self, decision: Vector, ceiling: float = math.inf, weight: float = 0.0, rough: bool = False) -> Trial | None:
        """The `searched` columns of `decision` count. None if a follower has no optimum, or as soon as the merit is
        known to exceed `ceiling`. With `rough`, a worst case may be estimated from its oracle's bound."""
        point = self._decided(decision)
        return self._answered(point, self.problem.gradient(self._objective, point), ceiling, weight, rough)

    def near(self, point: Vector) -> Trial | None:
        """As `at`, with ties broken towards the responses in `point`, which may heed the leader's rows."""
        decided, wish = self._decided(point), -point[: self.problem.width].copy()
        leader = self.problem.gradient(self._objective, decided)
        return self._answered(decided, wish / (np.abs(wish).max() or 1) + 0.1 * leader / (np.abs(leader).max() or 1))

    def _decided(self, decision: Vector) -> Vector:
        problem, n = self.problem, self.problem.width
        point = np.where(self.searched, decision[:n], self._last)
        whole = problem.step > 0
        point[whole] = np.round(point[whole] / problem.step[whole]) * problem.step[whole]
        return np.nan_to_num(problem.completed(np.clip(point, problem.lower[:n], problem.upper[:n])))

    def _answered(
        self, point: Vector, wish: Vector, ceiling: float = math.inf, weight: float = 0.0, rough: bool = False
    ) -> Trial | None:
        try:
            rates = self.oracles.respond(point, wish * (_TILT / (np.abs(wish).max() or 1)))
        except NumericalError:
            return None
        return None if rates is None else self.judged(point, rates, ceiling, weight, rough)

    def judged(
        self, point: Vector, rates: Vector, ceiling: float = math.inf, weight: float = 0.0, rough: bool = False
    ) -> Trial | None:
        """As `at`, for a point whose responses are optimal already."""
        problem = self.problem
        self.clock.remaining()
        self.clock.work += _PER_TRIAL + _PER_QUANTITY * (len(problem.lower) + problem.matrix.nnz)
        point = problem.completed(point)
        if not np.isfinite(point).all():
            return None
        trial = Trial(point, rates, 0.0, 0.0)
        self.oracles.assume(point)
        try:
            if len(self._rest) and not self._complete(trial):
                return None
            if not self._measure(trial, ceiling, weight, rough):
                return None
            if trial.is_rough and not trial.violation and trial.cost < self.incumbent.value:
                trial.is_rough = False
                self._measure(trial, math.inf, weight, False)
        except NumericalError:
            return None
        self._last = point
        if trial.is_rough:
            return trial
        if self.best is None or trial.rank < self.best.rank:
            self.best = trial
        if not trial.violation and trial.cost < self.incumbent.value - tolerances.GAP * max(1, abs(trial.cost)):
            self.incumbent.offer(point, self.source)
        return trial

    def excesses(self, trial: Trial) -> dict[int, float]:
        """By protected row that needed a solve: how far its worst case is beyond its limit."""
        problem, at = self.problem, self.problem.matrix @ trial.point
        sides = ((k, rise, problem.protected[k]) for k, (rise, _) in trial.rises.items())
        return {k: float(p.side * at[p.row] + rise - self._limits[k]) for k, rise, p in sides}

    def normal(self, k: int, point: Vector) -> Vector:
        """Protected row k's gradient in its followers' variables."""
        normal = self._normals.get(k)
        if normal is None:
            normal = self.problem.inequality(self.problem.protected[k])[0]
            if len(self._normals) * len(normal) < _MOST_KEPT:
                self._normals[k] = normal
        return self.problem.gradient(normal, point) if self._curved[k] else normal

    @cached_property
    def _objective(self) -> Vector:
        epigraph = self.problem.epigraph
        return self.problem.cost if epigraph is None else self.problem.inequality(epigraph)[0]

    def _measure(self, trial: Trial, ceiling: float, weight: float, rough: bool) -> bool:
        problem, point = self.problem, trial.point
        at = problem.quantities(point)
        allowed = tolerances.FEASIBLE * np.clip(np.append(np.abs(point), self._magnitudes @ np.abs(point)), 1, 10)
        excess = np.maximum(problem.lower - at, at - problem.upper)
        trial.cost = self.latest_cost = float(problem.cost @ point)
        trial.violation = float(excess[self._leaders & (excess > allowed)].sum())
        for used in self._fixed:
            miss = abs(used.factor * trial.rates[problem.width + used.row] - used.value)
            trial.violation += miss * (miss > tolerances.FEASIBLE)
        for k in list(self._order):
            if trial.merit(weight) > ceiling:
                return False
            quantity = problem.width + problem.protected[k].row
            room = max(0.0, self._limits[k] - problem.protected[k].side * at[quantity])
            rise = self._rise(trial, k, room, rough)
            if rise > room + allowed[quantity]:
                trial.violation += min(rise - room, _UNLIMITED)
                self._order.remove(k)
                self._order.insert(0, k)
        return trial.merit(weight) <= ceiling

    def _rise(self, trial: Trial, k: int, room: float, rough: bool = False) -> float:
        """Exact, or else a bound that fits in `room`."""
        if k in self._general and k not in trial.rises:
            trial.rises[k] = self._general[k].worst(trial.point)
        if k not in trial.rises:
            self.clock.work += _PER_ROW
            normal = self.normal(k, trial.point)
            if (ceiling := self.oracles.ceiling(k, normal)) <= room:
                return ceiling
            share, age = self._tightness.get(k, (0.0, 0))
            if rough and share > _TIGHT and age < _REFRESH and ceiling < _UNLIMITED:
                self._tightness[k], trial.is_rough = (share, age + 1), True
                return share * ceiling
            worst = self.oracles.worst(k, normal)
            if worst is None:
                return math.inf
            trial.rises[k] = max(0.0, float(normal @ worst.move)), worst
            now = trial.rises[k][0] / ceiling if ceiling > 0 else 0.0
            self._tightness[k] = (share + now) / 2 if share else now, 0
        return trial.rises[k][0]

    def _complete(self, trial: Trial) -> bool:
        """Set the leader's other columns, with the least violation and then the least cost."""
        problem, rows, lp = self.problem, self._rest_rows, self._rest_lp
        trial.point[self._rest] = 0
        shift = problem.matrix @ trial.point
        lower, upper = problem.lower[problem.width :] - shift, problem.upper[problem.width :] - shift
        for k, protected in enumerate(problem.protected):
            if protected.row in rows:
                rise = min(self._rise(trial, k, -math.inf), _UNLIMITED)
                (upper if protected.side > 0 else lower)[protected.row] -= protected.side * rise
        crossed = lower > upper
        lower[crossed] = upper[crossed]
        slacks = np.zeros(2 * len(rows))
        lp.set_bounds(
            np.concatenate([problem.lower[self._rest], slacks, lower[rows]]),
            np.concatenate([problem.upper[self._rest], slacks + math.inf, upper[rows]]),
        )
        if lp.solve() is not LPStatus.OPTIMAL:
            return False
        trial.point[self._rest] = lp.point()[: len(self._rest)]
        return True

    @cached_property
    def _rest_lp(self) -> LinearProgram:
        problem, unit = self.problem, sparse.eye_array(len(self._rest_rows))
        matrix = sparse.csr_array(sparse.hstack([problem.matrix[self._rest_rows][:, self._rest], unit, -unit]))
        cost = problem.cost[self._rest]
        cost = np.append(cost, np.full(2 * len(self._rest_rows), _ELASTIC * np.abs(cost).max(initial=1)))
        free = np.full(sum(matrix.shape), math.inf)
        return LinearProgram(matrix, cost, -free, free, self.clock)
