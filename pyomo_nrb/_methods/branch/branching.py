"""The three ways to split a node: on an integer, on a complementarity pair, and on an adversary's region."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._methods.branch.nodes import Cut, Node
from pyomo_nrb._methods.branch.robustness import Threat
from pyomo_nrb._numerics import tolerances
from pyomo_nrb._numerics.lp import LPStatus
from pyomo_nrb._numerics.responses import Responses
from pyomo_nrb._problem.problem import Problem, Vector

_LARGEST_RECURRENCE = 3


def on_integer(problem: Problem, node: Node, lower: Vector, upper: Vector) -> list[Node] | None:
    """Split on the most fractional integer column. None if there is none."""
    columns = np.flatnonzero(problem.step)
    values = np.clip(node.relaxed.point[columns], lower[columns], upper[columns]) / problem.step[columns]
    distance = np.abs(values - np.round(values))
    # Under a big-M coefficient the step is large, and a tiny fraction still moves the other variables.
    allowed = tolerances.LP * np.minimum(1, 10 / problem.step[columns])
    distance[distance <= allowed + tolerances.NOISE * np.abs(np.round(values))] = 0
    if not distance.any():
        return None
    i = int(distance.argmax())
    column, step = int(columns[i]), problem.step[columns[i]]
    down, up = node.child(), node.child()
    down.limits += ((column, -math.inf, math.floor(values[i]) * step),)
    up.limits += ((column, math.ceil(values[i]) * step, math.inf),)
    return [down, up]


def on_complementarity(followers: Sequence[Responses], node: Node) -> list[Node] | None:
    """Split on the largest product of a slack and its multiplier.

    None if every follower is optimal; no children if the zero multipliers leave a follower none at all.
    """
    for j, responses in enumerate(followers):
        room = responses.room(node.relaxed.quantities)
        for owner, i, side in node.released:
            if owner == j:
                (room.up if side > 0 else room.down)[i] = side * math.inf
        status = responses.improve(room)
        if status is LPStatus.UNBOUNDED:
            return []
        if status is not LPStatus.OPTIMAL:
            raise NumericalError(f"HiGHS found no response of '{responses.follower.name}', although one exists.")
        multipliers = responses.follower_lp.multipliers()
        slacks = np.where(multipliers > 0, -room.down, room.up)
        sizes = np.abs(multipliers)
        # Each factor has its own tolerance: a small product can hide a cheap variable far from its optimum.
        open_pairs = np.flatnonzero((sizes > tolerances.LP) & (slacks > tolerances.FEASIBLE) & (slacks < math.inf))
        for i in open_pairs[np.argsort(-sizes[open_pairs] * slacks[open_pairs], kind="stable")].tolist():
            quantity, side = int(responses.owned[i]), -1 if multipliers[i] > 0 else 1
            limit = float((responses.upper if side > 0 else responses.lower)[i])
            if (quantity, limit, limit) in node.limits:
                continue  # already tight: its slack is rounding error
            released, tight = node.child(), node.child()
            released.released += ((j, i, side),)
            tight.limits += ((quantity, limit, limit),)
            tight.released += ((j, i, -side),)
            return [released, tight]
    return None


def on_region(node: Node, threat: Threat) -> list[Node]:
    """Either the threat's cut holds, or it is reversed and the point lies outside a region."""
    if threat.cut is None:
        return []
    safe, outside = node.child(), node.child()
    safe.cuts += (threat.cut,)
    safe.settled |= {threat.index}
    outside.cuts += (threat.cut.reverse(),)
    outside.bases += ((threat.index, b"".join(region.key for region in threat.regions)),)
    outside.unexplored = threat.regions
    return [safe, outside] if any(len(region.facets) for region in threat.regions) else [safe]


def facets(node: Node, lower: Vector, upper: Vector) -> Iterator[tuple[Cut, Cut]]:
    """For each facet of the node's regions, nearest first: the half-space beyond it, and its inner side."""
    # Rounding can leave a basis optimal just beyond its own facet. Stepping further ends that.
    recurrences = node.bases.count(node.bases[-1]) - 1
    if recurrences >= _LARGEST_RECURRENCE:
        raise NumericalError("An adversary keeps returning to one basis.")
    point = node.relaxed.quantities[: len(node.relaxed.point)]
    candidates = [
        (distance, r, i)
        for r, region in enumerate(node.unexplored)
        for i, distance in enumerate(region.distances(point))
    ]
    for _, r, i in sorted(candidates):
        region = node.unexplored[r]
        normal, constant = region.expand(region.facets[i])
        inside = Cut.of(-normal, constant)
        margin = 10.0**recurrences * (tolerances.FACET + tolerances.NOISE * abs(inside.limit))
        support = np.flatnonzero(inside.normal)
        slopes = inside.normal[support]
        if slopes @ np.where(slopes > 0, upper[support], lower[support]) >= inside.limit + margin:
            yield inside.reverse(margin), Cut(inside.normal, inside.limit + margin)
