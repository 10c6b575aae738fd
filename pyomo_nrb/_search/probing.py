"""Minimise other things over a node's LP, below the incumbent."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.nodes import Node
from pyomo_nrb._search.relaxation import Relaxation

_WORTHWHILE = 0.1  # the share of a range that a probe must stand to gain


class Probing:
    def __init__(self, formulation: SingleLevel, clock: Clock) -> None:
        self._relaxation = Relaxation(formulation, clock)
        self._cost = self._relaxation.problem.cost

    def below(self, node: Node, cutoff: float) -> Node:
        probe = node.child()
        probe.cuts += (Cut.of(self._cost, cutoff),) * (cutoff < math.inf)
        return probe

    def add(self, probe: Node, cuts: list[Cut]) -> None:
        """To a probe that was just solved, in place of its slack ones."""
        self._relaxation.drop_slack_cuts(probe)
        probe.cuts += tuple(cuts)

    def least(self, probe: Node, cost: Vector) -> float:
        """A proven bound, which is inf if the probe is empty. Where it is finite, the probe has its solution."""
        relaxation = self._relaxation
        relaxation.problem = dataclasses.replace(relaxation.problem, cost=cost)
        relaxation.lp.set_cost(cost)
        try:
            return probe.bound - tolerances.LP if relaxation.solve(probe, math.inf) else math.inf
        except NumericalError:
            return -math.inf

    def ranges(self, node: Node, columns: Indices, ends: Vector, cutoff: float) -> Vector | None:
        """Narrow the lower and upper `ends` of some columns in a solved node. None if nothing in it beats `cutoff`."""
        probe, ends = self.below(node, cutoff), ends.copy()
        seen = [node.relaxed.point[columns]]
        for i, column in enumerate(columns.tolist()):
            for side, sign in enumerate((1.0, -1.0)):
                if min(abs(point[i] - ends[side, i]) for point in seen) <= _WORTHWHILE * (ends[1, i] - ends[0, i]):
                    continue
                least = self.least(probe, sign * np.eye(1, len(self._cost), column)[0])
                if least == math.inf:
                    return None
                if least > -math.inf:
                    seen.append(probe.relaxed.point[columns])
                    ends[side, i] = np.clip(sign * least, *ends[:, i])
        return ends
