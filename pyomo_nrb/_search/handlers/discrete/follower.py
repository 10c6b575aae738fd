"""What the tree knows of one discrete follower, and how a point that it refutes is cut off."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.responses import ResponseRows
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._oracles.integer import IntegerProgram
from pyomo_nrb._presolve.interdiction import interdiction_of
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.handlers.discrete.interdiction import InterdictionCuts
from pyomo_nrb._search.handlers.discrete.moves import Moves
from pyomo_nrb._search.handlers.discrete.prospect import Prospect, Split
from pyomo_nrb._search.handlers.discrete.responses import Responses
from pyomo_nrb._search.handlers.discrete.sides import Sides
from pyomo_nrb._search.handlers.discrete.tables import Table

CLEAR = 3 * tolerances.FEASIBLE
"""A response refutes a point by more than this, so that its clause is broken."""
_SHARES = (0.5, 0.95)  # of delta
_NO_SIDES, _NO_LIMITS = np.empty(0, dtype=np.intp), np.empty(0)


class Knowledge:
    def __init__(
        self, rows: ResponseRows, sides: Sides, formulation: SingleLevel, implied: Vector, clock: Clock
    ) -> None:
        self.rows, self.discrete, self._sides = rows, rows.discrete, sides
        self.columns, self.linking = rows.discrete.follower.columns, rows.discrete.linking
        problem = formulation.problem
        self.program = IntegerProgram(rows.discrete, clock)
        self.moves = Moves(rows, sides, implied) if rows.discrete.has_moves else None
        self.responses = Responses(rows, sides, problem) if rows.discrete.has_responses else None
        self.interdiction = (
            interdiction_of(self.discrete, formulation.ranges, problem.step) if self.discrete.is_opposed else None
        )
        self.cuts = None if self.interdiction is None else InterdictionCuts(self.program, self.interdiction)
        self._order = list(range(len(rows.guards)))

    def tables(self, robust: bool) -> list[Table]:
        kinds = [kind for kind in (self.moves, self.responses) if kind is not None]
        return [table for kind in kinds for table in (kind.optimal, kind.robust)[: 1 + robust] if len(table)]

    def better(self, point: Vector) -> Vector | None:
        """An optimal response, if it beats the point's."""
        x = point[self.linking]
        best, slopes = self.program.optimum(x), self.discrete.slopes(x)
        if best is None:
            return None
        least = slopes @ best
        return best if slopes @ point[self.columns] - least > CLEAR + tolerances.GAP * abs(least) else None

    def threat(self, point: Vector, at: Vector) -> tuple[int, Vector] | None:
        """A guard, and a near-optimal response that gets past it."""
        x, response = point[self.linking], point[self.columns]
        for i in self._order:
            guard = self.rows.guards[i]
            room = (guard.limit if guard.allowance is None else 0) - at[self._sides.room(guard)]
            allowed = float(guard.direction @ response + max(room, 0) + CLEAR)
            worst = self.program.worst(x, guard.direction, allowed)
            if worst is not None:
                self._order.insert(0, self._order.pop(self._order.index(i)))
                return i, self._clear_of_delta(x, guard.direction, allowed, worst)
        return None

    def _clear_of_delta(self, x: Vector, direction: Vector, allowed: float, worst: Vector) -> Vector:
        """A continuous part spends all of delta, and the least gain of the follower would then satisfy its clause."""
        best, slopes, delta = self.program.optimum(x), self.discrete.slopes(x), self.discrete.follower.delta or 0.0
        if self.discrete.cost_grid or best is None or slopes @ (worst - best) < _SHARES[-1] * delta or not delta:
            return worst
        for share in _SHARES:
            found = self.program.least(x, -direction, float(slopes @ best) + share * delta, -allowed)
            if found is not None:
                return found
        return worst

    def learn(self, response: Vector, start: Vector | None, robust: bool) -> None:
        """`start` is the integer response that it refutes."""
        if self.moves is not None and start is not None:
            self.moves.learn(response - start)
        if self.responses is not None and self.discrete.prices is None:
            self.responses.learn(response, robust)

    def priced_split(self, prospect: Prospect, response: Vector, robust: bool) -> Split | None:
        """The clause over a response, if the follower has prices and the node's solution breaks it."""
        responses = self.responses
        if responses is None or self.discrete.prices is None:
            return None
        blocks, cut = responses.blocks(response), responses.cut(response, robust)
        if (prospect.at[responses.blocking] <= blocks + tolerances.FEASIBLE).any():
            return None
        if cut is not None and cut.excess(prospect.node.relaxed.point) <= tolerances.FEASIBLE:
            return None
        escape = (responses.guards, responses.escapes(response)) if robust else (_NO_SIDES, _NO_LIMITS)
        return Split(0.0, responses.blocking, blocks, *escape, cut)

    def last_resort(self, prospect: Prospect, point: Vector, response: Vector, robust: bool) -> Split:
        """Where a clause holds only because a strict inequality had to be closed: fix the decision that the follower
        sees. The response is then feasible, and near-optimal, in the whole node."""
        count, box, linking, responses = self._sides.count, prospect.box, self.linking, self.responses
        step, x = self._sides.grid[linking], point[linking]
        down, up = x + box[linking] > step / 2, box[count + linking] - x > step / 2
        if (down | up).any():
            i = int(np.where(down | up, 1 + down, 0).argmax())
            cut = x[i] - step[i] * down[i]
            return Split(0.0, np.array([count + linking[i], linking[i]]), np.array([cut, -cut - step[i]]))
        if responses is not None and robust:
            escapes = responses.escapes(response)
            if (prospect.at[responses.guards] > escapes + tolerances.FEASIBLE).any():
                return Split(0.0, _NO_SIDES, _NO_LIMITS, responses.guards, escapes)
        elif responses is not None:
            slopes = self.discrete.slopes(x)
            value = Cut.summing(self.columns, slopes, float(slopes @ response))
            if value.excess(prospect.node.relaxed.point) > 2 * tolerances.LP:
                return Split(0.0, _NO_SIDES, _NO_LIMITS, cut=value)
        raise NumericalError(f"A response of '{self.discrete.follower.name}' is too near a tie to be settled.")


def fix_dominated(rows: ResponseRows, box: Vector, ranges: tuple[Vector, Vector]) -> None:
    """A variable that costs, and only uses up room, is at its bound in every optimal response."""
    discrete, count = rows.discrete, len(box) // 2
    n, columns = len(discrete.step), discrete.follower.columns
    least = most = discrete.follower.cost
    if discrete.prices is not None:
        charges = [discrete.prices * end[discrete.linking] for end in ranges]
        least, most = least + np.minimum(*charges).sum(axis=1), most + np.maximum(*charges).sum(axis=1)
    capped, floored = (np.isfinite(limits[n:])[:, None] for limits in (discrete.upper, discrete.lower))
    up, down = discrete.own > 0, discrete.own < 0
    spacing = np.where(discrete.step > 0, discrete.step, 1)
    for gain, locks, sides, ends in (
        (least, (up & floored) | (down & capped), count + columns, -discrete.lower[:n]),
        (-most, (up & capped) | (down & floored), columns, discrete.upper[:n]),
    ):
        ends = np.where(discrete.step > 0, np.floor(ends / spacing + tolerances.FACET) * spacing, ends)
        fixed = (gain > tolerances.VERIFY) & ~locks.any(axis=0) & (np.abs(ends) < tolerances.LOOSE)
        box[sides[fixed]] = np.minimum(box[sides[fixed]], -ends[fixed])
