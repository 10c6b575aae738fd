"""The followers' multipliers, and whether those that the leader uses are optimal ones."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.conic import solve_conic
from pyomo_nrb._engines.level_sets import cost_of
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._verification.findings import Optimality
from pyomo_nrb._verification.moves import Moves, moves_of
from pyomo_nrb._verification.site import Site


def prices_of(site: Site, j: int, moves: Moves, multipliers: Vector) -> Vector:
    """Per row of the follower's, from a multiplier per line."""
    conic, height = moves.conic, site.problem.matrix.shape[0]
    stated, values = moves.rows >= 0, -moves.rates * multipliers
    for cone, span in conic.spans():
        # The quadratic spelling is the cone's own form, times twice its last signed entry.
        size = 2 * conic.limits[span][cone.signed[-1]]
        stated[span.start] &= size > tolerances.FEASIBLE
        values[span.start] /= max(size, tolerances.FEASIBLE)
    prices = np.bincount(moves.rows[stated], values[stated], height)
    follower = site.problem.followers[j]
    known = np.isin(follower.rows, moves.rows[stated]) | follower.polyhedral
    return np.where(known, prices[follower.rows], math.nan)


def with_used_multipliers(site: Site, j: int, found: Optimality) -> Optimality:
    """They are optimal if the response stays so once their rows are charged for and dropped. The prices of the other
    rows then complete them."""
    follower, given = site.problem.followers[j], np.full(site.problem.matrix.shape[0] + 1, math.nan)
    for used in follower.multipliers:
        given[used.row] = used.factor * (used.value if used.column is None else site.point[used.column])
    moves = moves_of(site, j)
    conic, count = moves.conic, len(moves.conic.equality)
    dropped = ~np.isnan(given[moves.rows])
    dropped[count:] = False
    charges = np.where(dropped, -given[moves.rows] / np.where(dropped, moves.rates, 1), 0)
    charges[:count] = np.where(conic.equality, charges[:count], np.maximum(charges[:count], 0))
    # Within a box, rounding error in a price cannot make the problem unbounded.
    floors = np.append(site.sizes.floors[follower.columns], np.ones(len(moves.sizes) - len(follower.columns)))
    reach, unit = np.maximum(floors, moves.sizes) / moves.units, sparse.identity(len(floors))
    allowed = site.tolerance * max(moves.floor / moves.cost_unit, float(np.abs(conic.cost) @ reach))
    wrong = dataclasses.replace(found, wrong_multipliers=True)

    placed = np.bincount(moves.rows[dropped], -(moves.rates * charges)[dropped], len(given))
    heights = np.ones(len(given))
    heights[moves.rows[dropped]] = (abs(conic.matrix) @ reach / np.abs(np.where(dropped, moves.rates, 1)))[dropped]
    if np.nanmax(np.abs(given - placed) * heights) > allowed:  # a sign that no side of the row can have
        return wrong
    charged = dataclasses.replace(conic, cost=conic.cost + conic.matrix.T @ charges).keeping(~dropped)
    solution = solve_conic(charged.with_rows(sparse.vstack([unit, -unit]), np.append(reach, reach)), site.clock)
    if solution.status is not LPStatus.OPTIMAL or charges @ conic.limits - cost_of(charged, solution.point) > allowed:
        return wrong
    rows = len(charged.equality)
    charges[~dropped] = np.delete(solution.multipliers, slice(rows, rows + 2 * len(reach)))
    return dataclasses.replace(found, prices=prices_of(site, j, moves, charges))
