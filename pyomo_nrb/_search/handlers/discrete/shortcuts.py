"""Ways to bound the whole problem at once, which may spare the tree its search."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pyomo_nrb._engines.mip_turn import mip_turn
from pyomo_nrb._presolve.grids import is_delicate, objective_spacing
from pyomo_nrb._presolve.interdiction import knapsack_of
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._search.handlers.base import Context
from pyomo_nrb._search.handlers.discrete.follower import Knowledge
from pyomo_nrb._search.handlers.discrete.high_point import HighPoint
from pyomo_nrb._search.handlers.discrete.knapsack import KnapsackSearch
from pyomo_nrb._search.handlers.discrete.menus import Menus
from pyomo_nrb._search.handlers.discrete.tables import Table

_ROUNDS = 20


class Shortcuts:
    """None of them says that a problem is infeasible: the tree finds that out, with its reason."""

    def __init__(self, context: Context, known: Sequence[Knowledge], offer: Callable[[Vector], None]) -> None:
        """`offer` puts a point to the followers, who learn the clauses that it breaks."""
        self._context, self._known, self._offer = context, known, offer
        self._base = context.formulation.base
        self._menus: Menus | None = None

    def at_root(self, cutoff: float) -> None:
        base, context, first = self._base, self._context, self._known[0]
        listed = [
            (known.rows, known.program.listed)
            for known in self._known
            if known.program.listed is not None and known.discrete.prices is not None and not len(known.discrete.moving)
        ]
        if listed:
            self._menus = Menus(base, listed, context.formulation.ranges, context.clock)
        if len(base.followers) == 1 and first.interdiction is not None:
            self._as_knapsack(first, cutoff)
        if self._menus is not None and self._menus.is_exact:
            self.by_menus()

    def by_menus(self) -> None:
        """At most once."""
        menus, self._menus = self._menus, None
        if menus is not None:
            menus.solve(self._offer, partial(self._prove, prover="highs"))

    def by_highs(
        self, relaxation: HighPoint, tables: Callable[[], Sequence[Table]], cutoff: float, work: float
    ) -> None:
        problem, clock = self._context.formulation.problem, self._context.clock
        if is_delicate(problem.matrix, problem.step).any():
            return
        end = clock.work + work
        for _ in range(_ROUNDS):
            turn = mip_turn(relaxation.problem, cutoff, end - clock.work, clock)
            self._prove(turn.bound, "highs")
            if turn.point is None:
                return
            point = turn.point[: problem.width]
            self._offer(point)
            if self._context.incumbent.value <= turn.bound + tolerances.GAP * max(1, abs(turn.bound)):
                return
            if not turn.finished or clock.work >= end or not relaxation.exclude(point, tables()):
                return

    def _as_knapsack(self, known: Knowledge, cutoff: float) -> None:
        base, structure = self._base, known.interdiction
        assert structure is not None
        knapsack = knapsack_of(base, known.discrete, structure)
        if knapsack is None:
            return
        search, last = KnapsackSearch(knapsack, self._context.clock), None
        self._prove(search.bound)
        spacing = max(objective_spacing(base) / 2, tolerances.GAP * search.bound)
        point = np.zeros(base.width)
        for removed, packed in search.solutions(cutoff, spacing):
            point[known.linking], point[known.columns] = structure.open, 0
            switches, items = knapsack.switches[removed], knapsack.items[packed]
            point[known.linking[switches]], point[known.columns[items]] = (
                structure.shut[switches],
                known.discrete.step[items],
            )
            self._context.incumbent.offer(point, "knapsack")
            last = float(base.cost @ point)
        self._prove(cutoff if last is None else last)

    def _prove(self, bound: float, prover: str = "") -> None:
        if self._context.floor < bound < math.inf:
            self._context.floor, self._context.floor_prover = bound, prover
