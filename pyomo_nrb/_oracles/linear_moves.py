"""The LPs over one follower's responses: its own problem, and its adversaries.

Both are posed in the move u = z - v away from a feasible response v. The leader's decision then enters
only through the room that v leaves to each bound, and u = 0 stays feasible whatever rounding did to v.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.problem import Follower, Problem

_Entries = tuple[Indices, Indices, Vector]


@dataclass(frozen=True, eq=False, slots=True)
class Room:
    """How far each of the follower's quantities may move: `down <= change <= up`.

    The quantities are its columns, its rows and, last, its cost, whose `up` is delta.
    """

    down: Vector
    up: Vector


class Responses:
    def __init__(self, problem: Problem, follower: Follower, clock: Clock) -> None:
        self.problem = problem
        self.follower = follower
        self.owned = problem.owned(follower)
        self.lower = np.append(problem.lower[self.owned], -math.inf)
        self.upper = np.append(problem.upper[self.owned], math.inf)
        self.set_delta(follower.delta)
        self.equality = self.lower == self.upper
        self._entries = _entries(problem.matrix, follower.rows)
        self.own = _own_part(self._entries, follower, problem.width)
        """B, with d as a last row."""
        self._clock = clock

    def set_delta(self, delta: float | None) -> None:
        self.upper[-1] = math.inf if delta is None else delta

    def room(self, quantities: Vector) -> Room:
        """The room at a point whose violations, if any, are rounding error."""
        room = self.exact_room(quantities)
        np.minimum(room.down, 0, out=room.down)
        np.maximum(room.up, 0, out=room.up)
        room.down[self.equality] = room.up[self.equality] = 0
        return room

    def exact_room(self, quantities: Vector) -> Room:
        at = np.zeros(len(self.lower))
        at[:-1] = quantities[self.owned]
        return Room(self.lower - at, self.upper - at)

    def improve(self, room: Room) -> LPStatus:
        """Minimise the follower's cost; `follower_lp` holds the result."""
        self.follower_lp.set_bounds(room.down[:-1], room.up[:-1])
        return self.follower_lp.solve()

    def place_adversary(self, room: Room) -> None:
        self.adversary_lp.set_bounds(room.down, room.up)

    def worst_rise(self, direction: Vector) -> float:
        """The most that a near-optimal move adds to `direction @ v`; `adversary_lp` holds the move."""
        lp = self.adversary_lp
        lp.set_cost(-direction)
        status = lp.solve()
        if status is LPStatus.UNBOUNDED:
            return math.inf
        if status is not LPStatus.OPTIMAL:
            raise NumericalError(
                f"HiGHS found no near-optimal response of '{self.follower.name}', although one exists. "
                "Rescale the model so that its coefficients span fewer orders of magnitude."
            )
        return -lp.value()

    def guessed_multipliers(self, room: Room, directions: Vector) -> Vector | None:
        """Per direction: feasible multipliers of its adversary, from the follower's optimal basis alone.

        They are optimal if delta is too small for the adversary to reach a constraint that is slack now.
        """
        if self.improve(room) is not LPStatus.OPTIMAL:
            return None
        own, prices = self.follower_lp.multipliers(), self.follower_lp.row_prices(directions)
        slopes = np.concatenate([directions - prices @ self.own, prices], axis=1)
        priced = (np.abs(own) > tolerances.FEASIBLE) & ~self.equality
        rates = (slopes[:, priced] / own[priced]).max(axis=1, initial=0, keepdims=True)
        rows = rates * own[directions.shape[1] :] - prices
        rows[:, -1:] = -rates
        # Computed from the rows' multipliers, those of the columns are feasible whatever rounding did to the former.
        multipliers = np.concatenate([-directions - rows @ self.own, rows], axis=1)
        multipliers[np.abs(multipliers) <= tolerances.NOISE * (1 + np.minimum(rates, 1e3))] = 0
        return multipliers

    def others(self, loose: Indices) -> tuple[Indices, Vector]:
        """The columns in the follower's rows that are not its own, then `loose` ones; and their entries."""
        rows, columns, values = self._entries
        wanted = np.zeros(self.problem.width, dtype=bool)
        wanted[columns] = True
        wanted[self.follower.columns] = False
        chosen = np.concatenate([np.flatnonzero(wanted), loose])
        position = np.full(self.problem.width, -1)
        position[chosen] = np.arange(len(chosen))
        kept = position[columns] >= 0
        block = np.zeros((len(self.follower.rows), len(chosen)))
        block[rows[kept], position[columns[kept]]] = values[kept]
        return chosen, block

    def continue_as_adversary(self) -> None:
        """Start the adversaries from the follower's optimal basis. `improve` must not be called afterwards."""
        self.adversary_lp = self.follower_lp

    @cached_property
    def follower_lp(self) -> LinearProgram:
        return self._new_lp()

    @cached_property
    def adversary_lp(self) -> LinearProgram:
        return self._new_lp()

    def _new_lp(self) -> LinearProgram:
        free = np.full(len(self.lower), math.inf)
        return LinearProgram(self.own, self.follower.cost, -free, free, self._clock)


def _entries(matrix: Sparse, rows: Indices) -> _Entries:
    """Some rows as (row, column, value). On a small problem scipy's slicing costs more than the LPs do."""
    counts = np.diff(matrix.indptr)[rows]
    positions = np.arange(counts.sum()) + np.repeat(matrix.indptr[rows] - np.cumsum(counts) + counts, counts)
    return np.repeat(np.arange(len(rows)), counts), matrix.indices[positions], matrix.data[positions]


def _own_part(entries: _Entries, follower: Follower, width: int) -> Sparse:
    rows, columns, values = entries
    position = np.full(width, -1, dtype=np.int32)
    position[follower.columns] = np.arange(len(follower.columns))
    own, support = position[columns] >= 0, np.flatnonzero(follower.cost)
    starts = np.cumsum([0, *np.bincount(rows[own], minlength=len(follower.rows)), len(support)], dtype=np.int32)
    return sparse.csr_array(
        (
            np.append(values[own], follower.cost[support]),
            np.append(position[columns[own]], support).astype(np.int32),
            starts,
        ),
        shape=(len(follower.rows) + 1, len(follower.columns)),
    )
