"""The search: refine the cell with the least bound, until the best solution is close to that."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._problem.functions import Functions
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.nonconvex.cells import Cell
from pyomo_nrb._search.nonconvex.examination import BLUR, Examination
from pyomo_nrb._search.nonconvex.relaxation import Relaxation

GAP, LATE_GAP = 1e-5, 1e-3
"""Relative, or absolute near zero: the search ends once the bound is this close; after some work, that close."""
_PATIENCE = 1.0  # work
_MOST_NODES = 1_000_000
_NEARLY, _PERIOD, _MARGINS = 1e-3, 4, 6


class Refinement:
    def __init__(
        self, problem: Problem, incumbent: Incumbent, clock: Clock, options: Mapping[str, Any] | None = None
    ) -> None:
        """`options` are SCIP's, for the relaxations."""
        self.problem, self.incumbent, self._clock = problem, incumbent, clock
        self.relaxation = Relaxation(functions := Functions(problem), clock, options)
        self.examination = Examination(functions, self.relaxation, incumbent, clock)
        self.rel_gap, self._start, self._rounds = 0.0, clock.work, 0
        lower, upper = problem.lower[: problem.width], problem.upper[: problem.width]
        columns = np.flatnonzero(self.relaxation.seen & (lower < upper))
        self._spans = upper[columns] - lower[columns]
        self.open = [Cell(columns, lower[columns], upper[columns])]
        self._exhausted: list[Cell] = []
        """Nothing refutes their relaxations' solutions."""

    @property
    def bound(self) -> float:
        return min(cell.bound for cell in (*self.open, *self._exhausted))

    @property
    def weak_bound(self) -> float:
        """It rests on no strict cut."""
        return min(cell.weak_bound for cell in (*self.open, *self._exhausted))

    def run(self, after_round: Callable[[], bool | None]) -> Status:
        """`NOT_ROBUST` stands for either kind of infeasibility. It gives up if `after_round` returns True."""
        while self.open:
            cell = min(self.open, key=lambda cell: cell.bound)
            if self._is_within(cell.bound, self._gap()):
                break
            if self._is_within(cell.bound, 0.0, self.rel_gap):
                return Status.FEASIBLE
            if not self._refine(cell) or after_round():
                return Status.GAVE_UP
        if self.incumbent.point is None:
            return Status.NOT_ROBUST if self.bound == math.inf else Status.GAVE_UP
        return Status.OPTIMAL if self._is_within(self.bound, BLUR) else Status.GAVE_UP

    def _gap(self) -> float:
        return GAP if self._clock.work < self._start + _PATIENCE else LATE_GAP

    def _is_within(self, bound: float, gap: float, rel_gap: float = 0.0) -> bool:
        value, problem = self.incumbent.value, self.problem
        if value == math.inf or bound == math.inf:
            return bound == math.inf
        wanted = rel_gap * abs(problem.objective(value) / problem.objective_scale)
        return value - bound <= max(gap * max(1, abs(value)), wanted)

    def _refine(self, cell: Cell) -> bool:
        """False if that is hopeless."""
        self._rounds += 1
        gap, value, cuts = self._gap(), self.incumbent.value, self.examination.cuts
        found = self.relaxation.solve(cell, gap / (10 if value == math.inf else 2), value)
        cell.raise_bound(found.bound)
        if found.bound == -math.inf and found.nodes < cell.nodes:
            return False
        is_repeat = found.point is not None and cell.meets_again(found.point[: self.problem.width])
        violation = 0.0 if found.point is None else self.examination.examine(found.point, cell, 0.0, is_repeat)
        is_stuck = is_repeat or self.examination.cuts == cuts
        if violation and (is_stuck or violation < _NEARLY or not self._rounds % _PERIOD):
            self._keep_off(cell, violation, _MARGINS if is_stuck else 1)
        if not found.proven:
            cell.nodes = int(cell.nodes * (4 if is_stuck else 1.3))
        self.open.remove(cell)
        if (is_repeat or self.examination.cuts == cuts) and found.proven and found.point is not None:
            self._exhausted.append(cell)
        else:
            self.open += [cell] if self._is_within(cell.bound, gap) else cell.parts(self._spans)
        return cell.nodes <= _MOST_NODES

    def _keep_off(self, cell: Cell, violation: float, tries: int) -> None:
        """The relaxation's solutions approach from outside. With a margin it is likely to give a robust one."""
        for margin in (2 * violation * 3.0 ** np.arange(tries)).tolist():
            if self._is_within(cell.bound, self._gap()):
                return
            point = self.relaxation.solve(cell, self._gap() / 10, self.incumbent.value, margin).point
            if point is None or not self.examination.examine(point, cell, margin):
                return
