"""Solve for rising deltas. The robust set only shrinks, so each solve leaves something for the next."""

from __future__ import annotations

import bisect
import dataclasses
import math
import time
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from pyomo_nrb._analysis.copies import Copy, Record
from pyomo_nrb._checking.reporting import report_on
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._methods.task import Memory
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import Scaled, presolved, with_deltas
from pyomo_nrb._problem import tolerances
from pyomo_nrb._solver.run import run


class Series:
    """The levels are rising deltas, with -1 for the optimistic problem."""

    def __init__(self, copy: Copy, levels: list[float], config: Any) -> None:
        self._copy, self._levels, self._config = copy, levels, config
        self._memory = Memory()

    def __iter__(self) -> Iterator[tuple[float, Record]]:
        record: Record = {}
        known = 0  # `record` holds for the levels before this one
        changing = False
        for i, level in enumerate(self._levels):
            start = time.perf_counter()
            if i == known and record and not record["reused"]:
                known += self._lasts(record, self._levels[i:], changing)
            if i < known:
                record = record | {"reused": True}
            else:
                clock, before = Clock(self._config.time_limit, self._config.work_limit), record.get("objective")
                record = self._copy.record(run(*self._at(level), self._config, clock, self._memory).extra_info)
                known, changing = i + 1, i > 1 and not _same(before, record["objective"])
            yield level, record | {"seconds": time.perf_counter() - start}

    def _lasts(self, record: Record, levels: list[float], changing: bool) -> int:
        """For how many of the next levels a result holds."""
        if record["status"] != "optimal":
            return len(levels) * (record["status"] == "infeasible")
        if changing and self._memory.search is not None:
            return 0  # a check that is likely to fail costs about as much as the resumed search

        def breaks(level: float) -> bool:
            now = report_on(self._at(level)[0], min(tolerances.FEASIBLE, self._config.tolerance))
            worst = now.worst_objective
            return not (now.ok and (worst is None or _same(worst, record["objective"])))

        if breaks(levels[0]):
            return 0
        if len(levels) == 1 or not breaks(levels[-1]):
            return len(levels)
        return bisect.bisect(levels, False, 1, len(levels) - 1, key=breaks)

    @cached_property
    def _finest(self) -> tuple[Reading, Scaled] | None:
        """A linear model at the smallest positive level, whose units serve the larger ones too."""
        positive = [level for level in self._levels if level > 0]
        if not positive or not all(follower.linear for follower in self._copy.reading.problem.followers):
            return None
        self._copy.set_delta(positive[0])
        reading = read_model(self._copy.model)
        linear = all(follower.linear for follower in reading.problem.followers)
        return (reading, presolved(reading.problem)) if linear else None

    def _at(self, level: float) -> tuple[Reading, Scaled]:
        finest = self._finest
        self._copy.set_delta(level)
        if finest is None or (level < 0 and finest[0].problem.epigraph is not None):
            reading = read_model(self._copy.model)
            return reading, presolved(reading.problem)
        reading, scaled = finest
        problem, varied = reading.problem, self._copy.varied
        followers = tuple(
            dataclasses.replace(follower, delta=None if level < 0 else level) if j in varied else follower
            for j, follower in enumerate(problem.followers)
        )
        protected = problem.protected
        if level < 0:
            rest = ((row, tuple(j for j in row.followers if j not in varied)) for row in protected)
            protected = tuple(dataclasses.replace(row, followers=others) for row, others in rest if others)
        problem = dataclasses.replace(problem, followers=followers, protected=protected)
        return dataclasses.replace(reading, problem=problem), with_deltas(scaled, problem)


def _same(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and math.isclose(first, second, rel_tol=tolerances.GAP)
