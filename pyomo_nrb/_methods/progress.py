"""The solution and the bound as a solve goes on: a log in the style of a MIP solver's, and a history."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._methods.outcome import shown_gap
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.incumbent import Incumbent

_LOG_SECONDS, _SOLUTION_SECONDS, _BOUND_SECONDS = 2.0, 0.25, 0.1


class Event(NamedTuple):
    seconds: float
    objective: float | None
    bound: float
    source: str
    """What found a new solution; "start" for the end of set-up; otherwise empty."""


class Progress:
    """It counts in the scaled problem's costs, and reports in the leader's own sense and units."""

    def __init__(self, problem: Problem, clock: Clock, log: Callable[[str], None]) -> None:
        self._problem, self._clock, self._log = problem, clock, log
        self.incumbent = Incumbent(problem, self._found)
        self.history: list[Event] = []
        self.bound, self.nodes, self._open = -math.inf, 0, 0
        self._logged = self._bound_logged = -math.inf
        self._unlogged = ""

    def incumbent_of(self, problem: Problem) -> Incumbent:
        """Its points are of `problem`, the presolved one."""
        self.incumbent.problem = problem
        return self.incumbent

    def start(self) -> None:
        if not self.history:
            self._record("start")
            self._log(f"{'seconds':>8} {'nodes':>9} {'open':>7} {'incumbent':>15} {'bound':>15} {'gap':>8}  found by")

    def update(self, bound: float, nodes: int, waiting: int) -> None:
        now, rose = self._clock.elapsed(), bound > self.bound
        first = rose and self.bound == -math.inf
        self.bound, self.nodes, self._open = bound, nodes, waiting
        if first or (rose and now >= self._bound_logged + _BOUND_SECONDS):
            self._bound_logged = now
            self._record("")
        if first or now >= self._logged + (_SOLUTION_SECONDS if self._unlogged else _LOG_SECONDS):
            self._line()

    def flush(self) -> None:
        if self._unlogged:
            self._line()

    def _found(self, source: str) -> None:
        if self._unlogged not in ("", source):  # a run of small steps by one heuristic takes one line
            self._line(self.history[-1].objective)
        self._record(source)
        self._unlogged = source
        if self._clock.elapsed() >= self._logged + _SOLUTION_SECONDS:
            self._line()

    def _state(self) -> tuple[float | None, float]:
        value, objective = self.incumbent.value, self._problem.objective
        return objective(value) + 0.0 if math.isfinite(value) else None, objective(min(self.bound, value)) + 0.0

    def _record(self, source: str) -> None:
        self.history.append(Event(self._clock.elapsed(), *self._state(), source))

    def _line(self, earlier: float | None = None) -> None:
        (objective, bound), self._logged = self._state(), self._clock.elapsed()
        objective = objective if earlier is None else earlier
        cells = "-" if objective is None else f"{objective:.8g}", f"{bound:.8g}" if math.isfinite(bound) else "-"
        line = f"{self._logged:8.2f} {self.nodes:9d} {self._open:7d} {cells[0]:>15} {cells[1]:>15}"
        self._log(f"{line} {shown_gap(objective, bound):>8}  {self._unlogged}".rstrip())
        self._unlogged = ""
