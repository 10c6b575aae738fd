"""Exact conditions on a quadratic follower's adversary that have a single nonconvex row.

The worst response also minimises the follower's cost less some multiple of the protected row. That problem's KKT
conditions are linear. Its solution is at least as bad as any near-optimal response if it costs delta more than
the optimum, or if it maximises the row outright.
"""

from __future__ import annotations

import dataclasses

from pyomo.core import Binary, Block, Constraint, Var, quicksum

from pyomo_nrb._modeling.convex.function import Function, constant
from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._transformations.conditions import write_complementarity
from pyomo_nrb._transformations.convex.adversary import ConvexFormulation
from pyomo_nrb._transformations.convex.conditions import Conditions
from pyomo_nrb._transformations.robustness import Duty


class TiltedFollower(ConvexFormulation):
    """In the move from the optimal response. The rows and the squares must have numeric slopes, and delta > 0."""

    def write(self, duty: Duty) -> None:
        workspace, block, record = self.workspace, duty.block, self.workspace.record
        form = workspace.reading.programs[self.j].smooth
        direction = workspace.reading.direction(duty.protected, self.j) * (1 / duty.unit)
        block.move, block.tilt = Var(form.names), Var(bounds=(0, None))
        move = list(block.move.values())
        for step, (lower, upper) in zip(move, map(range_of, form.variables), strict=True):
            step.bounds = lower - upper, upper - lower
        rows = [
            dataclasses.replace(r, room=Function(r.room.linear, record.slacks.get(r.label, 0.0))) for r in form.rows
        ]
        gradient = sum((Function(r.room.linear) * record.multipliers[r.label] for r in form.rows), constant(0.0))
        squares = [Function(part.linear) for part in form.squares]
        tilted = dataclasses.replace(form, cost=gradient - direction * block.tilt, squares=squares, rows=rows)
        conditions = Conditions(workspace, block, tilted, move)
        conditions.write_dual()
        slacks = conditions.write_primal()
        block.holds = Constraint(expr=direction.at(move) <= duty.allowance)

        block.outright, block.is_outright = Block(), Var(domain=Binary)
        outright = Conditions(workspace, block.outright, dataclasses.replace(tilted, cost=direction * -1.0, squares=[]))
        outright.weight = block.is_outright
        outright.write_dual()
        pairs = {
            label: (slacks[label], w)
            for label, w in zip(outright.labels, outright.multipliers, strict=True)
            if label in slacks
        }
        write_complementarity(workspace, block.outright, pairs)

        block.bend = Var(range(len(squares)))
        block.bend_definition = Constraint(range(len(squares)), rule=lambda _, i: block.bend[i] == squares[i].at(move))
        spent = quicksum(record.multipliers[label] * slack for label, slack in slacks.items())
        spent += quicksum(bend**2 / 2 for bend in block.bend.values())
        block.spends_delta = Constraint(expr=spent / self.delta >= 1 - block.is_outright)
