"""Branch on a follower's inequality: it is tight, or it has no multiplier."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyomo_nrb._formulations.kkt import has_kkt
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers.base import Contender, Context
from pyomo_nrb._search.nodes import TIGHT, Node


class Complementarity(Contender):
    @staticmethod
    def makes_optimal(problem: Problem, j: int) -> bool:
        return has_kkt(problem, problem.followers[j])

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        count = len(context.relaxation.problem.lower)
        self._quantities, signs, self._multipliers = context.formulation.pairs
        self._signs, self._sides = signs, self._quantities + count * (signs > 0)
        self._limits = context.relaxation.limits[self._sides]
        self._opposite = np.full(2 * count, -1)
        """Per side: the multiplier of the same quantity's other bound."""
        self._opposite[(self._sides + count) % (2 * count)] = self._multipliers

    def candidates(self, node: Node) -> tuple[Indices, Vector]:
        at = node.relaxed.quantities
        slacks, multipliers = self._limits - self._signs * at[self._quantities], at[self._multipliers]
        # Each factor has its own tolerance: a small product can hide a cheap variable far from its optimum.
        broken = np.flatnonzero((slacks > tolerances.FEASIBLE) & (multipliers > tolerances.FEASIBLE))
        broken = broken[(node.sides[self._sides[broken]] != TIGHT) & (node.sides[self._multipliers[broken]] != TIGHT)]
        return broken, np.minimum(slacks[broken], tolerances.LOOSE) * multipliers[broken]

    def split(self, node: Node, key: int) -> list[Node]:
        side, tight, unpriced = int(self._sides[key]), node.child(), node.child()
        tight.sides[side] = unpriced.sides[self._multipliers[key]] = TIGHT
        if self._opposite[side] >= 0:
            tight.sides[self._opposite[side]] = TIGHT
        return [tight, unpriced]
