"""Clauses whose literals are limits on sides, stored so that all are checked at once."""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector

_MOST_ENTRIES, _MOST_LEARNT = 300_000, 2000
_SLIGHT = tolerances.FEASIBLE


class Table:
    """Clause c holds if some `sides[i]` is at most `limits[i, c]`, or it *escapes*: every `guards[r]` is at most
    `escapes[r, c]`. Without guards there is no escape."""

    def __init__(self, sides: Indices, guards: Indices, count: int) -> None:
        self.sides, self.guards = sides, guards
        self._opposite, self._opposite_guards = (sides + count) % (2 * count), (guards + count) % (2 * count)
        self._capacity = max(10, min(_MOST_LEARNT, _MOST_ENTRIES // max(1, len(sides) + len(guards))))
        self._listed, self._learnt = 0, 0
        self._set(np.empty((len(sides) + len(guards), 0)))

    def __len__(self) -> int:
        return int(self.limits.shape[1])

    @property
    def size(self) -> int:
        return int(self._entries.size)

    def list(self, clauses: Vector) -> None:
        """Replace those that are kept for good. A clause is a column of limits, then escapes."""
        self._set(np.concatenate([clauses, self._entries[:, self._listed :]], axis=1))
        self._listed = clauses.shape[1]

    def learn(self, clause: Vector) -> None:
        """Once the table is full, it takes the place of the oldest."""
        if self._learnt < self._capacity:
            self._set(np.concatenate([self._entries, clause[:, None]], axis=1))
        else:
            self._entries[:, self._listed + self._learnt % self._capacity] = clause
        self._learnt += 1

    def broken(self, at: Vector) -> Indices:
        holds = (self.limits >= (at[self.sides] - _SLIGHT)[:, None]).any(axis=0)
        if len(self.guards):
            holds |= (self.escapes >= (at[self.guards] - _SLIGHT)[:, None]).all(axis=0)
        return np.flatnonzero(~holds)

    def propagate(self, box: Vector, implied: Vector) -> bool:
        """Put into `box` each literal that is the last of its clause. False if a clause has none."""
        alive = self.limits >= (-implied[self._opposite] - _SLIGHT)[:, None]
        counts = alive.sum(axis=0, dtype=np.int32)
        if len(self.guards):
            open_ = (self.escapes >= (-implied[self._opposite_guards] - _SLIGHT)[:, None]).all(axis=0)
            forced = (open_ & (counts == 0)).nonzero()[0]
            if len(forced):
                np.minimum.at(box, self.guards, self.escapes[:, forced].min(axis=1))
            counts += open_
        units = (counts <= 1).nonzero()[0]
        if len(units):
            if not counts[units].all():
                return False
            np.minimum.at(box, self.sides, np.where(alive[:, units], self.limits[:, units], math.inf).min(axis=1))
        return True

    def _set(self, entries: Vector) -> None:
        self._entries = entries = np.ascontiguousarray(entries)
        self.limits, self.escapes = entries[: len(self.sides)], entries[len(self.sides) :]
