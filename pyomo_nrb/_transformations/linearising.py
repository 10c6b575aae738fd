"""Exact linear stand-ins for the leader's revenue and its income at multipliers, by strong duality."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Objective, Var, quicksum

from pyomo_nrb._formulations.bounds import independent_parts
from pyomo_nrb._modeling.convex.function import is_number
from pyomo_nrb._modeling.expressions import linear_form
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._transformations.kkt import dual_cost
from pyomo_nrb._transformations.products import Products
from pyomo_nrb._transformations.statement import is_in_arrays, statement_of
from pyomo_nrb._transformations.strengthening import Dualised, dualised
from pyomo_nrb._transformations.sums import combine
from pyomo_nrb._transformations.workspace import Workspace

_Products = dict[frozenset[int], tuple[float, Any, Any]]


def linearise_terms(workspace: Workspace, products: Products | None = None) -> None:
    """Give the leader's nonlinear terms linear stand-ins, where they have them."""
    reading = workspace.reading
    if workspace.all_linear:
        return
    revenues, costs = list(_curved_revenues(workspace)), set(map(id, reading.follower_objectives))
    for k, (term, component) in enumerate(reading.terms, len(reading.variables)):
        if component in workspace.record.stand_ins or id(component) in costs:
            continue
        form = standard_form(term)
        if form.nonlinear_expr is not None or not form.quadratic_vars:
            continue
        left = _products(zip(form.quadratic_coefs, form.quadratic_vars, strict=True))
        parts = [form.constant, *(c * v for c, v in zip(form.linear_coefs, form.linear_vars, strict=True))]
        if (arrays := dualised(workspace)) is not None:
            linear, left = _by_identities(workspace, arrays, left)
            parts.append(linear)
        for paid, linear in revenues:
            shares = [left[key][0] / weight if key in left else 0.0 for key, (weight, _, _) in paid.items()]
            if shares[0] and max(shares) - min(shares) <= 1e-12 * abs(shares[0]):
                parts.append(shares[0] * linear)
                left = {key: product for key, product in left.items() if key not in paid}
        rest = quicksum(weight * a * b for weight, a, b in left.values())
        rest = rest if products is None else products.linearised(rest)
        if standard_form(rest, quadratic=False).is_linear():
            _stand_in(workspace, k, component, quicksum(parts) + rest)


def _by_identities(workspace: Workspace, arrays: Dualised, products: _Products) -> tuple[Any, _Products]:
    """The sum of those that the duality rows make linear, and the others."""
    identities, places = arrays.identities, {}
    weights = np.zeros(len(identities.places))
    for key, (weight, *factors) in products.items():
        a, b = sorted(workspace.positions[id(factor)] for factor in factors)
        if (a, b) in identities.places:
            places[key] = identities.places[a, b]
            weights[places[key]] = weight / (arrays.factors[a] * arrays.factors[b])
    slopes, done = identities.reduce(weights)
    left = {key: product for key, product in products.items() if key not in places or not done[places[key]]}
    return combine(slopes * arrays.factors, arrays.values), left


def _products(terms: Any) -> _Products:
    found: _Products = {}
    for weight, (a, b) in terms:
        key = frozenset((id(a), id(b)))
        found[key] = (weight + found.get(key, (0.0,))[0], a, b)
    return {key: product for key, product in found.items() if product[0]}


def _curved_revenues(workspace: Workspace) -> Iterator[tuple[_Products, Any]]:
    """For each independent part of a linear program that only its convex form shows to be one, as with `abs` in the
    cost: the products in its cost, and their sum without products."""
    for j, follower in enumerate(workspace.problem.followers):
        point = workspace.record.points.get(follower.name)
        if point is None or is_in_arrays(workspace, j):
            continue
        statement = statement_of(workspace, j)
        if not (statement.is_linear and statement.has_numeric_rows):
            continue
        for rows, columns in independent_parts(statement.dual.own):
            cost = standard_form(quicksum(statement.cost.linear.get(k, 0.0) * point[k] for k in columns.tolist()))
            paid = _products(zip(cost.quadratic_coefs, cost.quadratic_vars, strict=True))
            if paid and cost.nonlinear_expr is None and all(is_number(statement.limits[i]) for i in rows):
                unpriced = quicksum(c * v for c, v in zip(cost.linear_coefs, cost.linear_vars, strict=True))
                yield paid, dual_cost(workspace, statement, rows.tolist()) - unpriced


def _stand_in(workspace: Workspace, column: int, component: Any, linear: Any) -> None:
    root, problem = workspace.root, workspace.problem
    if root.component("linearised") is None:
        workspace.add(root, "linearised", Block(AnySet))
    block = workspace.new_block(root.linearised, component.name, component)
    block.term = Var(bounds=(problem.lower[column], problem.upper[column]))
    block.definition = Constraint(expr=block.term == linear)
    workspace.columns[column] = workspace.record.stand_ins[component] = block.term
    workspace.changes.watch([component.expr])
    form = linear_form(component)
    body = quicksum(c * v for c, v in zip(form.coefficients, form.variables, strict=True)) + block.term
    if not component.active:
        return
    if component.ctype is Objective:
        block.restated = Objective(expr=body + form.constant, sense=component.sense)
    else:
        block.restated = Constraint(expr=(form.lower - form.constant, body, form.upper - form.constant))
    workspace.deactivate(component)
