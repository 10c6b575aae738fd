"""How far followers can stray at a fixed decision: without limit, or before a protected row breaks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.linear_moves import Responses, Room
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem, Protected

_NEWTON_STEPS = 1000


def _enter_recession_cone(responses: Responses) -> None:
    """Leave the adversary only the moves that can go on forever. They are the same at every decision."""
    down, up = (np.where(np.isinf(bounds), bounds, 0.0) for bounds in (responses.lower, responses.upper))
    responses.place_adversary(Room(down, up))


def is_bounded(responses: Responses) -> bool:
    """Whether the near-optimal set is bounded. This moves the adversary."""
    n = len(responses.follower.columns)
    has_lower, has_upper = np.isfinite(responses.lower), np.isfinite(responses.upper)
    if (has_lower & has_upper)[:n].all():
        return True
    _enter_recession_cone(responses)
    # A ray that is not a line opens some slack. What remains is a subspace, and a generic direction finds it.
    inward = has_lower * 1.0 - has_upper
    directions = (inward[:n] + responses.own.T @ inward[n:], np.random.default_rng(0).normal(size=n))
    return all(responses.worst_rise(direction) < math.inf for direction in directions)


def unprotectable(problem: Problem, clock: Clock) -> list[Protected]:
    """The protected rows whose adversary is unbounded at every decision: its dual polyhedron is empty."""
    found = []
    for j, follower in enumerate(problem.followers):
        if not follower.linear:
            continue
        responses = Responses(problem, follower, clock)
        _enter_recession_cone(responses)
        for protected in problem.protected:
            if j in protected.followers:
                direction = problem.inequality(protected)[0][follower.columns]
                found += [protected] * (responses.worst_rise(direction) == math.inf)
    return found


def breaking_delta(
    problem: Problem, protected: Protected, point: Vector, adversaries: Sequence[Responses], units: Sequence[float]
) -> float | None:
    """The largest delta that a row survives at a bilevel-feasible point; None if it survives none.

    `adversaries` are those of the row's followers. Each takes delta divided by its entry of `units`, or keeps
    its own delta where that entry is 0.
    """
    normal, limit = problem.inequality(protected)
    rooms = [responses.room(problem.quantities(point)) for responses in adversaries]
    slack = limit - normal @ point
    allowed = np.abs(normal * point).max(initial=1.0)

    def rise(delta: float) -> tuple[float, float]:
        """What the adversaries add to the row, and the slope of that in delta."""
        total = slope = 0.0
        for responses, room, unit in zip(adversaries, rooms, units, strict=True):
            if unit:
                room.up[-1] = delta / unit
            responses.place_adversary(room)
            total += responses.worst_rise(normal[responses.follower.columns])
            if unit and total < math.inf:
                slope -= responses.adversary_lp.multipliers()[-1] / unit
        return total, slope

    if rise(math.inf)[0] <= slack + tolerances.FEASIBLE * allowed:
        return math.inf
    if rise(0.0)[0] > slack + tolerances.VERIFY * allowed:
        return None
    # The rise is concave and piecewise linear, so Newton's steps never overshoot, and end exactly.
    delta = 0.0
    for _ in range(_NEWTON_STEPS):
        total, slope = rise(delta)
        if total >= slack - tolerances.LP * allowed or slope <= 0:
            return float(delta)
        delta += float((slack - total) / slope)
    raise NumericalError(f"The radius of '{problem.row_name(protected.row)}' did not converge. Rescale the model.")
