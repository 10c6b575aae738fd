"""Exact linear stand-ins for the leader's revenue and its income at multipliers, by strong duality."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Objective, Var, quicksum

from pyomo_nrb._formulations.bounds import independent_parts
from pyomo_nrb._modeling.convex.function import is_number
from pyomo_nrb._modeling.expressions import linear_form
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._transformations.kkt import dual_cost
from pyomo_nrb._transformations.statement import is_in_arrays, statement_of
from pyomo_nrb._transformations.strengthening import dualised, implied_rows
from pyomo_nrb._transformations.sums import combine
from pyomo_nrb._transformations.workspace import Workspace

_Products = dict[frozenset[int], tuple[float, Any, Any]]


def linearise_terms(workspace: Workspace, otherwise: Callable[[Any], Any] | None = None) -> None:
    """Give the leader's nonlinear terms linear stand-ins, where they have them. `otherwise` may restate the products
    that duality leaves."""
    reading = workspace.reading
    if workspace.all_linear:
        return
    revenues, costs = list(_curved_revenues(workspace)), set(map(id, reading.follower_objectives))
    followers, columns = dualised(workspace), workspace.positions
    for k, (term, component) in enumerate(reading.terms, len(reading.variables)):
        if component in workspace.record.stand_ins or id(component) in costs:
            continue
        form = standard_form(term)
        if form.nonlinear_expr is not None or not form.quadratic_vars:
            continue
        left = _products(zip(form.quadratic_coefs, form.quadratic_vars, strict=True))
        parts = [form.constant, *(c * v for c, v in zip(form.linear_coefs, form.linear_vars, strict=True))]
        if followers:
            implied, values = workspace.once(implied_rows, followers)
            slopes, done = implied.linearised([(c, columns[id(a)], columns[id(b)]) for c, a, b in left.values()])
            parts.append(combine(slopes, values))
            left = dict(itertools.compress(left.items(), ~done))
        for paid, linear in revenues:
            shares = [left[key][0] / weight if key in left else 0.0 for key, (weight, _, _) in paid.items()]
            if shares[0] and max(shares) - min(shares) <= 1e-12 * abs(shares[0]):
                parts.append(shares[0] * linear)
                left = {key: product for key, product in left.items() if key not in paid}
        rest = quicksum(weight * a * b for weight, a, b in left.values())
        rest = rest if otherwise is None else otherwise(rest)
        if standard_form(rest, quadratic=False).is_linear():
            _stand_in(workspace, k, component, quicksum(parts) + rest)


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
        workspace.edits.add(root, "linearised", Block(AnySet))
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
