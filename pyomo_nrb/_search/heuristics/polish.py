"""Move the leader within the cell in which the followers' bases stay optimal.

An LP takes prices exactly to the ties that a search only nears. Where the leader's cost curves, a trust region
keeps it honest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._search.heuristics.fixed_multipliers import FixedMultipliers
from pyomo_nrb._search.heuristics.linearised import WEIGHT, Linearised
from pyomo_nrb._search.heuristics.space import Space
from pyomo_nrb._search.heuristics.trials import Trial, Trials

_STEPS, _CELLS = 10, 12
_ZERO = 1e-6  # above what breaking ties leaves in a multiplier
_DRIFT = 1e-6
_PROGRESS = 1e-7


class Polish:
    def __init__(self, trials: Trials, space: Space, linearised: Linearised, random: np.random.Generator) -> None:
        self._random = random
        self._trials, self._space, self._linearised = trials, space, linearised
        base = trials.problem
        self._owned = np.zeros(len(base.lower), dtype=bool)
        for follower in base.followers:
            self._owned[base.owned(follower)] = follower.linear or linearised.formulation.is_dualised(follower)
        self._owned &= base.lower < base.upper
        self._places = np.arange(len(base.lower)) + (np.arange(len(base.lower)) >= base.width) * (
            linearised.width - base.width
        )
        prices = any(follower.prices is not None for follower in base.followers)
        kkt = linearised.formulation.kkt
        limits = kkt is None or kkt.leader.nnz > 0 or kkt.follower.hessian is not None
        self._modes = ["tight"] * prices + ["loose"] * (limits or not prices)

    def descend(self, start: Trial) -> Iterator[Trial]:
        """From cell to cell, while that pays. Yields the best trial so far after each."""
        best, failures = start, 0
        if any(follower.multipliers for follower in self._trials.problem.followers):
            best = self.settled(start)
        for turn in range(_CELLS):
            before = best.merit(WEIGHT)
            best = self.within(best, self._modes[turn % len(self._modes)])
            beyond = self._trials.at(best.point, best.merit(WEIGHT) - _PROGRESS, WEIGHT)  # ties broken our way
            best = min(best, beyond or best, key=lambda trial: trial.rank)
            yield best
            behind = best.merit(WEIGHT) - min(self._trials.incumbent.value, best.cost)
            worthwhile = max(1e-5 * max(1, abs(best.cost)), 0.2 * behind)
            failures = 0 if before - best.merit(WEIGHT) > worthwhile else failures + 1
            is_near = 0 < best.violation < start.violation / 2 and best.cost < self._trials.incumbent.value
            if failures >= len(self._modes) + is_near or best.violation > 0.7 * start.violation > 0:
                return

    def settled(self, start: Trial) -> Trial:
        """At the same decision: the optimal responses and multipliers that suit the leader best."""
        linearised, point = self._linearised, self._linearised.point(start)
        lower, upper = self.cell(start, "any")
        searched = np.flatnonzero(self._trials.searched)
        lower[searched] = upper[searched] = point[searched]
        found = linearised.program("settle", point, linearised.cost(point)[1], lower, upper).solve()
        return (found and self._judged(found[0], start, start.merit(WEIGHT))) or start

    def within(self, start: Trial, mode: str) -> Trial:
        linearised, space = self._linearised, self._space
        lower, upper = self.cell(start, mode)
        best, point, radius, program = start, linearised.point(start), 10 * space.span, None
        outside = None
        for _ in range(_STEPS):
            if program is None:
                value, gradient = linearised.cost(point)
                # Prices that the cost leaves free should drift to ties, from which the next cell is reached.
                drift = np.zeros(len(point))
                drift[space.columns] = _DRIFT * (self._random.random(len(space.columns)) - 0.2)
                program = linearised.program(mode, point, gradient + drift, lower, upper)
                if best.violation and ((found := program.solve()) is None or found[1] > tolerances.FEASIBLE):
                    return (found and self._judged(found[0], best, best.merit(WEIGHT))) or best  # beyond repair here
                worst_cases = FixedMultipliers(self._trials.problem, program, self._random)
                worst_cases.protect(best, every=True)
            program.confine(space.columns, point[space.columns], radius)
            if (found := program.solve()) is None:
                break
            (target, relaxed), merit = found, best.merit(WEIGHT)
            expected = value + float(gradient @ (target - point))
            least = _PROGRESS * max(1, abs(best.cost))
            if expected + WEIGHT * relaxed > merit + (least if best is start and not start.rises else -least):
                break
            if (trial := self._judged(target, best)) is None:
                break
            outside = target if trial.violation else None
            is_exact = abs(trial.cost - expected) <= least
            if trial.rank <= best.rank:
                best = trial
                if not is_exact:
                    point, program = target, None
                    continue
            if not is_exact and (trial.cost >= best.cost or not trial.violation):
                radius = np.minimum(radius, space.span * self._length(target - point) / 4)
            elif relaxed > tolerances.FEASIBLE or not (trial.violation and worst_cases.protect(trial)):
                break
        if outside is not None and not best.violation:  # worst cases are convex in most of a cell
            inside = linearised.point(best)
            for share in (0.9, 0.4):
                if trial := self._judged(inside + share * (outside - inside), best, best.cost):
                    return trial
        return best

    def cell(self, trial: Trial, mode: str) -> tuple[Vector, Vector]:
        """Bounds that keep every response optimal. Where a side is tight and has no multiplier, `mode` keeps it
        "tight", so that prices can move; or "loose", so that limits can; or, at a fixed decision, allows "any"."""
        base, linearised = self._trials.problem, self._linearised
        lower, upper = linearised.lower.copy(), linearised.upper.copy()
        at, kkt = base.quantities(trial.point), linearised.formulation.kkt
        tight = {}
        for sign, limits, other in ((-1, base.lower, upper), (1, base.upper, lower)):
            slack, multiplier = sign * (limits - at), -sign * trial.rates
            priced, touches = multiplier > np.maximum(_ZERO, slack), slack < np.maximum(_ZERO, multiplier)
            held = self._owned & (touches if mode == "tight" else priced)
            other[self._places[held]] = limits[held]
            tight[sign] = priced if mode == "loose" else touches
        if kkt is not None:
            system = kkt.system
            free = system.equality | np.where(
                system.sides > 0, tight[1][system.quantities], tight[-1][system.quantities]
            )
            upper[kkt.multipliers[~free]] = 0
        return lower, upper

    def _judged(self, point: Vector, near: Trial, ceiling: float = math.inf) -> Trial | None:
        rates = self._linearised.rates(point, near.rates)
        return self._trials.judged(point[: self._trials.problem.width], rates, ceiling, WEIGHT)

    def _length(self, step: Vector) -> float:
        return float((np.abs(step[self._space.columns]) / self._space.span).max(initial=0))
