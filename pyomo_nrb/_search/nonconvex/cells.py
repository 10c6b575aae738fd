"""Boxes of the leader's decisions, each with the cuts that were found in it.

SCIP branches on a cut's disjunction before it branches on the decision that would settle it. So its effort grows
exponentially with the number of cuts, and a box that has more than a few is split.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_nrb._formulations.stored_responses import Cut
from pyomo_nrb._problem.arrays import Indices, Vector

FIRST_NODES = 200
_MOST_WAYS = 12
_APART = 1e-4


@dataclass(eq=False)
class Cell:
    columns: Indices
    lower: Vector
    upper: Vector
    bound: float = -math.inf
    weak_bound: float = -math.inf
    """From before any of its cuts asked a rival to fail strictly."""
    is_strict: bool = False
    nodes: int = FIRST_NODES
    """What its next relaxation may take."""
    cuts: dict[Cut, int] = field(default_factory=dict)
    """With the number of ways in which each can hold."""
    met: set[bytes] = field(default_factory=set)
    """The relaxation's solutions since it was made."""

    def meets_again(self, point: Vector) -> bool:
        """If so, the cuts that it led to did not remove it."""
        count = len(self.met)
        self.met.add(point.round(10).tobytes())
        return len(self.met) == count

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self.weak_bound = self.weak_bound if self.is_strict else self.bound

    def parts(self, spans: Vector) -> list[Cell]:
        """Itself, or two halves with about as many cuts each. `spans` are the columns' whole ranges."""
        cuts = list(self.cuts)
        if sum(self.cuts.values()) <= _MOST_WAYS or len(cuts) < 3 or not len(self.columns):
            return [self]
        origins = np.array([np.array(cut.path.values)[self.columns] for cut in cuts])
        inside = np.clip(origins, self.lower, self.upper)
        spreads = np.ptp(inside, axis=0) / spans
        k = int(spreads.argmax())
        if spreads[k] < _APART:
            return [self]
        places = np.unique(np.round(inside[:, k] / (spans[k] * _APART / 4))) * (spans[k] * _APART / 4)
        middle = float(places[len(places) // 2 - 1] + places[len(places) // 2]) / 2
        halves = []
        for side in (-1, 1):
            beyond = side * (middle - origins[:, k])
            # The nearest cut from across the border is likely to reach over it.
            kept = (beyond <= 0) | (np.arange(len(cuts)) == np.where(beyond > 0, beyond, np.inf).argmin())
            own = {cut: self.cuts[cut] for cut, keep in zip(cuts, kept, strict=True) if keep}
            half = dataclasses.replace(self, lower=self.lower.copy(), upper=self.upper.copy(), cuts=own, met=set())
            (half.lower if side > 0 else half.upper)[k], half.nodes = middle, FIRST_NODES
            halves.append(half)
        return halves
