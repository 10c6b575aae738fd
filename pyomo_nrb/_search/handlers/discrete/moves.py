"""Clauses over the integer steps that a follower could take from wherever it is.

A step that lowers its cost must be blocked by one of its constraints. One that costs at most delta must be blocked
too, or leave every protected row intact.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from pyomo_nrb._formulations.responses import ResponseRows
from pyomo_nrb._presolve.grids import below, floored
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._search.handlers.discrete.sides import Sides
from pyomo_nrb._search.handlers.discrete.tables import Table

_MOST_STEPS, _MOST_ENTRIES = 40_000, 2_000_000  # of those that are looked at
_MOST_KEPT = 60_000  # entries of a table
_CHUNK = 200
_PER_COMPARISON = 1e-9  # work


class Moves:
    def __init__(self, rows: ResponseRows, sides: Sides, implied: Vector) -> None:
        """`implied` has the limits that hold at every solution."""
        discrete, follower, count = rows.discrete, rows.discrete.follower, sides.count
        self._cost, self._delta, self._space = follower.cost, follower.delta or 0.0, sides
        owned = np.append(follower.columns, sides.width + follower.rows)
        limits = np.append(-discrete.lower, discrete.upper)
        own = np.vstack([np.eye(len(follower.columns)), discrete.own])
        kept = np.isfinite(limits) & np.tile(own.any(axis=1), 2)
        self._normals, self._limits = np.vstack([-own, own])[kept], limits[kept]
        blocking = np.append(count + owned, owned)[kept]  # a side is nearly tight if its opposite is small
        self._grid, self._least, self._most = (
            sides.grid[blocking],
            -implied[sides.opposite[blocking]],
            implied[blocking],
        )
        guards = np.array([sides.room(guard) for guard in rows.guards], dtype=np.intp)
        self._directions = np.array([guard.direction for guard in rows.guards]).reshape(len(guards), len(self._cost))
        self._rooms = np.array([guard.limit if guard.allowance is None else 0.0 for guard in rows.guards])
        self.optimal, self.robust = Table(blocking, guards[:0], count), Table(blocking, guards, count)
        units = np.concatenate([np.diag(discrete.step), -np.diag(discrete.step)])
        self._units = np.flatnonzero(~self._is_always_blocked(units)), units
        self._longest = 0

    def learn(self, move: Vector) -> None:
        if move @ self._cost < -tolerances.FEASIBLE:
            self.optimal.learn(self._blocks(move[None, :])[0])
        else:
            self.robust.learn(np.append(self._blocks(move[None, :]), self._escapes(move[None, :])))

    def lengthen(self, longest: int) -> float:
        """List the undominated moves of up to that many unit steps, as far as they are few. Returns the work."""
        usable, units = self._units
        costs, opposite = units @ self._cost, (np.arange(len(units)) + len(units) // 2) % len(units)
        wasteful = (costs >= 0) & ~(self._blocks(units) == -math.inf).all(axis=1) & self._only_uses_room(units)
        self._comparisons = 0.0
        moves = _sums(units, usable[~wasteful[usable]], opposite, longest, len(self._limits))
        if len(moves) == self._longest:
            return 0.0
        self._longest = len(moves)
        better = self._useful(moves[moves @ self._cost < -tolerances.FEASIBLE])
        blocks = self._undominated(self._blocks(better), np.empty((0, len(self._limits))))
        self.optimal.list(blocks.T)
        if len(self._rooms):
            moves = _sums(units, usable, opposite, longest, len(self._limits))
            costs = moves @ self._cost
            near = (costs >= -tolerances.FEASIBLE) & (costs <= self._delta + tolerances.LP)
            moves = self._useful(moves[near & (moves @ self._directions.T > tolerances.FEASIBLE).any(axis=1)])
            known = np.hstack([blocks, np.full((len(blocks), len(self._rooms)), -math.inf)])
            self.robust.list(self._undominated(np.hstack([self._blocks(moves), self._escapes(moves)]), known).T)
        return _PER_COMPARISON * self._comparisons

    def _blocks(self, moves: Vector) -> Vector:
        changes = moves @ self._normals.T
        limits = below(changes - self._limits, self._grid)
        return np.where(
            (changes > tolerances.FEASIBLE) & (limits >= self._least - tolerances.FEASIBLE), limits, -math.inf
        )

    def _escapes(self, moves: Vector) -> Vector:
        rises = moves @ self._directions.T
        limits = floored(self._rooms - rises, self._space.grid[self.robust.guards])
        return np.where(rises > tolerances.NOISE, limits, math.inf)

    def _is_always_blocked(self, moves: Vector) -> Mask:
        return np.asarray((self._blocks(moves) >= self._most - tolerances.FEASIBLE).any(axis=1))

    def _useful(self, moves: Vector) -> Vector:
        return moves[~self._is_always_blocked(moves)]

    def _only_uses_room(self, units: Vector) -> Mask:
        """Whether a step frees no row, so that a move is no harder to block without it."""
        rows = np.count_nonzero(self._normals, axis=1) > 1
        rows |= self.optimal.sides % self._space.count >= self._space.width
        return np.asarray((units @ self._normals[rows].T >= 0).all(axis=1))

    def _undominated(self, clauses: Vector, known: Vector) -> Vector:
        """A clause whose every limit is at most another's implies it. Earlier ones come first."""
        varying = (clauses > -math.inf).any(axis=0) | (known > -math.inf).any(axis=0)
        short, kept, chosen = clauses[:, varying].astype(np.float32), known[:, varying].astype(np.float32), []
        for start in range(0, len(clauses), _CHUNK):
            chunk = short[start : start + _CHUNK]
            self._comparisons += chunk.size * (len(kept) + _CHUNK / 4)
            fresh = np.flatnonzero(~_implies(kept, chunk).any(axis=0))
            implies = _implies(chunk[fresh], chunk[fresh])
            fresh = fresh[~(np.triu(implies, 1) | (implies & ~implies.T)).any(axis=0)]
            kept = np.concatenate([kept, chunk[fresh]])
            chosen += (start + fresh).tolist()
            if len(chosen) * clauses.shape[1] > _MOST_KEPT:
                break
        return clauses[chosen]


def _implies(first: NDArray[np.float32], second: NDArray[np.float32]) -> Mask:
    found = np.ones((len(first), len(second)), dtype=bool)
    for ours, theirs in zip(first.T, np.ascontiguousarray(second.T), strict=True):
        found &= ours[:, None] <= theirs
    return found


def _sums(units: Vector, usable: Indices, opposite: Indices, longest: int, height: int) -> Vector:
    """Of up to `longest` usable units, none with its opposite; the shortest first."""
    found, level, last = [units[usable]], units[usable], np.arange(len(usable))
    for _ in range(longest - 1):
        count = int((len(usable) - last).sum())
        if count > min(_MOST_STEPS, _MOST_ENTRIES // (height + units.shape[1])):
            break
        cancels = level @ units[opposite[usable]].T > 0
        parents, last = np.nonzero((np.arange(len(usable)) >= last[:, None]) & ~cancels)
        level = level[parents] + units[usable[last]]
        found.append(level)
    return np.concatenate(found)
