"""Search which response each follower is to give, where only prices join the followers.

The responses seen so far stand in for the followers. Against them, the best prices for an assignment come from an LP
in the prices and the followers' optimal costs alone, which is far smaller than the followers' own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._formulations.duality import blocks
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.heuristics.repertoire import Repertoire
from pyomo_nrb._search.heuristics.space import Space
from pyomo_nrb._search.heuristics.trials import Trial, Trials

_FIRM = 50.0  # a charge on regret that outweighs what the leader can gain from it
_DRIFT = 1e-4
_ROUNDS, _CHECKS = 5, 4
_ROWS = 2.0  # per column, from which on the LP loses its slack rows
_HEAT = 0.03  # of a follower's mean worth to the leader
_CYCLE = 10  # moves per follower, while the search cools


def can_reassign(formulation: SingleLevel, space: Space) -> bool:
    base, kkt, terms = formulation.base, formulation.kkt, formulation.base.terms
    if kkt is None or terms is None or base.protected or space.step.any() or not len(space.columns):
        return False
    whole, prices = kkt.follower, np.isin(np.arange(base.width), space.columns)
    if whole.prices is None or whole.hessian is not None or whole.multipliers or kkt.leader.nnz:
        return False
    responses, own = np.isin(np.arange(base.width), whole.columns), np.ones(base.matrix.shape[0], dtype=bool)
    own[whole.rows] = False
    stated = np.isfinite(base.lower) | np.isfinite(base.upper)
    used = terms.weights[np.flatnonzero(base.needed_terms)].indices
    a, b = terms.first[used], terms.second[used]
    return bool(
        all(formulation.is_dualised(follower) for follower in base.followers)
        and prices[base.matrix[np.flatnonzero(own & stated[base.width :])].indices].all()
        and (terms.quadratic & ~stated[terms.columns])[base.needed_terms].all()
        and ((base.decisions[a] & responses[b]) | (base.decisions[b] & responses[a])).all()
        and blocks(kkt).max() > 0
    )


class Reassignment:
    def __init__(self, formulation: SingleLevel, space: Space, trials: Trials, random: np.random.Generator) -> None:
        self._space, self._trials, self._random = space, trials, random
        self._known = known = Repertoire(formulation, space, trials.clock)
        n = len(space.columns)
        rows, bottom, top = space.rows
        matrix = sparse.csr_array(sparse.hstack([rows, sparse.csr_array((rows.shape[0], known.count))]))
        free = np.full(known.count, math.inf)
        lower = np.concatenate([np.maximum(space.lower, space.low - 10 * space.span), -free, bottom])
        upper = np.concatenate([np.minimum(space.upper, space.low + 10 * space.span), free, top])
        self._lp = LinearProgram(matrix, np.zeros(n + known.count), lower, upper, trials.clock, simplex_strategy=0)
        self._own_rows = rows.shape[0]
        self._held = np.empty(0, dtype=np.intp)
        """The responses that the LP has a row for."""

    def steps(self, best: Callable[[], Trial | None]) -> Iterator[None]:
        random, known, columns = self._random, self._known, self._space.columns
        self._ask(self._space.inside(self._space.low + self._space.span, np.ones(len(columns))))  # the ways out
        while (start := best()) is not None:
            known.learn(start.point)
            prices, moves = start.point[columns], _CYCLE * known.count
            prices, cost = self._confirmed(known.chosen(prices), start.cost) or (prices, start.cost)
            heat = _HEAT * 10 ** random.uniform(-0.5, 0.5) * abs(cost) / known.count
            for move in range(moves):
                ceiling = cost - heat * (1 - move / moves) * math.log(1 - random.random())
                found = self._moved(prices, ceiling)
                prices, cost = found or (prices, cost)
                yield None

    def _moved(self, prices: Vector, ceiling: float) -> tuple[Vector, float] | None:
        """Lure a few followers to what they would choose at lower prices, and let the others adapt."""
        random, known, space = self._random, self._known, self._space
        current = known.chosen(prices)
        lowered = space.low + (prices - space.low) * random.random(len(prices)) ** 10 ** random.uniform(-1, 0.5)
        if random.random() < known.novelty:
            self._ask(space.inside(lowered, np.ones(len(prices))))
        wanted = known.chosen(lowered)
        lured = random.permutation(np.flatnonzero(wanted != current))[: random.geometric(0.5)]
        if not len(lured):
            return None
        chosen, charges = current.copy(), 1 + 10 ** random.uniform(-1, 0.3) * random.lognormal(0, 0.5, known.count)
        chosen[lured], charges[lured] = wanted[lured], 1 + 10 ** random.uniform(-0.3, 1)
        for _ in range(_ROUNDS):
            if (found := self._priced(chosen, charges)) is None:
                return None
            prices, chosen = found, known.chosen(found, charges)
            if (chosen == known.chosen(prices)).all():
                break
            charges = 1 + 2.5 * (charges - 1)
        return None if (chosen == current).all() else self._confirmed(chosen, ceiling)

    def _confirmed(self, chosen: Indices, ceiling: float) -> tuple[Vector, float] | None:
        """The best prices for an assignment, and their true cost, if that is within `ceiling`."""
        known = self._known
        for check in range(1, _CHECKS + 1):
            if (found := self._priced(chosen, np.full(known.count, _FIRM))) is None:
                return None
            if known.cost(found, chosen := known.chosen(found)) > ceiling:
                return None
            size, trial = known.size, self._ask(found)
            if trial is not None and trial.cost <= ceiling and (known.size == size or check == _CHECKS):
                return found, trial.cost
        return None

    def _ask(self, prices: Vector) -> Trial | None:
        self._trials.source = "reassignment"
        trial = self._trials.at(self._space.whole(prices))
        if trial is not None:
            self._known.learn(trial.point)
        return trial

    def _priced(self, chosen: Indices, charges: Vector) -> Vector | None:
        """The best prices if the leader pays that multiple of each follower's regret. An idle price is kept as low
        as it can be, so that somebody may come to consider it."""
        lp, known, n = self._lp, self._known, len(self._space.columns)
        weights = charges * known.stakes
        lp.set_cost(np.append(known.slopes(chosen, weights) + _DRIFT * self._random.random(n), -weights))
        missing = chosen[~np.isin(chosen, self._held)]
        while True:
            lp.add_cuts([Cut(*known.row(response)) for response in missing.tolist()])
            self._held = np.append(self._held, missing)
            if lp.solve() is not LPStatus.OPTIMAL:
                return None
            point = lp.point()
            slacks = known.paid(point[:n]) - point[n:][known.owners]
            missing = known.least(slacks)
            missing = missing[(slacks[missing] < -tolerances.FEASIBLE) & ~np.isin(missing, self._held)]
            if not len(missing):
                break
        if len(self._held) > _ROWS * lp.width:
            idle = slacks[self._held] > max(np.quantile(slacks[self._held], 0.7), tolerances.VERIFY)
            lp.delete_rows(self._own_rows + np.flatnonzero(idle))
            self._held = self._held[~idle]
        return point[:n]
