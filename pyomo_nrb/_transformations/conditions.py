"""The dual and the KKT conditions of a linear program. Followers and adversaries share them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse

from pyomo_nrb._formulations.bounds import Bound, multiplier_bounds
from pyomo_nrb._problem.arrays import Indices, Mask
from pyomo_nrb._problem.system import Dual
from pyomo_nrb._transformations.workspace import UNDERIVED, Workspace, row_sums

NEAR_OPTIMAL = "near-optimality"
"""The label of an adversary's extra row."""


def dual_bounds(workspace: Workspace, dual: Dual, binding: Mask, subject: str) -> list[Bound]:
    """Bounds that keep an optimal multiplier. A row that never binds has none but zero."""
    if not workspace.settings.derive_bounds:
        return [UNDERIVED] * len(binding)
    kept = np.flatnonzero(binding | dual.free)
    smaller = Dual(dual.own[kept], dual.free[kept], dual.target)
    bounds = [Bound(0.0)] * len(binding)
    found = multiplier_bounds(smaller, subject, workspace.settings.vertex_limit, workspace.clock)
    for row, bound in zip(kept, found, strict=True):
        bounds[row] = bound
    return bounds


def write_dual(
    workspace: Workspace,
    block: Any,
    dual: Dual,
    labels: Sequence[str],
    columns: Indices,
    bounds: Sequence[Bound],
) -> list[Any]:
    """Multipliers and stationarity. Returns the multipliers, in the order of `labels`."""
    signed = np.flatnonzero(~dual.free).tolist()
    multipliers = workspace.bounded_variables(
        block, "multiplier", [labels[i] for i in signed], [bounds[i] for i in signed]
    )
    block.free_multiplier = Var([labels[i] for i in np.flatnonzero(dual.free).tolist()])
    multipliers.update(block.free_multiplier.items())
    ordered = [multipliers[label] for label in labels]
    block.stationarity = Constraint(AnySet)
    for column, total, target in zip(
        columns, row_sums(sparse.csr_array(dual.own.T), ordered), dual.target, strict=True
    ):
        name = workspace.problem.names[column]
        workspace.record.sources[name] = workspace.reading.source(column)
        workspace.constrain(block.stationarity, name, total == float(target))
    return ordered


def write_kkt(
    workspace: Workspace,
    block: Any,
    dual: Dual,
    labels: Sequence[str],
    columns: Indices,
    rooms: Sequence[Any],
    slack_bounds: Sequence[Bound],
    bounds: Sequence[Bound],
) -> tuple[dict[str, Any], list[Any]]:
    """KKT conditions, where `rooms` are the expressions limit - activity. Returns the slacks by label, and the
    multipliers in order."""
    multipliers = write_dual(workspace, block, dual, labels, columns, bounds)
    signed = np.flatnonzero(~dual.free).tolist()
    slacks = workspace.bounded_variables(block, "slack", [labels[i] for i in signed], [slack_bounds[i] for i in signed])
    block.feasibility = Constraint(AnySet)
    for label, room in zip(labels, rooms, strict=True):
        workspace.constrain(block.feasibility, label, room == slacks.get(label, 0))

    pairs = [i for i in signed if min(bounds[i].value, slack_bounds[i].value) > 0]
    write_complementarity(workspace, block, {labels[i]: (slacks[labels[i]], multipliers[i]) for i in pairs})
    return slacks, multipliers


def write_complementarity(workspace: Workspace, block: Any, pairs: dict[str, tuple[Any, Any]]) -> None:
    """`pairs` has a slack and its multiplier for each label."""
    if workspace.settings.epsilon is not None:
        block.complementarity = Constraint(AnySet)
        for label, (slack, multiplier) in pairs.items():
            block.complementarity[label] = slack * multiplier <= workspace.root.epsilon
        return
    block.binding = Disjunct(list(pairs))
    block.unpriced = Disjunct(list(pairs))
    block.complementarity = Disjunction(AnySet)
    for label, pair in pairs.items():
        for disjunct, variable in zip((block.binding[label], block.unpriced[label]), pair, strict=True):
            workspace.restrict(disjunct, "zero", variable <= 0, [variable])
        block.complementarity[label] = [block.binding[label], block.unpriced[label]]
        workspace.record.pairs[block.complementarity[label]] = pair
