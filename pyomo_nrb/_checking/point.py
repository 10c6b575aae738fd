"""Check the model's current values, whatever its followers are."""

from __future__ import annotations

import math

from pyomo_nrb._checking.examiner import Examiner
from pyomo_nrb._checking.globally import OnModel
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._verification.check import check_point, is_held


class Inspection:
    """`point` holds the model's values. `check` is the result."""

    def __init__(self, reading: Reading, point: Vector, tolerance: float, clock: Clock, details: bool = False) -> None:
        self._reading, self._clock = reading, clock
        self.check = check_point(reading.problem, point, tolerance, clock, OnModel(reading, clock), details)

    def examiner(self, j: int) -> Examiner | None:
        """For a follower that has an optimum and needs no global solver. The model must still hold the point."""
        problem, program, found = self._reading.problem, self._reading.programs[j], self.check.followers[j]
        if not is_held(problem, problem.followers[j]) or program.conic is None or not math.isfinite(found.gap):
            return None
        return None if found.response is None else Examiner(program, program.conic, found.response, self._clock)
