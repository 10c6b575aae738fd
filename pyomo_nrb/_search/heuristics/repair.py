"""A heuristic that turns a bilevel-feasible point into a robust one."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_nrb._oracles.adversaries import Adversaries
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.handlers.clauses import Clauses
from pyomo_nrb._search.handlers.regions import Regions
from pyomo_nrb._search.nodes import Node, Relaxed
from pyomo_nrb._search.relaxation import Relaxation
from pyomo_nrb._search.tree import Search

_DESCENTS = 5
_FIRST_NODE, _SHARE = 50, 0.1


class Repair:
    """For linear problems, whose tree meets its first robust solution late."""

    def __init__(self, search: Search) -> None:
        self._search, self._due = search, _FIRST_NODE

    def __call__(self, node: Node) -> None:
        search = self._search
        if search.nodes < self._due or not node.responds or node.relaxed.ray is not None:
            return
        self._due = search.nodes + _FIRST_NODE + int(_SHARE * search.nodes)
        clauses, regions = search.handler(Clauses), search.handler(Regions)
        assert clauses is not None and regions is not None
        for solution in _repaired(node.relaxed, search.context.relaxation, clauses, regions.adversaries):
            search.context.incumbent.offer(solution.point, "repair", solution.bound)


def _repaired(
    start: Relaxed, relaxation: Relaxation, optimality: Clauses, adversaries: Adversaries
) -> Iterator[Relaxed]:
    """Ever better solutions that keep the point's integers and the followers' multipliers.

    Each broken row takes the cut of its adversary's basis, which suffices. The cuts are then renewed at the
    solution: it satisfies those too, so the next one is no worse.
    """
    problem = adversaries.problem
    node = Node(start, optimality.sides.copy())
    node.tighten(optimality.support(start.quantities))
    node.limits = tuple((c, start.point[c], start.point[c]) for c in np.flatnonzero(problem.step).tolist())
    cuts: dict[int, Cut] = {}
    best, descents = math.inf, 0
    while descents < _DESCENTS:
        node.cuts = tuple(cuts.values())
        if not relaxation.solve(node, best - tolerances.FACET * abs(best) if descents else best):
            return
        found = node.relaxed
        if found.ray is not None:
            return
        broken = adversaries.most_broken((k for k in range(len(problem.protected)) if k not in cuts), found.quantities)
        if broken is None:
            best, descents = found.bound, descents + 1
            yield found
        for k in list(cuts) if broken is None else [broken]:
            cut = adversaries.threat(k, found.quantities).cut
            if cut is None:
                return
            cuts[k] = cut
