"""Rows that complementarity implies, and that tighten its relaxation."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Var

from pyomo_nrb._formulations.implied_rows import ImpliedRows
from pyomo_nrb._formulations.strong_duality import strong_duality
from pyomo_nrb._transformations.statement import is_in_arrays, statement_of
from pyomo_nrb._transformations.sums import combine, row_sums
from pyomo_nrb._transformations.workspace import Workspace

logger = logging.getLogger(__name__)


def strengthen(workspace: Workspace, followers: Iterable[int]) -> None:
    """Add to their KKT conditions what is not there already."""
    for j in followers:
        if workspace.settings.strong_duality and workspace.problem.followers[j].linear:
            _add_strong_duality(workspace, j)
    chosen, root = dualised(workspace, workspace.record.strengthened), workspace.root
    if not chosen or workspace.settings.epsilon is not None:
        return
    workspace.record.strengthened += [workspace.problem.followers[j].name for j in chosen]
    implied, values = workspace.once(implied_rows, chosen)
    duality, envelope, limits = implied.rows()
    if root.component("strengthening") is None:
        workspace.edits.add(root, "strengthening", Block(AnySet))
    block = workspace.edits.new_member(root.strengthening, len(root.strengthening))
    block.product = Var(np.unique(envelope.indices[envelope.indices >= len(values)] - len(values)).tolist())
    block.duality, block.envelope = Constraint(AnySet), Constraint(AnySet)
    values = values + list(map(dict(block.product.items()).get, range(duality.shape[1] - len(values))))
    for i, total in enumerate(row_sums(duality, values)):
        workspace.constrain(block.duality, i, total == 0)
    for i, (total, limit) in enumerate(zip(row_sums(envelope, values), limits.tolist(), strict=True)):
        workspace.constrain(block.envelope, i, total <= limit)


def dualised(workspace: Workspace, skipped: Iterable[str] = ()) -> tuple[int, ...]:
    """The written followers with prices, a quadratic cost or multipliers that the leader uses."""
    written, followers = workspace.record.points.keys() - skipped, enumerate(workspace.problem.followers)
    return tuple(j for j, f in followers if f.name in written and not f.linear and is_in_arrays(workspace, j))


def implied_rows(workspace: Workspace, followers: tuple[int, ...]) -> tuple[ImpliedRows, list[Any]]:
    """Also returns what each column stands for, up to the products."""
    statements, written = (statement_of(workspace, j) for j in followers), workspace.record.multipliers
    rates = {label: abs(rate) for s in statements for label, rate in zip(s.labels, s.rates, strict=True)}
    largest = {k: rate * (math.inf if written[k].ub is None else written[k].ub) for k, rate in rates.items()}
    implied = ImpliedRows(workspace.problem, followers, largest)
    return implied, workspace.columns + [rates[label] * written[label] for label in implied.labels]


def _add_strong_duality(workspace: Workspace, j: int) -> None:
    """The inequality of Kleinert et al., for a plain linear program."""
    follower, system = workspace.problem.followers[j], workspace.system(j)
    block = workspace.root.optimality[follower.name]
    if block.component("strong_duality") is not None:
        return
    found = strong_duality(workspace.problem, follower, system, workspace.clock)
    container = workspace.edits.add(block, "strong_duality", Constraint(AnySet))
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
