"""Hold a relaxation's solution against the true responses: that gives cuts, and solutions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations import rival_paths as paths
from pyomo_nrb._formulations.stored_responses import Cut
from pyomo_nrb._oracles.rivals import MAGNIFIED, Rival
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.functions import Functions
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.nonconvex.cells import Cell
from pyomo_nrb._search.nonconvex.relaxation import Relaxation

FOLLOWER_GAP = paths.TIGHT
"""A response that costs no more than this above the least may count as optimal."""
BLUR = 1e-2
"""The most that this tolerance may be worth to the leader, relatively. A cost as flat as y**4 does not tell
responses apart that are closer."""
_ALLOWED = 2 * tolerances.GENERAL
_REACHES = (0.25, 0.06, 0.015, 0.003)


class Examination:
    def __init__(self, functions: Functions, relaxation: Relaxation, incumbent: Incumbent, clock: Clock) -> None:
        self._problem = problem = functions.problem
        self._relaxation, self._incumbent = relaxation, incumbent
        self._better = [Rival(functions, [j], None, clock) for j, f in enumerate(problem.followers) if len(f.columns)]
        self._adversaries = {p: Rival(functions, p.followers, functions.excess(p), clock) for p in problem.protected}
        self.cuts = 0
        self.threatened: set[int] = set()
        """The rows that an adversary has broken."""

    def examine(self, relaxed: Vector, cell: Cell, margin: float, is_repeat: bool = False) -> float:
        """Returns by how much it breaks a protected row, if its responses are optimal. With `is_repeat`, cuts have
        failed to remove it."""
        point = relaxed[: self._problem.width]
        exact, is_optimal = point.copy(), True
        for rival in self._better:
            best = _found(rival.best(point))
            gain = rival.gain.at(best.tolist())
            if (
                gain > paths.TIGHT and not is_repeat and self._store(rival, best, cell, margin)
            ) or gain > FOLLOWER_GAP * MAGNIFIED:
                is_optimal = False
            else:  # of the optimal responses, the leader's choice
                best = rival.settled(np.tile(point, 2))
            exact[np.array(rival.columns) - rival.width] = best[rival.columns]
        completed = exact if is_optimal and self._is_feasible(exact) else self._completed(exact)
        if not is_optimal:
            if completed is not None and self._cost(completed) < self._incumbent.value:
                self._try(completed, cell, margin)
            return 0.0
        # The relaxation's own responses use up the followers' tolerance in the leader's favour, so they come last.
        if completed is None or self._cost(completed) > self._cost(point) + BLUR * max(1, abs(self._cost(point))):
            completed = point
        return self._try(completed, cell, margin)

    def _cost(self, point: Vector) -> float:
        return self._relaxation.goal.at(point.tolist())

    def _completed(self, point: Vector) -> Vector | None:
        problem = self._problem
        if np.count_nonzero(problem.decisions & ~self._relaxation.seen) > (problem.epigraph is not None):
            return self._relaxation.completed(point)
        return point if self._is_feasible(point) else None

    def _is_feasible(self, point: Vector) -> bool:
        rows = self._relaxation.rows[: None if self._problem.epigraph is None else -1]
        return all(row.violation(point.tolist()) <= _ALLOWED for row in rows)

    def _try(self, point: Vector, cell: Cell, margin: float) -> float:
        problem, violation, solution = self._problem, 0.0, point.copy()
        for protected, rival in self._adversaries.items():
            worst = _found(rival.best(point))
            excess = rival.gain.at(worst.tolist())
            if protected == problem.epigraph:
                solution[-1] += excess / abs(problem.inequality(protected)[0][-1])
            elif excess > _ALLOWED:
                violation = max(violation, excess)
                self.threatened.add(protected.row)
            # At delta = 0 a mere neighbour of an optimal response is as safe as that, and a margin deals with it.
            limit = _ALLOWED + max(0.0, rival.gain.at(2 * point.tolist()))
            if excess > limit and rival.gain.at((worst := rival.settled(worst)).tolist()) > limit:
                self._store(rival, worst, cell, margin)
        if not violation:
            self._incumbent.offer(problem.completed(solution), "relaxation", self._cost(solution))
        return violation

    def _store(self, rival: Rival, pair: Vector, cell: Cell, margin: float) -> bool:
        """Add the first cut that removes the point, along the widest path that does."""
        for path, may_be_strict in _paths(rival, pair):
            for reach in _REACHES[:1] if path.is_explicit else _REACHES:
                cut = Cut(rival, path, reach)
                written = self._relaxation.trial(cut, margin)
                if written is None or (written.is_strict and not may_be_strict):
                    continue
                if written.ways == 1 and not written.is_strict:
                    self._relaxation.add_everywhere(cut)
                else:
                    cell.cuts[cut] = written.ways
                    cell.is_strict |= written.is_strict
                self.cuts += 1
                return True
        return False


def _paths(rival: Rival, pair: Vector) -> Iterator[tuple[paths.Path, bool]]:
    """Exact and cheap ones first; each with whether its cut may be strict."""
    tight = paths.along_tight(rival, pair)
    if any(not part.delta for part in rival.near.values()):
        if (mirror := paths.as_mirror_image(rival, pair)) is not None:
            yield mirror, True
        yield paths.along_minimum(rival, pair), True
    else:
        if tight.is_explicit:
            yield tight, False
        if any(row in rival.near for row in tight.held) and (limit := paths.along_limit(rival, pair)).is_explicit:
            yield limit, False
        deep = rival.deepest(pair)
        yield paths.along_equalities(rival, pair if deep is None else deep), False
    yield tight, True
    yield paths.Path(pair.tolist()), True


def _found(pair: Vector | None) -> Vector:
    if pair is None:
        raise NumericalError("SCIP found no response at a decision that has one. Rescale the model.")
    return pair
