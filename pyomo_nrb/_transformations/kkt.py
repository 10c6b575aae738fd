"""A follower's optimality, as its KKT conditions."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_nrb._modeling.block import GUARD
from pyomo_nrb._problem.system import follower_dual
from pyomo_nrb._transformations.conditions import dual_bounds, write_kkt
from pyomo_nrb._transformations.convex.optimality import link_duals, write_optimality
from pyomo_nrb._transformations.inequalities import add_strong_duality
from pyomo_nrb._transformations.workspace import UNDERIVED, Workspace, row_sums


def add_optimality(workspace: Workspace, j: int) -> None:
    """Write follower j's KKT conditions, unless they are there already."""
    follower, program = workspace.problem.followers[j], workspace.reading.programs.get(j)
    if follower.name not in workspace.root.optimality:
        block = open_follower(workspace, j)
        if program is None:
            _write_linear(workspace, j, block)
        else:
            weight = write_optimality(workspace, j, block)
            sides = [(row.source, row.rate, workspace.record.multipliers[row.label]) for row in program.smooth.rows]
            link_duals(workspace, j, block, sides, weight)
    if workspace.settings.strong_duality and program is None:
        add_strong_duality(workspace, j)


def open_follower(workspace: Workspace, j: int) -> Any:
    """Make follower j's constraints the leader's. Returns the block for whatever makes its response optimal."""
    follower, source = workspace.problem.followers[j], workspace.reading.followers[j]
    for row in follower.rows:
        constraint, constant = workspace.reading.constraints[row], float(workspace.reading.constants[row])
        if constant and constraint.has_lb() and constraint.has_ub() and not constraint.equality:
            # The same range without a constant in its body, which `scip_direct` would misread.
            workspace.restate(constraint, tuple(part - constant for part in constraint.to_bounded_expression()))
    workspace.deactivate(workspace.reading.follower_objectives[j])
    workspace.deactivate(source.component(GUARD))
    return workspace.new_block(workspace.root.optimality, follower.name, source)


def _write_linear(workspace: Workspace, j: int, block: Any) -> None:
    follower = workspace.problem.followers[j]
    system = workspace.system(j)
    dual = follower_dual(system, follower)
    if workspace.settings.derive_bounds:
        slack_bounds = workspace.extent.slack_bounds(system.matrix, system.limits)
        binding = workspace.extent.can_bind(system.matrix, system.limits)
    else:
        slack_bounds, binding = [UNDERIVED] * len(system.labels), np.ones(len(system.labels), dtype=bool)
    bounds = dual_bounds(workspace, dual, binding, f"follower '{follower.name}'")
    activities = row_sums(system.matrix, workspace.columns)
    rooms = [limit - activity for limit, activity in zip(system.limits.tolist(), activities, strict=True)]
    slacks, multipliers = write_kkt(
        workspace, block, dual, system.labels, follower.columns, rooms, slack_bounds, bounds
    )
    workspace.record.slacks.update(slacks)
    workspace.record.multipliers.update(zip(system.labels, multipliers, strict=True))
    sources = map(workspace.reading.source, system.quantities)
    link_duals(workspace, j, block, list(zip(sources, system.sides.tolist(), multipliers, strict=True)))
