"""The exact reformulation methods: protect every row at once, or lazily (the paper's Algorithm 1).

Where a strict inequality or Slater's condition is needed, the first pass is a relaxation and gives the bound.
If its solution does not verify, a second pass keeps a margin, and gives a solution.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import ClassVar

from pyomo_nrb._backends.external import Ending
from pyomo_nrb._engines.clock import OutOfTime
from pyomo_nrb._methods.diagnosis import blame
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation.precision import AGREEMENT
from pyomo_nrb._methods.reformulation.rescaling import in_good_units
from pyomo_nrb._methods.reformulation.run import STOPS, Run
from pyomo_nrb._methods.reformulation.single_level import Iterate, SingleLevel
from pyomo_nrb._methods.task import Task
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.status import Status
from pyomo_nrb._transformations.adversary import Formulation

_BRIEF = 1.5  # seconds
_WIDEST = 0.05  # margin


def solve(task: Task, kind: type[Formulation], lazily: bool) -> Outcome:
    return in_good_units(task, lambda task: Expansion(task, kind, lazily).outcome())


class Expansion(Run):
    unbounded_rounds: ClassVar[float] = math.inf
    """How often an unbounded relaxation is refined."""

    def __init__(self, task: Task, kind: type[Formulation], lazily: bool, default_solver: str | None = None) -> None:
        super().__init__(task, kind, default_solver)
        self._lazily = lazily

    def begin(self, single: SingleLevel) -> None:
        single.protect(() if self._lazily else self.task.reading.problem.protected)

    def refine(self, single: SingleLevel, iterate: Iterate) -> bool:
        """Cut the iterate off, if that can be done."""
        broken = [row for row in iterate.broken() if row not in single.protected]
        if broken:
            single.protect(broken[: self.task.config.batch_size])
        return bool(broken)

    def refine_unbounded(self, single: SingleLevel, iterate: Iterate) -> bool:
        """As `refine`, for an unbounded relaxation. A row may matter although this point does not break it."""
        pending = [row for row in self.task.reading.problem.protected if row not in single.protected]
        broken = [row for row in iterate.broken() if row in pending]
        if pending:
            single.protect((broken or pending)[: self.task.config.batch_size])
        return bool(pending)

    def iterate(self, single: SingleLevel) -> Status:
        self.begin(single)
        unbounded = 0
        while True:
            iterate = self.solve(single, len(single.protected))
            if iterate.ending is Ending.INFEASIBLE:
                if self.best is not None:
                    return Status.FEASIBLE
                return self._explain(single) if self.margin is None else Status.NONE_FOUND
            if iterate.ending is Ending.UNBOUNDED:
                unbounded += 1
                if unbounded > self.unbounded_rounds or not self._beyond_unbounded(single, iterate):
                    return Status.UNBOUNDED
                continue
            if (
                self.margin is None
                and math.isfinite(iterate.bound)
                and self.best_meets(iterate.bound - AGREEMENT * max(single.unit, abs(iterate.bound)))
            ):
                self.detail = f"Solver '{self.solver.name}' claims a bound that a verified solution beats."
                return Status.FEASIBLE
            if self.margin is None:
                self.bound = max(self.bound, iterate.bound)
            if iterate.ending in STOPS:
                return STOPS[iterate.ending]
            if iterate.robust and single.precision.is_loose and self.solver.seconds < _BRIEF:
                self._polish(single)
            if iterate.robust or self.best_meets(iterate.bound):
                return Status.FEASIBLE  # optimal if it meets the bound, which the solver decides
            if iterate.ending is not Ending.OPTIMAL:
                return self.failure(iterate)
            leaning = single.leans_on_margin()
            if self.refine(single, iterate):
                continue
            if self.margin is None and (leaning or single.workspace.has_strict_cuts):
                self.margin = single.keep_margin()
                self.task.log(f"The relaxation's solution does not verify; keeping a margin of {self.margin:g}.")
            elif self.margin is not None and self._should_widen(single, self.margin):
                self.margin = single.keep_margin(10 * self.margin / self.task.config.margin)
            elif not single.tighten():
                return self.failure(iterate)

    def _polish(self, single: SingleLevel) -> None:
        """A global solver uses up its tolerance to flatter the objective. Try a tighter one, briefly."""
        single.tighten()
        try:
            tight = single.solve(_BRIEF)
        except OutOfTime:
            return
        if tight.ending is Ending.INTERRUPTED:
            raise KeyboardInterrupt
        if tight.ending is not Ending.OPTIMAL or tight.point is None or not tight.robust:
            return
        cost = float(self.task.reading.problem.cost @ tight.point)
        if cost <= tight.bound + tolerances.VERIFY * max(single.unit, abs(cost)):  # else its bound was not believed
            self.best = None
            self.offer(tight)
            self.bound = max(self.bound, tight.bound) if self.margin is None else self.bound

    def _should_widen(self, single: SingleLevel, margin: float) -> bool:
        """A small multiplier magnifies the solver's tolerance. A tighter tolerance is tried first."""
        widens = margin < _WIDEST and not single.workspace.has_strict_cuts and not single.precision.is_loose
        return widens and single.leans_on_margin(2 * margin)

    def _beyond_unbounded(self, single: SingleLevel, iterate: Iterate) -> bool:
        """An unbounded relaxation proves nothing. Returns whether there is more to add."""
        if self.refine_unbounded(single, iterate):
            return True
        workspace = single.workspace
        if iterate.robust or self.margin is not None or not (workspace.guarded or workspace.has_strict_cuts):
            return False
        self.margin = single.keep_margin()
        return True

    def _explain(self, single: SingleLevel) -> Status:
        if not single.protected:
            return Status.BILEVEL_INFEASIBLE
        status = Status.NOT_ROBUST if self.seen_feasible else self.infeasibility(self.optimistic())

        def infeasible(rows: Collection[int]) -> bool:
            if self.task.reading.programs:  # a trial would be as hard as the problem itself
                return False
            try:
                trial = self.optimistic()
                trial.protect(row for row in single.protected if row.row in rows)
                ending = trial.feasibility()
            except OutOfTime:
                return False
            if ending is Ending.INTERRUPTED:
                raise KeyboardInterrupt
            return ending is Ending.INFEASIBLE

        if status is Status.NOT_ROBUST:
            self.proven, self.rows = status, tuple(sorted({row.row for row in single.protected}))
            self.rows, self.each_alone = blame((row.row for row in single.protected), infeasible)
        return status
