"""Branch on fractional integer variables."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._search.handlers.base import Contender, Context
from pyomo_nrb._search.nodes import Children, Node, children
from pyomo_nrb._search.outlook import Outlook


def distances(values: Vector, step: Vector) -> Vector:
    """Of values that are counted in steps, from the nearest integers; 0 within the tolerance."""
    nearest = np.round(values)
    distance = np.abs(values - nearest)
    # Under a big-M coefficient the step is large, and a tiny fraction still moves the other variables.
    return distance * (distance > tolerances.LP * np.minimum(1, 10 / step) + tolerances.NOISE * np.abs(nearest))


class Integrality(Contender):
    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        return bool(formulation.problem.step.any())

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        self._step = context.relaxation.problem.step
        self._columns = np.flatnonzero(self._step)
        self.branchings = 0

    def candidates(self, node: Node) -> tuple[Indices, Vector]:
        lower, upper = self.context.relaxation.bounds(node)
        columns, step = self._columns, self._step[self._columns]
        values = np.clip(node.relaxed.point[columns], lower[columns], upper[columns]) / step
        distance = distances(values, step)
        return columns[distance > 0], distance[distance > 0]

    def split(self, node: Node, key: int) -> list[Node]:
        below = self._below(node, key)
        return [node.within(key, -math.inf, below), node.within(key, below + self._step[key], math.inf)]

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        """Split on the most fractional column."""
        node, relaxation = outlook.node, outlook.relaxation
        columns, distance = self.candidates(node)
        if not len(columns):
            return None
        self.branchings += 1
        column = int(columns[distance.argmax()])
        below = self._below(node, column)
        normals = relaxation.normals(np.array([len(relaxation.problem.lower) + column, column]))
        penalties = outlook.of_cuts(normals, np.array([below, -below - self._step[column]]))
        return children(node, penalties, self.split(node, column).__getitem__)

    def _below(self, node: Node, column: int) -> float:
        return float(math.floor(node.relaxed.point[column] / self._step[column]) * self._step[column])
