"""A follower's optimality as its KKT conditions, and the multipliers that the leader may use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, quicksum

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._modeling.block import GUARD
from pyomo_nrb._modeling.convex.atoms import is_smooth
from pyomo_nrb._modeling.convex.function import times
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._transformations.conditions import Conditions, new_point
from pyomo_nrb._transformations.ranges import kkt_bounds
from pyomo_nrb._transformations.statement import Statement, is_in_arrays, statement_of
from pyomo_nrb._transformations.workspace import Workspace


def add_optimality(workspace: Workspace, j: int) -> None:
    """Write follower j's KKT conditions, unless they are there already."""
    follower, record = workspace.problem.followers[j], workspace.record
    if follower.name in workspace.root.optimality:
        return
    block, statement = open_follower(workspace, j), statement_of(workspace, j)
    point = record.points[follower.name] = statement.variables + new_point(block, "auxiliary", statement, own=False)
    conditions = Conditions(workspace, block, statement, point)
    slack_bounds, bounds = kkt_bounds(workspace, j, conditions)
    needs_slater = _needs_slater(statement, workspace.reading.follower_objectives[j].name)
    relaxed = needs_slater and workspace.settings.relaxed
    conditions.write_dual(bounds, normalised=statement.curved_rows if relaxed else None, drifting=follower.linear)
    record.slacks.update(conditions.write_primal(slack_bounds))
    record.multipliers.update(zip(conditions.labels, conditions.multipliers, strict=True))
    record.sources.update(pair for pair in zip(statement.labels, statement.sources, strict=True) if pair[1] is not None)
    if needs_slater:
        workspace.caveat(
            f"Follower '{follower.name}' is curved, so its KKT conditions miss any decision at which "
            "Slater's condition fails. The reformulation's optimum may be conservative; SolverFactory(nrb) tests that."
        )
    if not is_in_arrays(workspace, j):
        program = workspace.reading.programs[j]
        for row in program.rows:
            if not is_smooth(row.room):  # its cones say the same, in a form that more solvers take
                workspace.deactivate(row.source)
        if program.is_assumed:
            workspace.caveat(f"The reformulation rests on assume_convex=True for follower '{follower.name}'.")
    _link_duals(workspace, j, conditions)


def open_follower(workspace: Workspace, j: int) -> Any:
    """Make follower j's constraints the leader's. Returns the block for whatever makes its response optimal."""
    follower, source = workspace.problem.followers[j], workspace.reading.followers[j]
    for row in follower.rows:
        constraint, constant = workspace.reading.constraints[row], float(workspace.reading.constants[row])
        if constant and constraint.has_lb() and constraint.has_ub() and not constraint.equality:
            # The same range without a constant in its body, which `scip_direct` would misread.
            workspace.edits.restate(constraint, tuple(part - constant for part in constraint.to_bounded_expression()))
    workspace.deactivate(workspace.reading.follower_objectives[j])
    workspace.deactivate(source.component(GUARD))
    return workspace.new_block(workspace.root.optimality, follower.name, source)


def optimal_cost(workspace: Workspace, j: int) -> Any:
    """Follower j's cost at its optimum, in its statement's units. It is linear where strong duality allows."""
    statement = statement_of(workspace, j)
    if statement.is_priced and statement.extra_cost.linear:
        return dual_cost(workspace, statement, range(len(statement.labels)))
    return (statement.cost + statement.bend).at(workspace.record.points[workspace.problem.followers[j].name])


def dual_cost(workspace: Workspace, statement: Statement, rows: Iterable[int]) -> Any:
    return quicksum(times(-statement.limits[i], workspace.record.multipliers[statement.labels[i]]) for i in rows)


def _needs_slater(statement: Statement, objective: str) -> bool:
    """A cone that only bounds a term of the cost always has room, unless the follower moves its signed entries."""
    for row in statement.cones:
        sides = [row.entries[i] for i in row.cone.signed]
        limited = any(k < len(statement.variables) for side in sides for k in side.linear)
        if limited or not row.label.startswith(objective + "#"):
            return True
    return bool(statement.curved_rows)


def _link_duals(workspace: Workspace, j: int, conditions: Conditions) -> None:
    """Define `follower.dual()`."""
    reading, block, statement = workspace.reading, conditions.block, conditions.statement
    duals, sense, parts = duals_of(reading.followers[j]), int(reading.follower_objectives[j].sense), ComponentMap()
    for source, rate, multiplier in zip(statement.sources, statement.rates, conditions.multipliers, strict=False):
        if source is not None and source.ctype is Constraint:
            parts.setdefault(source, []).append(-sense * rate * multiplier)
    workspace.edits.assign(duals, "expressions", ComponentMap((c, quicksum(terms)) for c, terms in parts.items()))
    block.dual_definition = Constraint(AnySet)
    used = {id(variable) for _, _, variable in reading.used_duals}
    for constraint, variable in duals.variables.items():
        if constraint in parts and (id(variable) in used or not workspace.settings.relaxed):
            relation = conditions.weight * variable == duals.expressions[constraint]
            workspace.constrain(block.dual_definition, constraint.name, relation)
        elif id(variable) in used:
            raise UnsupportedModelError(
                f"The leader uses the multiplier of '{constraint.name}', which is a cone in quadratic spelling and "
                "has none of its own. Write it as sqrt(...) <= t."
            )
