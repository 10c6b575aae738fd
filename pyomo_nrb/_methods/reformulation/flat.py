"""Followers whose cost has a high power, such as `(y - x) ** 4`.

Near its minimum the gradient is below a solver's tolerance over a wide range, and the leader would take its pick.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import quicksum, value
from pyomo.core.expr.numeric_expr import AbsExpression, PowExpression
from pyomo.core.expr.numvalue import is_fixed
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._modeling.convex.function import is_number
from pyomo_nrb._modeling.expressions import expanded
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.walking import variables_in
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector

_UNSEEN = 1e-5  # a slope that a solver may take for zero


def blurred_bases(reading: Reading, point: Vector, units: Vector) -> list[tuple[Vector, float]]:
    """The equations `normal @ w == limit` at which a power is flat, where the point nearly meets them."""
    columns, found = {id(variable): k for k, variable in enumerate(reading.variables)}, []
    for power in (power for j in reading.programs for power in _powers(reading, j)):
        form, normal = expanded(_base(power)), np.zeros(len(point))
        normal[[columns[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
        distance = abs(normal @ point + form.constant) / np.abs(normal * units).max(initial=tolerances.NOISE)
        if distance > tolerances.VERIFY and distance < _UNSEEN ** (1 / (value(power.arg(1)) - 1)):
            found.append((normal, -float(form.constant)))
    return found


def _powers(reading: Reading, j: int) -> list[Any]:
    """Those above 2 in a continuous follower's cost, of affine expressions that it moves."""
    follower = reading.problem.followers[j]
    if follower.polyhedral or reading.problem.step[follower.columns].any():
        return []
    own = {id(reading.variables[column]) for column in follower.columns.tolist()}
    powers = (node for node in _nodes(reading.follower_objectives[j].expr) if _base(node) is not None)
    return [power for power in powers if own.intersection(map(id, variables_in(power)))]


def without_flat_powers(reading: Reading, j: int) -> Any:
    """A cost with the same minimisers, if that is all that counts: a power that is alone in an independent part of
    the follower becomes a square. None if there is none."""
    problem, objective = reading.problem, reading.follower_objectives[j]
    follower = problem.followers[j]
    exposed = follower.delta and any(j in protected.followers for protected in problem.protected)
    if exposed or follower.multipliers or not _powers(reading, j) or reading.programs[j].conic is None:
        return None
    program, terms = reading.programs[j], list(_terms(objective.expr, 1.0))
    holders = [term for _, term in terms] + [reading.constraints[row].body for row in follower.rows.tolist()]
    places = program.rules.positions
    links = [
        (i, len(holders) + places[id(v)]) for i, e in enumerate(holders) for v in variables_in(e) if id(v) in places
    ]
    size = len(holders) + len(program.variables)
    graph = sparse.csr_array((np.ones(len(links)), tuple(np.array(links).T)), (size, size))
    parts = connected_components(graph, directed=False)[1][: len(terms)]
    alone = np.bincount(parts)[parts] == 1
    bases = [_base(term) if is_alone else None for (_, term), is_alone in zip(terms, alone, strict=True)]
    if all(base is None for base in bases):
        return None
    return quicksum(w * (term if base is None else base**2) for (w, term), base in zip(terms, bases, strict=True))


def _base(node: Any) -> Any:
    """The affine u of a `u ** p` or `abs(u) ** p` with p > 2."""
    if not isinstance(node, PowExpression) or not is_fixed(node.arg(1)) or value(node.arg(1)) <= 2:
        return None
    base = node.arg(0).arg(0) if isinstance(node.arg(0), AbsExpression) else node.arg(0)
    return base if not is_fixed(base) and base.polynomial_degree() == 1 else None


def _nodes(expression: Any) -> Iterator[Any]:
    stack = [expression]
    while stack:
        node = stack.pop()
        if not is_number(node) and node.is_expression_type():
            yield node
            stack += node.args


def _terms(node: Any, weight: float) -> Iterator[tuple[float, Any]]:
    """The summands, each with its constant factor."""
    if is_fixed(node):
        return
    name = node.getname() if node.is_expression_type() and not node.is_named_expression_type() else ""
    if node.is_named_expression_type() or name in ("sum", "neg"):
        for part in node.args:
            yield from _terms(part, -weight if name == "neg" else weight)
    elif name in ("prod", "mon", "div") and is_fixed(node.arg(1)):
        yield from _terms(node.arg(0), weight * expanded(node.arg(1)).constant ** (-1 if name == "div" else 1))
    elif name in ("prod", "mon") and is_fixed(node.arg(0)):
        yield from _terms(node.arg(1), weight * expanded(node.arg(0)).constant)
    else:
        yield weight, node
