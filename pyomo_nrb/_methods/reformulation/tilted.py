"""Exact conditions on a quadratic follower's adversary that have a single nonconvex row.

The worst response also minimises the follower's cost less some multiple of the protected row. That problem's KKT
conditions are linear. Its solution is at least as bad as any near-optimal response if it costs delta more than
the optimum, or if it maximises the row outright.
"""

from __future__ import annotations

from pyomo.core import Binary, Block, Constraint, Var, quicksum

from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._transformations.adversary import Formulation, Safeguard
from pyomo_nrb._transformations.conditions import Conditions
from pyomo_nrb._transformations.disjunctions import write_complementarity


class TiltedFollower(Formulation):
    """In the move from the optimal response. The rows and the squares must have numeric slopes, and delta > 0."""

    def write(self, safeguard: Safeguard) -> None:
        workspace, block, record = self.workspace, safeguard.block, self.workspace.record
        statement, direction = self.around_optimum, safeguard.direction
        block.move, block.tilt = Var(statement.names), Var(bounds=(0, None))
        move = list(block.move.values())
        for step, (lower, upper) in zip(move, map(range_of, statement.variables), strict=True):
            step.bounds = lower - upper, upper - lower
        tilted, squares = statement.with_cost(statement.cost - direction * block.tilt), statement.roots
        conditions = Conditions(workspace, block, tilted, move)
        conditions.write_dual()
        slacks = conditions.write_primal()
        block.holds = Constraint(expr=direction.at(move) <= safeguard.allowance)

        block.outright, block.is_outright = Block(), Var(domain=Binary)
        outright = Conditions(workspace, block.outright, tilted.with_goal(direction))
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
