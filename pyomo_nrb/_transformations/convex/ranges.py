"""Proven ranges of expressions, and of a follower's slacks and multipliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_nrb._formulations.bounds import Bound
from pyomo_nrb._formulations.price_bounds import over_fixed_set, over_moving_set
from pyomo_nrb._modeling.expressions import range_of, shorten
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._transformations.workspace import UNDERIVED, Workspace


def maximum(workspace: Workspace, expression: Any, padding: float = 1e-6) -> Bound:
    """Over the high-point relaxation for the model's own variables, and by intervals for the rest."""
    form = standard_form(expression, quadratic=False)
    normal, rest = np.zeros(workspace.problem.width), [form.nonlinear_expr] * (form.nonlinear_expr is not None)
    for variable, slope in zip(form.linear_vars, form.linear_coefs, strict=True):
        if id(variable) in workspace.positions:
            normal[workspace.positions[id(variable)]] = slope
        else:
            rest.append(slope * variable)
    tops = [range_of(term)[1] for term in rest]
    if math.inf in tops:
        return Bound(math.inf, f"'{shorten(rest[tops.index(math.inf)])}' is unbounded")
    constant = float(form.constant + sum(tops))
    return workspace.extent.maximum(normal, constant, padding) if normal.any() else Bound(constant)


def interval(workspace: Workspace, expression: Any, padding: float = 1e-6) -> tuple[float, float]:
    lower, upper = -maximum(workspace, -expression, padding).value, maximum(workspace, expression, padding).value
    return (lower, upper) if lower <= upper else (0.0, 0.0)  # an empty relaxation allows any bounds


def kkt_bounds(
    workspace: Workspace, j: int, rooms: Sequence[Any], gradient: Sequence[Any]
) -> tuple[list[Bound], list[Bound]]:
    """For each row of follower j: a bound on its slack, and one on its multiplier."""
    program = workspace.reading.programs[j]
    form, subject = program.smooth, f"follower '{program.name}'"
    if not workspace.settings.derive_bounds:
        return [UNDERIVED] * len(rooms), [UNDERIVED] * len(rooms)
    slacks = [maximum(workspace, room) for room in rooms]
    if not (form.is_polyhedral and form.has_numeric_rows):
        return slacks, [
            Bound(math.inf, f"the constraints of {subject} are not linear with constant coefficients")
        ] * len(rooms)
    box = np.array([interval(workspace, slope, padding=0) for slope in gradient]).reshape(-1, 2).T
    if not np.isfinite(box).all():
        name = form.names[int(np.isfinite(box).all(axis=0).argmin())]
        return slacks, [Bound(math.inf, f"the marginal cost of '{name}' is unbounded")] * len(rooms)
    matrix, equality = form.matrix, np.array([row.equality for row in form.rows], dtype=bool)
    multipliers = [Bound(math.inf)] * len(rooms)
    if form.has_fixed_set:
        limits = np.array([row.room.constant for row in form.rows], dtype=float)
        widest, largest = over_fixed_set(matrix, limits, equality, box, workspace.clock)
        slacks = [Bound(x) if x < bound.value else bound for x, bound in zip(widest.tolist(), slacks, strict=True)]
        multipliers = [Bound(x) for x in largest.tolist()]
    if all(m.value < math.inf or s.value <= 0 or e for m, s, e in zip(multipliers, slacks, equality, strict=True)):
        return slacks, multipliers
    binding = np.flatnonzero(
        [e or maximum(workspace, -room).value >= 0 for room, e in zip(rooms, equality, strict=True)]
    )
    every = any(k == j for k, _, _ in workspace.reading.used_duals)
    found = over_moving_set(
        matrix[binding], equality[binding], box, every, subject, workspace.settings.vertex_limit, workspace.clock
    )
    by_row = dict(zip(binding.tolist(), found, strict=True))
    return slacks, [min(by_row.get(i, Bound(0.0)), m, key=lambda b: b.value) for i, m in enumerate(multipliers)]
