"""A follower that is quadratic, conic or integer, and its adversaries."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_nrb._engines.conic import Solution, solve_conic
from pyomo_nrb._engines.level_sets import Adversary, cost_of, is_bounded, repaired
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.conic import Conic
from pyomo_nrb._verification.findings import Finding, Optimality
from pyomo_nrb._verification.moves import Moves, moves_of, rounding_move
from pyomo_nrb._verification.multipliers import prices_of
from pyomo_nrb._verification.newton import true_move
from pyomo_nrb._verification.rays import unattained, unbounded_ray
from pyomo_nrb._verification.site import Site
from pyomo_nrb._verification.sizes import UNMOVED

VISIBLE = 100
"""A response fails if it lies this many tolerances from the minimum."""


def examine_conic(site: Site, j: int, directions: list[Vector], details: bool) -> Finding:
    follower, moves, clock = site.problem.followers[j], moves_of(site, j), site.clock
    conic, count = moves.conic, len(follower.columns)
    if details and (endless := unattained(site, j)):
        return Finding(endless)
    solution = solve_conic(conic, clock)
    if solution.status is LPStatus.UNBOUNDED:
        return Finding(Optimality(math.inf, False, ray=unbounded_ray(site, j, moves, is_known=True)))
    if solution.status is not LPStatus.OPTIMAL:
        return Finding(Optimality(math.nan, False))
    start = rounding_move(site, j)

    def outward(move: Vector) -> Vector:
        return start + (move * moves.units)[:count]

    gap = float(-cost_of(conic, solution.point) * moves.cost_unit - conic.cost[:count] @ start) + 0.0
    ok, note, size = _is_optimal(site, j, moves, solution, gap)
    exact, drift = _drift(site, j, moves, solution, gap) if details and ok and not note else (None, 0.0)
    if drift > VISIBLE * site.tolerance:
        ok = False
        note = (
            f"Follower '{follower.name}' is not at its minimum, although its cost is too flat to show it: a variable "
            f"is off by {drift:.1g} of its size."
        )
    # A cost is flat at a curved minimum, so Clarabel places it no better than a response that costs the same.
    as_good = bool(conic.cones) and (bool(drift) or (ok and (gap <= tolerances.LP * size or note)))
    centre = np.zeros(len(conic.cost)) if as_good else solution.point
    at_optimum = repaired(conic.around(centre))
    worst: list[Vector | None] = []
    if directions:
        central = dataclasses.replace(solution, point=solution.point - centre)
        delta, unit = (follower.delta or 0.0) / moves.cost_unit, min(1, moves.floor / moves.cost_unit)
        adversary = Adversary(at_optimum, delta, central, 0.0 if conic.integer.any() else unit, clock)
        for direction in directions:
            move = adversary.worst(np.append(direction, np.zeros(len(centre) - count)) * moves.units)
            worst.append(None if move is None else outward(centre + move))
    bounded = _is_bounded(site, j, moves, at_optimum) if details and follower.delta is not None else None
    prices = None if conic.integer.any() else prices_of(site, j, moves, solution.multipliers)
    response = site.point[follower.columns] + (outward(solution.point) if exact is None else exact)
    return Finding(Optimality(gap, ok, bounded, prices, response, note, drift=drift), worst)


def _drift(site: Site, j: int, moves: Moves, solution: Solution, gap: float) -> tuple[Vector | None, float]:
    """The move to the true minimum, and its size relative to the values. None if the response is there."""
    follower, factor = site.problem.followers[j], moves.conic.factor
    sizes = np.maximum(site.sizes.columns, site.sizes.floors)[follower.columns]
    if moves.conic.integer.any() or not (factor.nnz or moves.conic.cones):
        return None, 0.0
    if moves.conic.cones:
        move = true_move(site, j)
        return (None, 0.0) if move is None else (move, float(np.abs(move / sizes).max()))
    # All minima of a quadratic have the same squares. Those that the leader's error may explain do not count.
    count, squares = len(sizes), factor @ solution.point
    move, reach = (solution.point * moves.units)[:count], abs(factor[:, :count]) @ (sizes / moves.units[:count])
    if gap <= max(site.tolerance * moves.spread @ np.abs(move), squares @ squares * moves.cost_unit / 4):
        return None, 0.0
    return move, float((np.abs(squares[reach > 0]) / reach[reach > 0]).max(initial=0))


def _is_optimal(site: Site, j: int, moves: Moves, solution: Solution, gap: float) -> tuple[bool, str, float]:
    """With a note, and the size that the gap is relative to."""
    follower, conic, tolerance = site.problem.followers[j], moves.conic, site.tolerance
    count, move = len(follower.columns), solution.point * moves.units
    gradient = conic.cost * moves.cost_unit / moves.units
    terms = np.abs(gradient * moves.sizes) * np.where(np.abs(solution.point) > tolerances.FEASIBLE, 1, UNMOVED)
    size = site.cost_size(follower, gradient[:count], moves.spread, move[:count])
    size = float(terms[count:].max(initial=max(moves.floor, size)))
    rounding = np.sum((abs(conic.factor) @ (moves.sizes / moves.units) * tolerance / 10) ** 2) * moves.cost_unit
    if not site.is_feasible(follower):
        return False, "", size
    if gap <= tolerance * size + rounding or not conic.cones:
        return bool(gap <= tolerance * size + rounding), "", size
    # Where the feasible set has no interior, an error e in a constraint moves the optimum by sqrt(e).
    error = moves.error + tolerances.LP * np.abs(conic.limits)
    if gap > min(4 * np.abs(solution.multipliers) @ error * moves.cost_unit, 10 * math.sqrt(tolerance) * size):
        return False, "", size
    note = (
        f"Follower '{follower.name}' has almost no room at this decision (Slater's condition fails), so "
        f"its optimum is known only to within {gap:.1g}."
    )
    return True, note, size


def _is_bounded(site: Site, j: int, moves: Moves, at_optimum: Conic) -> bool | None:
    follower = site.problem.followers[j]
    if np.isfinite(site.upper[follower.columns] - site.lower[follower.columns]).all():
        return True
    try:
        return is_bounded(at_optimum, len(follower.columns), (follower.delta or 0.0) / moves.cost_unit, site.clock)
    except NumericalError:
        return None
