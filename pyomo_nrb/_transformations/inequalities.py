"""The strong-duality inequality, which tightens the relaxation of a follower's KKT conditions."""

from __future__ import annotations

import logging

from pyomo.core import Any as AnySet
from pyomo.core import Constraint

from pyomo_nrb._formulations.strong_duality import strong_duality
from pyomo_nrb._transformations.workspace import Workspace, combine

logger = logging.getLogger(__name__)


def add_strong_duality(workspace: Workspace, j: int) -> None:
    """Add it to follower j's KKT conditions, unless it is there already."""
    follower, system = workspace.problem.followers[j], workspace.system(j)
    block = workspace.root.optimality[follower.name]
    if block.component("strong_duality") is not None:
        return
    found = strong_duality(workspace.problem, follower, system, workspace.clock)
    container = workspace.add(block, "strong_duality", Constraint(AnySet))
    if found.infeasible:
        workspace.proven_infeasible = True
        workspace.warnings.append(f"The model is infeasible: strong duality of follower '{follower.name}' proves it.")
        workspace.constrain(container, follower.name, False)
    elif found.coefficients is None:
        logger.info(
            "Follower '%s' gets no strong-duality inequality: the leader's part of one of its rows is unbounded "
            "above, or is in an equality.",
            follower.name,
        )
    else:
        cost = combine(follower.cost, [workspace.columns[column] for column in follower.columns])
        multipliers = [workspace.record.multipliers[label] for label in system.labels]
        workspace.constrain(container, follower.name, cost <= combine(found.coefficients, multipliers))
