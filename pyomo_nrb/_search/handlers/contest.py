"""Let the splits of several handlers compete: try each a few times, then trust what it has gained so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._search.handlers.base import Contender, Context, Handler
from pyomo_nrb._search.nodes import Children, Node, children
from pyomo_nrb._search.outlook import Outlook

_RELIABLE = 2  # trials of one split
_TRIED = 3  # of each handler's splits, at one node
_DEAR = 0.02  # work, from which on an LP is too dear for so many
_SHORTLIST = 30
_MEMORY = 0.3  # the weight of the latest trial


class Contest(Handler):
    def __init__(self, context: Context, contenders: Sequence[Contender]) -> None:
        super().__init__(context, (), ())
        self._contenders = contenders
        self._gains: dict[tuple[int, int], tuple[int, float]] = {}
        """By contender and key: the number of trials, and the mean score per root of the violation."""
        self._splits = 0
        self._work_per_trial = 1e-6 * len(context.relaxation.problem.lower)

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        node = outlook.node
        if not any(contender.is_broken(node) for contender in self._contenders):
            return None
        if cuts := [cut for contender in self._contenders for cut in contender.separate(node)]:
            refined = node.child()
            refined.cuts += tuple(cuts)
        self._splits += 1
        best: tuple[float, Sequence[Node], list[float]] | None = None
        for i, key, size in self._shortlist(node):
            nodes = self._contenders[i].split(node, key)
            if node.relaxed.ray is not None:
                return children(node, np.zeros(len(nodes)), nodes.__getitem__)
            gains = [self._gain(node, child, cutoff) for child in nodes]
            score = _score(gains, cutoff - node.bound)
            trials, mean = self._gains.get((i, key), (0, 0.0))
            self._gains[i, key] = trials + 1, mean + max(_MEMORY, 1 / (trials + 1)) * (score / size - mean)
            if best is None or score > best[0]:
                best = score, nodes, gains
            if math.inf in gains:  # this split costs no node
                best = score, nodes, gains
                break
        if best is None and not cuts:
            raise NumericalError("A product of unbounded variables cannot be resolved.")
        _, nodes, gains = best or (0.0, [refined], [0.0])
        return children(node, np.array(gains), nodes.__getitem__)

    def _shortlist(self, node: Node) -> list[tuple[int, int, float]]:
        """Of each contender: the most promising split that is known, and the most broken ones that are not."""
        known, unknown = [], []
        for i, contender in enumerate(self._contenders):
            keys, violations = contender.candidates(node)
            order = np.argsort(-violations, kind="stable")[:_SHORTLIST]
            fresh = []
            for key, size in zip(keys[order].tolist(), np.sqrt(violations[order]).tolist(), strict=True):
                trials, mean = self._gains.get((i, key), (0, 0.0))
                if trials >= _RELIABLE:
                    known.append((mean * size, (i, key, size)))
                else:
                    fresh.append((i, key, size))
            unknown += fresh[: _TRIED if self._work_per_trial < _DEAR else 1]
        known.sort(key=lambda entry: -entry[0])
        chosen = [entry for _, entry in known[:1]]
        if self._splits % 4 == 0:  # or a handler that once lost would never be tried again
            chosen += [entry for _, entry in known if entry[0] != chosen[0][0]][:1]
        return chosen + unknown

    def _gain(self, node: Node, child: Node, cutoff: float) -> float:
        before = self.context.clock.work
        try:
            solved = self.context.relaxation.solve(child, cutoff)
        except NumericalError:
            return 0.0  # the tree will meet the failure itself
        self._work_per_trial += (self.context.clock.work - before - self._work_per_trial) / 4
        child.is_solved = solved
        return max(0.0, child.bound - node.bound) if solved else math.inf


def _score(gains: Sequence[float], gap: float) -> float:
    finite = [gain for gain in gains if gain < math.inf]
    ceiling = gap if gap < math.inf else 10 * max(finite, default=1.0)
    capped = [min(gain, ceiling) for gain in gains]
    floor = tolerances.NOISE + 1e-3 * max(capped)
    return math.sqrt(math.prod(max(gain, floor) for gain in capped))
