"""Rows that complementarity implies, and that tighten its relaxation."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Var
from scipy import sparse

from pyomo_nrb._formulations.envelopes import Envelopes
from pyomo_nrb._formulations.identities import Identities
from pyomo_nrb._formulations.single_level import single_level
from pyomo_nrb._formulations.strong_duality import strong_duality
from pyomo_nrb._presolve.restating import in_units
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._transformations.statement import is_in_arrays, statement_of
from pyomo_nrb._transformations.sums import combine, row_sums
from pyomo_nrb._transformations.workspace import Workspace

logger = logging.getLogger(__name__)


class Dualised:
    """The tree's formulation of some followers whose KKT conditions are written. Its column c, if no product, is
    `factors[c] * values[c]`."""

    def __init__(self, workspace: Workspace, chosen: tuple[int, ...]) -> None:
        problem, scaled = workspace.problem, scale(workspace.problem)
        restated = in_units(problem, scaled.units, scaled.cost_units, 1.0)
        formulation = single_level(
            dataclasses.replace(restated, followers=tuple(restated.followers[j] for j in chosen))
        )
        kkt, products, upper = formulation.kkt, formulation.products, formulation.problem.upper.copy()
        assert kkt is not None
        extra = formulation.problem.width - len(products.columns) - problem.width
        self.values: list[Any] = workspace.columns + [0.0] * extra
        self.factors = np.append(1 / scaled.column_units, np.ones(extra))
        rates: dict[str, float] = {}
        for j in chosen:
            statement = statement_of(workspace, j)
            rates.update(zip(statement.labels, np.abs(statement.rates) / scaled.cost_units[j], strict=True))
        for i, label in enumerate(kkt.system.labels):
            variable, factor = (
                workspace.record.multipliers[label],
                rates[label] * scaled.units[kkt.system.quantities[i]],
            )
            top = math.inf if variable.ub is None else variable.ub
            for column, times in {kkt.payments[i]: kkt.system.limits[i], kkt.multipliers[i]: 1.0}.items():
                if not kkt.system.equality[i]:
                    upper[column] = min(upper[column], top * factor * times)
                if upper[column] > 0:
                    self.values[column], self.factors[column] = variable, factor * times
        for columns, matrix, arguments in products.sums:
            sums = row_sums(matrix @ sparse.diags_array(self.factors[arguments]), [self.values[a] for a in arguments])
            for column, total in zip(columns.tolist(), sums, strict=True):
                self.values[column] = total
        self.formulation = dataclasses.replace(
            formulation, problem=dataclasses.replace(formulation.problem, upper=upper)
        )

    @cached_property
    def identities(self) -> Identities:
        return Identities(self.formulation)


def dualised(workspace: Workspace, skipped: Iterable[str] = ()) -> Dualised | None:
    """Of the written followers with prices, a quadratic cost or multipliers that the leader uses."""
    written, followers = workspace.record.points.keys() - skipped, enumerate(workspace.problem.followers)
    chosen = tuple(j for j, f in followers if f.name in written and not f.linear and is_in_arrays(workspace, j))
    return workspace.once(Dualised, chosen) if chosen else None


def strengthen(workspace: Workspace, followers: Iterable[int]) -> None:
    """Add to their KKT conditions what is not there already."""
    for j in followers:
        if workspace.settings.strong_duality and workspace.problem.followers[j].linear:
            _add_strong_duality(workspace, j)
    arrays = dualised(workspace, workspace.record.strengthened) if workspace.settings.epsilon is None else None
    if arrays is not None:
        _add_duality_rows(workspace, arrays)


def _add_duality_rows(workspace: Workspace, arrays: Dualised) -> None:
    """Each product is a variable within its McCormick rows. A row with a product that has none says nothing."""
    formulation, root, start = arrays.formulation, workspace.root, len(arrays.values)
    workspace.record.strengthened += [follower.name for follower in formulation.base.followers]
    envelopes, width = Envelopes(formulation), formulation.problem.width
    entries, bottom, top = envelopes.within(*formulation.ranges)
    present, held = np.isfinite(bottom) | np.isfinite(top), np.arange(width) < start
    held[envelopes.columns[present, 2]] = True
    rows = formulation.problem.matrix[formulation.implied]
    rows = rows[np.flatnonzero(abs(rows) @ ~held == 0)]
    kept = np.flatnonzero(present & np.isin(envelopes.columns[:, 2], rows.indices))
    where = np.repeat(np.arange(len(kept)), 3), envelopes.columns[kept].ravel()
    planes = sparse.csr_array((entries[kept].ravel(), where), (len(kept), width))

    if root.component("strengthening") is None:
        workspace.add(root, "strengthening", Block(AnySet))
    block = workspace.new_block(root.strengthening, len(root.strengthening), None)
    needed = np.unique(envelopes.columns[kept, 2]).tolist()
    block.product, values = Var(range(len(needed))), arrays.values + [None] * (width - start)
    for column, variable in zip(needed, block.product.values(), strict=True):
        values[column] = variable
    units = sparse.diags_array(np.append(arrays.factors, np.ones(width - start)))
    block.duality, block.envelope = Constraint(AnySet), Constraint(AnySet)
    for i, total in enumerate(row_sums(sparse.csr_array(rows @ units), values)):
        workspace.constrain(block.duality, i, total == 0)
    sides = zip(
        row_sums(sparse.csr_array(planes @ units), values), bottom[kept].tolist(), top[kept].tolist(), strict=True
    )
    for i, (total, low, high) in enumerate(sides):
        workspace.constrain(block.envelope, i, total >= low if low > -math.inf else total <= high)


def _add_strong_duality(workspace: Workspace, j: int) -> None:
    """The inequality of Kleinert et al., for a plain linear program."""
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
