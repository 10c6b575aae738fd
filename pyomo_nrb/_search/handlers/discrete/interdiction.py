"""Cuts for a follower that can keep whatever part of a response z the leader leaves it.

It then does at least as well as the sum of `cost[j] * z[j]` over the variables that are not switched off.
"""

from __future__ import annotations

import numpy as np

from pyomo_nrb._oracles.integer import IntegerProgram
from pyomo_nrb._presolve.interdiction import Interdiction
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut

_MOST_ENTRIES, _AT_ONCE = 300_000, 3
_FILL = 1e-4  # the weight of a variable that is switched off: a fuller response gives a stronger cut
_DEPTH = 1e-5


class InterdictionCuts:
    def __init__(self, program: IntegerProgram, structure: Interdiction) -> None:
        self._program, self._open, self._blocks = program, structure.open, structure.blocks
        discrete, span = program.discrete, structure.shut - structure.open
        self._cost, self._linking = discrete.follower.cost, discrete.linking
        self._columns = np.append(discrete.follower.columns, discrete.linking)
        self._rates = np.divide(1, span, out=np.zeros(len(span)), where=span != 0)
        self._normals, self._limits = np.empty((0, len(self._columns))), np.empty(0)

    def separate(self, point: Vector, solves: bool) -> list[Cut]:
        """Known cuts that the point breaks; if there are none, and it `solves`, the deepest of all."""
        cuts = self._broken(point)
        if cuts or not solves:
            return cuts
        shut = self._blocks @ ((point[self._linking] - self._open) * self._rates)
        cost = np.where(self._cost < 0, self._cost * np.maximum(1 - shut, _FILL), self._cost)
        response = self._program.least(self._open, cost)
        if response is not None:
            self.learn(response)
        return self._broken(point)

    def learn(self, response: Vector) -> None:
        slopes = np.minimum(self._cost, 0) * response @ self._blocks * self._rates
        normal, limit = np.append(self._cost, slopes), self._cost @ response + slopes @ self._open
        size, first = np.linalg.norm(normal) or 1, int(self._normals.size > _MOST_ENTRIES)
        self._normals = np.vstack([self._normals[first:], normal / size])
        self._limits = np.append(self._limits[first:], limit / size + tolerances.NOISE)

    def _broken(self, point: Vector) -> list[Cut]:
        depths = self._normals @ point[self._columns] - self._limits
        broken = np.flatnonzero(depths > _DEPTH)
        broken = broken[np.argsort(-depths[broken], kind="stable")[:_AT_ONCE]]
        return [Cut(self._columns, self._normals[i], float(self._limits[i]), optional=True) for i in broken]
