"""Move the leader within the cell in which the followers' bases stay optimal.

An LP takes prices exactly to the ties that a search only nears. Worst cases enter it as tangents, and since they are
convex in most of a cell, a step back along the way to the LP's solution ends on a solution that is robust.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.heuristics.linearised import Linearised
from pyomo_nrb._search.heuristics.space import Space
from pyomo_nrb._search.heuristics.trials import Trial, Trials

WEIGHT = 1e4
"""Of a violation."""
_STEPS, _HALVINGS, _CELLS = 12, 5, 12
_ZERO = 1e-6  # above what breaking ties leaves in a multiplier
_PROGRESS = 1e-7


class Polish:
    def __init__(self, trials: Trials, space: Space, linearised: Linearised) -> None:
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
        """From cell to cell. Yields the best trial so far after each."""
        best, failures = start, 0
        if start.violation or any(follower.multipliers for follower in self._trials.problem.followers):
            best = self.settled(start)
        for turn in range(_CELLS):
            before = best.merit(WEIGHT)
            best = self.within(best, self._modes[turn % len(self._modes)])
            beyond = self._trials.at(best.point, best.merit(WEIGHT) - _PROGRESS, WEIGHT)  # ties broken our way
            best = beyond or best
            yield best
            failures = failures + 1 if best.merit(WEIGHT) > before - 1e-6 * max(1, abs(best.cost)) else 0
            if failures == len(self._modes):
                return

    def settled(self, start: Trial) -> Trial:
        """At the same decision: the optimal responses and multipliers that suit the leader best."""
        linearised, point = self._linearised, self._linearised.point(start)
        lower, upper = self.cell(start, "any")
        searched = np.flatnonzero(self._trials.searched)
        lower[searched] = upper[searched] = point[searched]
        program = linearised.program("settle", point, linearised.cost, lower, upper, WEIGHT)
        program.add(self._tangents(start))
        found = program.solve()
        return (found and self._judged(found[0], start, start.merit(WEIGHT))) or start

    def within(self, start: Trial, mode: str) -> Trial:
        linearised, space = self._linearised, self._space
        lower, upper = self.cell(start, mode)
        best, point, cuts = start, linearised.point(start), self._tangents(start)
        radius, program, halvings = 10 * space.span, None, _HALVINGS if start.rises else 3
        for _ in range(_STEPS):
            if program is None:
                program = linearised.program(mode, point, linearised.cost, lower, upper, WEIGHT)
                program.add(cuts)
            program.confine(space.columns, point[space.columns], radius)
            found, merit = program.solve(), best.merit(WEIGHT)
            if found is None or found[1] > merit - _PROGRESS * max(1, abs(best.cost)):
                break
            target, share, step, reached, outside = found[0], 1.0, 0.5, 0.0, None
            for _ in range(halvings):
                trial = self._judged(point + share * (target - point), best)
                better = trial is not None and trial.merit(WEIGHT) < best.merit(WEIGHT)
                if trial is not None and better:
                    best, reached = trial, share
                elif trial is not None and trial.violation:
                    outside = trial
                if reached == 1:
                    break
                share, step = (share + step if better else share - step) if reached else share / 4, step / 2
                step = step if reached else share
            fresh = self._tangents(best) if reached else []
            fresh += self._tangents(outside, broken=True) if outside is not None else []
            if reached < 1 and (outside is None or not reached):
                radius = np.minimum(radius, space.span * self._length(target - point) * max(reached, 0.2))
            if reached == 1 and best.merit(WEIGHT) <= found[1] + _PROGRESS * max(1, abs(best.cost)):
                break
            cuts += fresh
            program.add(fresh)
            if reached:
                is_exact = abs(best.cost - linearised.cost @ (point + reached * (target - point))) < _PROGRESS
                point = point + reached * (target - point)
                program = program if is_exact else None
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

    def _tangents(self, trial: Trial, broken: bool = False) -> list[tuple[int, Cut]]:
        base, cuts = self._trials.problem, []
        for k, (rise, worst) in trial.rises.items():
            normal, limit = base.inequality(base.protected[k])
            if not broken or (normal @ trial.point + rise > limit and worst.slopes.any()):
                slopes = np.where(np.abs(worst.slopes) > tolerances.LP, worst.slopes, 0)
                cuts.append(
                    (base.protected[k].row, Cut.of(normal + slopes, limit - rise + float(slopes @ trial.point)))
                )
        return cuts

    def _length(self, step: Vector) -> float:
        return float((np.abs(step[self._space.columns]) / self._space.span).max(initial=0))
