"""The convex families as a user of SCIP would write them: KKT conditions with SOS1 sets, for the follower and, if
there is a delta, for the adversary of each protected row."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from families import LEADERS, ConvexData
from pyscipopt import Model, quicksum


def _dot(numbers: Any, variables: Any) -> Any:
    return quicksum(a * v for a, v in zip(numbers.tolist(), variables, strict=True))


class _Writer:
    def __init__(self, kind: str, data: ConvexData) -> None:
        self.kind, self.data, self.scip = kind, data, Model()
        self.x = [self.scip.addVar(ub=5) for _ in range(LEADERS)]

    def priced(self, slack: Any) -> Any:
        """The multiplier of `slack >= 0`."""
        room, multiplier = self.scip.addVar(), self.scip.addVar()
        self.scip.addCons(room == slack)
        self.scip.addConsSOS1([room, multiplier])
        return multiplier

    def response(self) -> tuple[list[Any], Any, list[Any], list[Any]]:
        """A feasible point, its cost, the cost's gradient, and the constraints' gradients times their multipliers."""
        scip, data, size = self.scip, self.data, len(self.data.cost)
        y, gaps = [scip.addVar(ub=10) for _ in range(size)], [scip.addVar(lb=None) for _ in range(size)]
        for gap, shape, pull in zip(gaps, data.shape, data.pull, strict=True):
            scip.addCons(gap == _dot(shape, y) - _dot(pull, self.x))
        rows = zip(data.limits.tolist(), data.own, data.leader, strict=True)
        on_rows = [self.priced(limit - _dot(own, y) - _dot(leader, self.x)) for limit, own, leader in rows]
        forces = [_dot(data.own[:, j], on_rows) + self.priced(10 - y[j]) - self.priced(y[j]) for j in range(size)]
        squares, bends = quicksum(gap * gap for gap in gaps), [_dot(2 * column, gaps) for column in data.shape.T]
        if self.kind == "qp":
            return (
                y,
                _dot(data.cost, y) + squares,
                [b + c for b, c in zip(bends, data.cost.tolist(), strict=True)],
                forces,
            )
        on_cone = self.priced(size - squares)
        return y, _dot(data.cost, y), data.cost.tolist(), [f + on_cone * b for f, b in zip(forces, bends, strict=True)]


def solve(kind: str, data: ConvexData, delta: float | None, cap: float) -> tuple[str, float | None, float]:
    """The status, the objective and the bound."""
    writer = _Writer(kind, data)
    scip, (v, least, gradient, forces) = writer.scip, writer.response()
    for slope, force in zip(gradient, forces, strict=True):
        scip.addCons(force + slope == 0)
    for normal, room in zip(data.exposed, data.rooms.tolist(), strict=True):
        scip.addCons(_dot(normal, v) <= room)
        if delta is not None:
            z, cost, gradient, forces = writer.response()
            beta = writer.priced(least + delta - cost)
            for slope, force, wish in zip(gradient, forces, normal.tolist(), strict=True):
                scip.addCons(force + beta * slope == wish)
            scip.addCons(_dot(normal, z) <= room)
    scip.setObjective(_dot(np.append(data.outlay, -data.gain), [*writer.x, *v]))
    scip.hideOutput()
    scip.setParams({"limits/time": cap, "limits/gap": 1e-6})
    scip.optimize()
    status = {"gaplimit": "optimal", "timelimit": "time_limit"}.get(scip.getStatus(), scip.getStatus())
    bound = scip.getDualbound()
    return (
        status,
        scip.getObjVal() if scip.getNSols() else None,
        bound if abs(bound) < 1e19 else math.copysign(math.inf, bound),
    )
