"""Find followers whose variables the leader can only switch off, and which can always do without a variable."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._presolve.discrete import Discrete
from pyomo_nrb._presolve.grids import spacings
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Problem

_MOST_STATES = 20_000_000  # items times units of capacity


@dataclass(frozen=True, eq=False)
class Interdiction:
    """Each linking variable has two values. At `shut[k]`, it holds at zero each variable j with `blocks[j, k]`."""

    blocks: Mask
    open: Vector
    shut: Vector


@dataclass(frozen=True, eq=False)
class Knapsack:
    """The leader removes items within a budget, to minimise the greatest profit that fits in the capacity."""

    items: Indices
    """Places among the follower's variables, by falling profit per weight."""
    switches: Indices
    """Per item, the place among the linking variables of the one that removes it, or -1."""
    profits: Vector
    """In the leader's cost."""
    weights: Indices
    capacity: int
    costs: Vector
    budget: float


def interdiction_of(discrete: Discrete, ranges: tuple[Vector, Vector], step: Vector) -> Interdiction | None:
    moving, n, linking = discrete.moving, len(discrete.step), discrete.linking
    own, leader = discrete.own[moving], discrete.leader[moving]
    ends = np.stack([end[linking] for end in ranges])
    if discrete.prices is not None or not len(moving) or (ends[1] - ends[0] > 1.5 * step[linking]).any():
        return None
    if (np.count_nonzero(own, axis=1) != 1).any() or (np.count_nonzero(leader, axis=1) != 1).any():
        return None
    j, k = np.nonzero(own)[1], np.nonzero(leader)[1]
    shifts = ends[:, k] * leader.sum(axis=1)
    least, most = np.sort(
        [(side[n + moving] - shifts) / own.sum(axis=1) for side in (discrete.lower, discrete.upper)], axis=0
    )
    shutting = most.argmin(axis=0)
    shut = np.zeros(len(linking), dtype=np.intp)
    shut[k] = shutting
    binds = ends[0, k] < ends[1, k]  # a variable that the leader's rows fix leaves a plain bound
    if (
        (least > 0).any()
        or (most.min(axis=0)[binds] != 0).any()
        or (shut[k] != shutting).any()
        or discrete.lower[j].any()
    ):
        return None
    fixed = np.setdiff1d(np.arange(len(discrete.own)), moving)
    rest, bottom, top = discrete.own[fixed][:, j], discrete.lower[n + fixed], discrete.upper[n + fixed]
    if (rest[np.isfinite(bottom)] > 0).any() or (rest[np.isfinite(top)] < 0).any():
        return None
    blocks, places = np.zeros((n, len(linking)), dtype=bool), np.arange(len(linking))
    blocks[j[binds], k[binds]] = True
    return Interdiction(blocks, ends[1 - shut, places], ends[shut, places])


def knapsack_of(problem: Problem, discrete: Discrete, found: Interdiction) -> Knapsack | None:
    """If the whole problem is one: a binary follower with one row, a leader with one, and opposite costs."""
    follower, n, step, linking = discrete.follower, len(discrete.step), discrete.step, discrete.linking
    if problem.protected or problem.has_logic or problem.width != n + len(linking) or problem.cost[linking].any():
        return None
    gains, profits = -follower.cost * step, problem.cost[follower.columns] * step
    if not (step.all() and gains.any()) or discrete.lower[:n].any() or (discrete.upper[:n] != step).any():
        return None
    ratio = profits @ gains / (gains @ gains)
    if ratio <= 0 or (np.abs(profits - ratio * gains) > tolerances.NOISE * np.abs(profits)).any():
        return None
    if max(found.blocks.sum(axis=0).max(), found.blocks.sum(axis=1).max()) > 1:
        return None
    bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
    rows = np.flatnonzero(bounded[problem.width :])
    own, leaders = (
        np.setdiff1d(np.intersect1d(rows, follower.rows), follower.rows[discrete.moving]),
        np.setdiff1d(rows, follower.rows),
    )
    if (
        len(own) != 1
        or len(leaders) != 1
        or (load := _upper(problem, own[0])) is None
        or (spent := _upper(problem, leaders[0])) is None
    ):
        return None
    at_open = np.append(np.zeros(n), discrete.leader @ found.open)
    room = np.stack([discrete.upper - at_open, at_open - discrete.lower])[:, n + discrete.moving]
    rises = discrete.own[discrete.moving] @ step
    weights, costs = load[0][follower.columns], spent[0][linking] * (found.shut - found.open)
    unit, budget = (
        float(spacings(sparse.csr_array(weights[None, :]), step)[0]),
        spent[1] - spent[0][linking] @ found.open,
    )
    if (room < [rises, -rises]).any() or spent[0][follower.columns].any() or min(*costs, *weights, load[1], budget) < 0:
        return None
    if not unit or n * load[1] / unit > _MOST_STATES:
        return None
    items = np.flatnonzero(gains > 0)
    items = items[np.argsort(weights[items] * step[items] / profits[items], kind="stable")]
    switches = np.where(found.blocks.any(axis=1), found.blocks.argmax(axis=1), -1)[items]
    return Knapsack(
        items,
        switches,
        profits[items],
        np.round(weights * step / unit).astype(np.intp)[items],
        math.floor((load[1] + tolerances.FEASIBLE) / unit),
        np.where(switches < 0, math.inf, costs[switches]),
        float(budget + tolerances.LP),
    )


def _upper(problem: Problem, row: int) -> tuple[Vector, float] | None:
    """A one-sided row as `normal @ w <= limit`."""
    low, high, normal = (
        problem.lower[problem.width + row],
        problem.upper[problem.width + row],
        problem.matrix[[row]].toarray()[0],
    )
    return (normal, float(high)) if low == -math.inf else (-normal, float(-low)) if high == math.inf else None
