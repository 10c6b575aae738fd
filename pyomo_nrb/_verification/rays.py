"""Directions in which a follower's cost falls for ever: without limit, or towards a value that it never reaches."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.conic import solve_conic
from pyomo_nrb._engines.level_sets import Adversary, cost_of, repaired
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cones import Exponential, Power, Rotated
from pyomo_nrb._problem.conic import Conic
from pyomo_nrb._verification.findings import Optimality
from pyomo_nrb._verification.moves import Moves, moves_of
from pyomo_nrb._verification.site import Site

_OPEN = 1e-7


def unbounded_ray(site: Site, j: int, moves: Moves, is_known: bool) -> Vector | None:
    """With `is_known`, the follower is unbounded, so a direction in which a logarithm or a root grows will do."""
    conic, count = moves.conic, len(site.problem.followers[j].columns)
    goals = [-conic.cost]
    if is_known:
        goals += [-conic.matrix[[span.start + i for i in cone.signed]].sum(axis=0) for cone, span in conic.spans()]
    for goal in goals:
        ray = _furthest(conic, goal, site)
        if ray is not None and np.abs(ray[:count]).max() > _OPEN:
            return (ray * moves.units)[:count]
    return None


def unattained(site: Site, j: int) -> Optimality | None:
    """The finding for a follower such as min exp(-y), and None for any other.

    Along a ray, a cone may let one of its entries, its tail, come ever nearer to zero. The problem without that cone,
    and with a nonnegative tail, is the limit. If every optimum of the limit has a tail of zero, none is a response.
    """
    follower = site.problem.followers[j]
    if follower.conic is None or np.isfinite(site.upper[follower.columns] - site.lower[follower.columns]).all():
        return None
    conic, count = moves_of(site, j, scaled=False).conic, len(follower.columns)
    kept, tails, ray = np.ones(len(conic.limits), dtype=bool), [], np.zeros(len(conic.cost))
    for span, opening, sign, tail in _with_tails(conic):
        found = _furthest(conic, -sign * conic.matrix[[opening]].toarray()[0], site) if kept[tail] else None
        if found is not None:
            kept[span], ray = False, ray + found
            tails.append(tail)
    if not tails:
        return None
    limit = conic.keeping(kept).with_rows(conic.matrix[tails], conic.limits[tails])
    solution = solve_conic(limit, site.clock)
    if solution.status is not LPStatus.OPTIMAL:
        return None
    central = dataclasses.replace(solution, point=np.zeros(len(ray)))
    optimal = Adversary(repaired(limit.around(solution.point)), 0.0, central, 0.0, site.clock)
    for tail in tails:
        normal = -conic.matrix[[tail]].toarray()[0]
        move = optimal.worst(normal)
        if move is not None and conic.limits[tail] + normal @ (solution.point + move) <= tolerances.LP:
            return Optimality(max(0.0, -cost_of(limit, solution.point)), False, ray=ray[:count])
    return None


def _with_tails(conic: Conic) -> list[tuple[slice, int, float, int]]:
    """A cone's lines, the line that opens it and the sign in which it does, and its tail."""
    found = []
    constant = (np.diff(conic.matrix.indptr) == 0) & (conic.limits != 0)
    for cone, span in conic.spans():
        first = span.start
        if isinstance(cone, Exponential) and constant[first + 1]:
            found.append((span, first, -1.0, first + 2))
        elif isinstance(cone, Power | Rotated) and constant[first + 2 : span.stop].any():
            found += [(span, first + 1, 1.0, first), (span, first, 1.0, first + 1)]
    return found


def _furthest(conic: Conic, goal: Vector, site: Site) -> Vector | None:
    """A direction that raises `goal`, leaves no row or cone, and does not raise the cost."""
    count, n = len(conic.equality), len(goal)
    signs, equality = np.ones(len(conic.limits)), np.append(conic.equality, np.ones(len(conic.limits) - count, bool))
    for cone, span in conic.spans():
        opens = (0, 2) if isinstance(cone, Exponential) else cone.signed
        equality[[span.start + i for i in opens]] = False
        signs[span.start] = -1 if isinstance(cone, Exponential) else 1
    matrix, unit = sparse.csr_array(sparse.diags_array(signs) @ conic.matrix), sparse.identity(n)
    rays = Conic(conic.cost, conic.factor, matrix, np.zeros(len(signs)), equality, (), np.zeros(n, dtype=bool))
    rays = rays.with_rows(conic.factor, np.zeros(conic.factor.shape[0]), equality=True)
    rays = rays.with_rows(sparse.vstack([conic.cost[None, :], unit, -unit]), np.append(0.0, np.ones(2 * n)))
    solution = solve_conic(rays.towards(goal), site.clock)
    size = np.abs(goal).max(initial=0) or math.inf
    return solution.point if solution.status is LPStatus.OPTIMAL and goal @ solution.point > _OPEN * size else None
