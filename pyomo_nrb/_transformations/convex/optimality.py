"""The optimality conditions of a convex follower, and the multipliers that the leader may use."""

from __future__ import annotations

import itertools
import math
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, ConstraintList, Var, quicksum

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._formulations.bounds import independent_parts
from pyomo_nrb._modeling.convex.atoms import is_smooth
from pyomo_nrb._modeling.convex.form import Form
from pyomo_nrb._modeling.convex.function import is_number, times
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._transformations.convex.conditions import Conditions, new_point
from pyomo_nrb._transformations.convex.ranges import kkt_bounds
from pyomo_nrb._transformations.workspace import Workspace


def write_optimality(workspace: Workspace, j: int, block: Any) -> Any:
    """Returns the multiplier of the cost, which is 1 unless these are Fritz John's conditions."""
    program, record = workspace.reading.programs[j], workspace.record
    form = program.smooth
    point = record.points[program.name] = [*form.variables, *new_point(block, "auxiliary", form, own=False)]
    conditions = Conditions(workspace, block, form, point)
    gradient = conditions.gradient(form.whole_cost)
    rooms = [conditions.at(row.room) for row in form.rows]
    slack_bounds, bounds = kkt_bounds(workspace, j, rooms, [gradient.get(k, 0.0) for k in range(len(point))])
    needs_slater = _needs_slater(form, program.objective.name)
    relaxed = needs_slater and workspace.settings.relaxed
    conditions.write_dual(bounds, normalised=curved_rows(form) if relaxed else None)
    record.slacks.update(conditions.write_primal(slack_bounds))
    record.multipliers.update(zip(conditions.labels, conditions.multipliers, strict=True))
    record.sources.update((row.label, row.source) for row in form.rows if row.source is not None)
    if is_priced(form) and not form.cost.has_numeric_slopes and workspace.settings.epsilon is None:
        _relax_strong_duality(workspace, j, block)
    for row in program.rows:
        if not is_smooth(row.room):  # its cones say the same, in a form that more solvers take
            workspace.deactivate(row.source)
    if needs_slater:
        workspace.caveat(
            f"Follower '{program.name}' is curved, so its KKT conditions miss any decision at which "
            "Slater's condition fails. The reformulation's optimum may be conservative; SolverFactory(nrb) tests that."
        )
    if program.is_assumed:
        workspace.caveat(f"The reformulation rests on assume_convex=True for follower '{program.name}'.")
    return conditions.weight


def _relax_strong_duality(workspace: Workspace, j: int, block: Any) -> None:
    """Primal cost equals dual cost, with McCormick's envelope for each price times quantity.

    Complementarity implies it, but the LP relaxation would otherwise let the revenue ignore the response.
    """
    program = workspace.reading.programs[j]
    form, point = program.smooth, workspace.record.points[program.name]
    priced = [k for k, slope in form.cost.linear.items() if not is_number(slope) and slope.polynomial_degree() == 1]
    if any(not is_number(slope) and k not in priced for k, slope in form.cost.linear.items()):
        return
    block.payment = Var([form.names[k] for k in priced])
    block.envelope, block.duality = ConstraintList(), ConstraintList()
    terms = {k: slope * point[k] for k, slope in form.cost.linear.items()}
    for k, payment in zip(priced, block.payment.values(), strict=True):
        price, terms[k] = form.cost.linear[k], payment
        for (i, p), (m, q) in itertools.product(enumerate(range_of(price)), enumerate(range_of(point[k]))):
            if math.isfinite(p) and math.isfinite(q):
                plane = p * point[k] + q * price - p * q
                block.envelope.add(payment >= plane if i == m else payment <= plane)
    for rows, columns in independent_parts(form.matrix):
        if set(priced).intersection(columns.tolist()):
            cost = quicksum(terms.get(k, 0.0) for k in columns.tolist())
            block.duality.add(cost == optimal_cost(workspace, j, rows.tolist()))


def curved_rows(form: Form) -> list[int]:
    return [i for i, row in enumerate(form.rows) if not row.room.is_affine]


def _needs_slater(form: Form, objective: str) -> bool:
    """A cone that only bounds a term of the cost always has room, unless the follower moves its signed entries."""
    for row in form.cones:
        sides = [row.entries[i] for i in row.cone.signed]
        limited = any(k < len(form.variables) for side in sides for k in side.linear)
        if limited or not row.label.startswith(objective + "#"):
            return True
    return bool(curved_rows(form))


def link_duals(
    workspace: Workspace, j: int, block: Any, sides: list[tuple[Any, float, Any]], weight: Any = 1.0
) -> None:
    """Define `follower.dual()`. `sides` has the constraint, its `Row.rate` and its multiplier, for each row."""
    reading = workspace.reading
    duals, sense, parts = duals_of(reading.followers[j]), int(reading.follower_objectives[j].sense), ComponentMap()
    for source, rate, multiplier in sides:
        if source is not None and source.ctype is Constraint:
            parts.setdefault(source, []).append(-sense * rate * multiplier)
    workspace.assign(duals, "expressions", ComponentMap((c, quicksum(terms)) for c, terms in parts.items()))
    block.dual_definition = Constraint(AnySet)
    used = {id(variable) for _, _, variable in reading.used_duals}
    for constraint, variable in duals.variables.items():
        if constraint in parts and (id(variable) in used or not workspace.settings.relaxed):
            workspace.constrain(
                block.dual_definition, constraint.name, weight * variable == duals.expressions[constraint]
            )
        elif id(variable) in used:
            raise UnsupportedModelError(
                f"The leader uses the multiplier of '{constraint.name}', which is a cone in quadratic spelling and "
                "has none of its own. Write it as sqrt(...) <= t."
            )


def optimal_cost(workspace: Workspace, j: int, rows: list[int] | None = None) -> Any:
    """Follower j's cost at its optimum. It is linear where strong duality allows, which `rows` requires: the
    cost of an independent part."""
    program = workspace.reading.programs[j]
    form, record = program.smooth, workspace.record
    if rows is None and not is_priced(form):
        return form.whole_cost.at(record.points[program.name])
    chosen = form.rows if rows is None else [form.rows[i] for i in rows]
    return quicksum(times(-row.room.constant, record.multipliers[row.label]) for row in chosen)


def is_priced(form: Form) -> bool:
    """Whether it is a linear program in which the leader moves nothing but the costs."""
    return form.is_quadratic and not form.squares and form.has_fixed_set
