"""A follower's optimality, as its KKT conditions."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._modeling.block import GUARD
from pyomo_nrb._problem.system import follower_dual
from pyomo_nrb._transformations.conditions import dual_bounds, write_kkt
from pyomo_nrb._transformations.inequalities import add_strong_duality
from pyomo_nrb._transformations.workspace import UNDERIVED, Workspace, row_sums


def add_optimality(workspace: Workspace, j: int) -> None:
    """Write follower j's KKT conditions, unless they are there already."""
    if workspace.problem.followers[j].name not in workspace.root.optimality:
        _write(workspace, j)
    if workspace.settings.strong_duality:
        add_strong_duality(workspace, j)


def _write(workspace: Workspace, j: int) -> None:
    follower, source = workspace.problem.followers[j], workspace.reading.followers[j]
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

    block = workspace.new_block(workspace.root.optimality, follower.name, source)
    slacks, multipliers = write_kkt(
        workspace, block, dual, system.labels, follower.columns, rooms, slack_bounds, bounds
    )
    workspace.record.slacks.update(slacks)
    workspace.record.multipliers.update(zip(system.labels, multipliers, strict=True))
    for row in follower.rows:
        constraint, constant = workspace.reading.constraints[row], float(workspace.reading.constants[row])
        if constant and constraint.has_lb() and constraint.has_ub() and not constraint.equality:
            # The same range without a constant in its body, which `scip_direct` would misread.
            workspace.restate(constraint, tuple(part - constant for part in constraint.to_bounded_expression()))
    workspace.deactivate(workspace.reading.follower_objectives[j])
    workspace.deactivate(source.component(GUARD))
