"""Proven ranges of expressions, and of a follower's slacks and multipliers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_nrb._formulations.bounds import Bound, independent_parts, multiplier_bounds
from pyomo_nrb._formulations.price_bounds import over_fixed_set, over_optimal_duals, over_vertices
from pyomo_nrb._modeling.convex.function import is_number
from pyomo_nrb._modeling.expressions import range_of, shorten
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.system import Dual
from pyomo_nrb._transformations.conditions import Conditions
from pyomo_nrb._transformations.disjunctions import UNDERIVED
from pyomo_nrb._transformations.sums import combine
from pyomo_nrb._transformations.workspace import Workspace


def maximum(workspace: Workspace, expression: Any, padding: float = 1e-6) -> Bound:
    """Over the high-point relaxation for the model's own variables, and by intervals for the rest."""
    if is_number(expression):
        return Bound(float(expression))
    form = standard_form(expression, quadratic=False)
    normal, rest = [], [form.nonlinear_expr] * (form.nonlinear_expr is not None)
    for variable, slope in zip(form.linear_vars, form.linear_coefs, strict=True):
        if id(variable) not in workspace.positions:
            rest.append(slope * variable)
        elif slope:
            normal.append((workspace.positions[id(variable)], slope))
    tops = [range_of(term)[1] for term in rest]
    if math.inf in tops:
        return Bound(math.inf, f"'{shorten(rest[tops.index(math.inf)])}' is unbounded")
    constant = float(form.constant + sum(tops))
    return workspace.once(_maximum, tuple(normal), constant, padding) if normal else Bound(constant)


def _maximum(workspace: Workspace, entries: tuple[tuple[int, float], ...], constant: float, padding: float) -> Bound:
    columns, slopes = zip(*entries, strict=True)
    normal = np.bincount(columns, slopes, workspace.problem.width).astype(float)
    return workspace.extent.maximum(normal, constant, padding)


def interval(workspace: Workspace, expression: Any, padding: float = 1e-6) -> tuple[float, float]:
    lower, upper = -maximum(workspace, -expression, padding).value, maximum(workspace, expression, padding).value
    return (lower, upper) if lower <= upper else (0.0, 0.0)  # an empty relaxation allows any bounds


def dual_bounds(workspace: Workspace, dual: Dual, subject: str, binding: Mask | None = None) -> list[Bound]:
    """Bounds that keep an optimal multiplier of a linear program. A row that is never `binding` has none but zero."""
    if not workspace.settings.derive_bounds:
        return [UNDERIVED] * len(dual.free)
    kept = np.arange(len(dual.free)) if binding is None else np.flatnonzero(binding | dual.free)
    smaller = Dual(dual.own[kept], dual.free[kept], dual.target)
    found = multiplier_bounds(smaller, subject, workspace.settings.vertex_limit, workspace.clock)
    by_row = dict(zip(kept.tolist(), found, strict=True))
    return [by_row.get(i, Bound(0.0)) for i in range(len(dual.free))]


def kkt_bounds(workspace: Workspace, j: int, conditions: Conditions) -> tuple[list[Bound], list[Bound]]:
    """For each row of follower j: a bound on its slack, and one on its multiplier."""
    follower, statement = workspace.problem.followers[j], conditions.statement
    dual, count, subject = statement.dual, len(statement.labels), f"follower '{follower.name}'"
    if not workspace.settings.derive_bounds:
        return [UNDERIVED] * count, [UNDERIVED] * count
    rooms = list(zip(conditions.rooms, dual.free.tolist(), strict=True))
    box, obstacle = (None, "") if follower.linear else _gradient_box(workspace, conditions, subject)
    widest = largest = np.full(count, math.inf)
    if box is not None and statement.has_fixed_set:
        widest, largest = over_fixed_set(dual.own, np.array(statement.limits, float), dual.free, box, workspace.clock)
    slacks = [
        Bound(0.0) if equality else Bound(known) if known < math.inf else maximum(workspace, room)
        for (room, equality), known in zip(rooms, widest.tolist(), strict=True)
    ]
    bounds = [Bound(x, obstacle) for x in largest.tolist()]

    def binding() -> Mask:
        return np.array([equality or maximum(workspace, -room).value >= 0 for room, equality in rooms], dtype=bool)

    def lacking() -> Mask:
        return np.array([b.value == math.inf and s.value > 0 for b, s in zip(bounds, slacks, strict=True)], dtype=bool)

    if follower.linear:
        bounds = dual_bounds(workspace, dual, subject, binding())
    elif box is not None and lacking().any():
        kept = np.flatnonzero(binding())
        found = [bounds[i] for i in kept]
        if not follower.multipliers:  # the leader may prefer multipliers that are at no vertex
            limit = workspace.settings.vertex_limit
            found = over_vertices(dual.own[kept], dual.free[kept], box, subject, limit, workspace.clock)
        by_row = dict(zip(kept.tolist(), found, strict=True))
        bounds = _least([by_row.get(i, Bound(0.0)) for i in range(count)], bounds)
        bounds = _least(bounds, map(Bound, _by_duality(workspace, j, conditions, box, kept, lacking()).tolist()))
    return slacks, bounds


def _gradient_box(workspace: Workspace, conditions: Conditions, subject: str) -> tuple[Vector | None, str]:
    """The least and the largest marginal costs, if they serve; and why a multiplier may lack a bound."""
    names = conditions.statement.names
    if not conditions.statement.has_numeric_rows:
        return None, f"the constraints of {subject} are not linear with constant coefficients"
    slopes = (conditions.cost_gradient.get(k, 0.0) for k in range(len(names)))
    box = np.array([interval(workspace, slope, padding=0) for slope in slopes]).reshape(-1, 2).T
    if not np.isfinite(box).all():
        return None, f"the marginal cost of '{names[int(np.isfinite(box).all(axis=0).argmin())]}' is unbounded"
    return box, f"the leader may choose among the multipliers of {subject}"


def _least(bounds: Iterable[Bound], others: Iterable[Bound]) -> list[Bound]:
    return [other if other.value < bound.value else bound for bound, other in zip(bounds, others, strict=True)]


def _by_duality(
    workspace: Workspace, j: int, conditions: Conditions, box: Vector, kept: Indices, wanted: Mask
) -> Vector:
    """`over_optimal_duals`, for each independent part of the rows that are `kept`."""
    statement, point, bounds = conditions.statement, conditions.point, np.full(len(wanted), math.inf)
    matrix, sources = statement.dual.own[kept], {id(c) for k, c, _ in workspace.reading.used_duals if k == j}
    used = np.array([id(source) in sources for source in statement.sources], dtype=bool)
    for rows, columns in independent_parts(matrix):
        chosen, (low, high), values = kept[rows], box[:, columns], [point[k] for k in columns]
        if not (wanted[chosen].any() and len(columns)):
            continue
        floor = -maximum(workspace, -combine(low, values)).value
        floor -= sum((high - low)[k] * max(0, maximum(workspace, -values[k]).value) for k in np.flatnonzero(high > low))
        limits = np.array([interval(workspace, statement.limits[i], padding=0) for i in chosen]).T
        bounds[chosen] = over_optimal_duals(
            matrix[rows][:, columns],
            statement.dual.free[chosen],
            limits,
            box[:, columns],
            floor if floor < math.inf else -math.inf,
            used[chosen],
            wanted[chosen],
            workspace.clock,
        )
    return bounds
