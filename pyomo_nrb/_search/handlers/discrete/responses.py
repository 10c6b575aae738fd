"""Clauses over the responses that a follower has been seen to have.

For a response z: the leader makes it infeasible, or the follower does at least as well. And to be robust: it is
infeasible, or more than delta worse than the follower's optimum, or leaves every protected row intact.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._formulations.responses import ResponseRows
from pyomo_nrb._presolve.grids import below, floored
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers.discrete.sides import Sides
from pyomo_nrb._search.handlers.discrete.tables import Table


class Responses:
    """With prices, the literal about the cost is a cut, and so the tables stay empty."""

    def __init__(self, rows: ResponseRows, sides: Sides, problem: Problem) -> None:
        assert rows.value is not None
        self.discrete = discrete = rows.discrete
        count, moving, n = sides.count, discrete.moving, len(discrete.step)
        parts = discrete.leader[moving]
        places = np.abs(parts).argmax(axis=1) if len(moving) else moving
        slopes = np.where(rows.pressures < 0, parts[np.arange(len(moving)), places], 1.0)
        quantities = np.where(rows.pressures < 0, discrete.linking[places], sides.width + rows.pressures)
        limits = np.append(discrete.upper[n + moving], -discrete.lower[n + moving])
        kept, sizes = np.isfinite(limits), np.tile(np.abs(slopes), 2)
        self.blocking = np.append(quantities + count * (slopes < 0), quantities + count * (slopes > 0))[kept]
        self._normals = (np.vstack([discrete.own[moving], -discrete.own[moving]]) / sizes[:, None])[kept]
        self._limits, self._grid = (limits / sizes)[kept], sides.grid[self.blocking]
        self.value = sides.top(rows.value)
        self._value_row = problem.matrix[[rows.value]]
        self.guards = np.array([sides.top(g.level) for g in rows.guards if g.level is not None], dtype=np.intp)
        self._directions = np.array([guard.direction for guard in rows.guards]).reshape(len(self.guards), n)
        self._rooms = np.array([guard.limit if guard.allowance is None else 0.0 for guard in rows.guards])
        self._guard_grid = sides.grid[self.guards]
        literals = np.append(self.blocking, self.value)
        self.optimal, self.robust = Table(literals, self.guards[:0], count), Table(literals, self.guards, count)

    def learn(self, response: Vector, robust: bool) -> None:
        clause = np.append(self.blocks(response), self._cap(response, robust))
        if robust:
            self.robust.learn(np.append(clause, self.escapes(response)))
        else:
            self.optimal.learn(clause)

    def blocks(self, response: Vector) -> Vector:
        return below(self._normals @ response - self._limits, self._grid)

    def escapes(self, response: Vector) -> Vector:
        return floored(self._rooms - self._directions @ response, self._guard_grid)

    def cut(self, response: Vector, robust: bool) -> Cut | None:
        """The literal about the cost, with prices. None if it cannot hold."""
        discrete, row, cap = self.discrete, self._value_row, self._cap(response, robust)
        if cap == -math.inf:
            return None
        assert discrete.prices is not None
        columns, values = np.append(row.indices, discrete.linking), np.append(row.data, -response @ discrete.prices)
        return Cut.summing(columns, values, cap)

    def _cap(self, response: Vector, robust: bool) -> float:
        follower = self.discrete.follower
        cost, delta = float(follower.cost @ response), follower.delta or 0.0
        if not robust:
            return cost
        return (
            -math.inf if delta == math.inf else float(below(np.array(cost - delta), np.array(self.discrete.cost_grid)))
        )
