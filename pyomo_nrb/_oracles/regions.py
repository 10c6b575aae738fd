"""The affine response that an adversary's optimal basis stands for, and where it is feasible."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_nrb._oracles.linear_moves import Responses, Room
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector


@dataclass(frozen=True, eq=False)
class Region:
    """Affine functions of the parameters: some columns of w, then the follower's cost d v, then 1."""

    responses: Responses
    parameters: Indices
    worst: Vector
    """H z. It bounds the adversary's value everywhere, and equals it inside the region."""
    facets: Vector
    """A row per facet, nonnegative inside the region."""
    key: bytes
    """Identifies the basis."""

    def expand(self, affine: Vector) -> tuple[Vector, Vector]:
        """One of these functions, or a stack of them, as `normal @ w + constant`."""
        follower = self.responses.follower
        normal = np.zeros((*affine.shape[:-1], self.responses.problem.width))
        normal[..., follower.columns] = affine[..., -2:-1] * follower.cost
        normal[..., self.parameters] += affine[..., :-2]
        return normal, affine[..., -1]


def optimal_region(responses: Responses, room: Room, direction: Vector) -> Region:
    """The region of the basis at which `responses.worst_rise(direction)` has just ended."""
    lp, columns = responses.adversary_lp, responses.follower.columns
    n = len(columns)
    basic, move, multipliers = lp.basic(), lp.quantities(), lp.multipliers()
    nonbasic = np.ones(len(move), dtype=bool)
    nonbasic[basic] = False
    priced = np.abs(multipliers) > tolerances.FEASIBLE
    at_upper = np.where(priced, multipliers < 0, room.up - move < move - room.down)
    resting = np.where(nonbasic, np.where(at_upper, responses.upper, responses.lower), 0.0)
    # A nonbasic column without bounds does not move, so it follows v and becomes a parameter.
    loose = np.flatnonzero(np.isinf(resting[:n]))
    resting[np.isinf(resting)] = 0

    parameters, entries = responses.others(columns[loose])
    fixed = np.zeros((lp.height, len(parameters) + 2))
    fixed[:-1, :-2] = entries
    first_loose = len(parameters) - len(loose)
    fixed[-1, first_loose:-2] = responses.follower.cost[loose]
    fixed[-1, -2] = -1  # the last row is d z - d v
    fixed[:, -1] = responses.own @ resting[:n] - resting[n:]
    values = lp.basic_values(basic, fixed)
    slopes = values[:, :-1]
    slopes[np.abs(slopes) < tolerances.NOISE * np.abs(slopes).max(axis=1, initial=1.0, keepdims=True)] = 0

    worst = direction[basic[basic < n]] @ values[basic < n]
    worst[first_loose:-2] += direction[loose]
    worst[-1] += direction @ resting[:n]

    facets = np.vstack([values, -values])
    facets[:, -1] += np.concatenate([-responses.lower[basic], responses.upper[basic]])
    facets = facets[np.isfinite(facets[:, -1]) & facets[:, :-1].any(axis=1)]
    key = np.packbits(np.concatenate([nonbasic, nonbasic & at_upper & ~responses.equality])).tobytes()
    return Region(responses, parameters, worst, facets, key)
