"""The best solution so far, which the tree, the heuristics and other solvers share."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem

_KEPT = 8


class Incumbent:
    def __init__(self, problem: Problem, on_change: Callable[[str], None] | None = None) -> None:
        """`on_change` is told what found each new solution."""
        self.problem, self._on_change = problem, on_change
        self.value = math.inf
        self.points: list[Vector] = []
        """The latest solutions, the best last. The others serve if it fails verification."""

    @property
    def point(self) -> Vector | None:
        return self.points[-1] if self.points else None

    def beats(self, bound: float) -> bool:
        """By more than rounding explains, which refutes that bound."""
        return self.value < bound - tolerances.VERIFY * max(1, abs(self.value))

    def offer(self, point: Vector, source: str, value: float | None = None) -> bool:
        """`point` may have a formulation's further columns. Returns whether it is the best."""
        point = point[: self.problem.width]
        value = float(self.problem.cost @ point) if value is None else value
        if not value < self.value:
            return False
        self.value = value
        self.points = [*self.points[:1], *self.points[1:][-_KEPT:], point.copy()]
        if self._on_change:
            self._on_change(source)
        return True
