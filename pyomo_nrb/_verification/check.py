"""Check a point from scratch: feasibility, each follower's optimality, and each protected row's worst case."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._oracles.deviation import is_bounded
from pyomo_nrb._oracles.linear_moves import Responses
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Vector
from pyomo_nrb._problem.problem import Protected

_UNMOVED = 1e-2


@dataclass(frozen=True, eq=False)
class Optimality:
    gap: float
    """The follower's cost less its optimum: inf if it is unbounded, nan if it has no feasible response."""
    ok: bool
    bounded: bool | None = None
    """Whether its near-optimal set is bounded; None without a delta or an optimum."""
    prices: Vector | None = None
    """Per row: the rate at which its least cost changes with the right-hand side. NaN where there is none."""
    response: Vector | None = None
    """An optimal one, for a follower that is not linear."""
    note: str = ""


@dataclass(frozen=True, eq=False)
class WorstCase:
    protected: Protected
    margin: float
    """The row's slack at the worst response: -inf if that is unbounded, nan if there is no optimal one."""
    point: Vector | None
    """The checked point with the worst responses put in."""
    ok: bool
    allowed: float = 0.0
    """The violation that passes as rounding error."""


@dataclass(frozen=True, eq=False)
class Check:
    """In the user's units. `excess` and `violated` have an entry per quantity."""

    excess: Vector
    violated: Mask
    fractional: Mask
    followers: tuple[Optimality, ...]
    worst_cases: tuple[WorstCase, ...]
    wrong_duals: tuple[str, ...] = ()
    """The multipliers that the leader uses, if they are not optimal ones."""

    @property
    def bilevel_feasible(self) -> bool:
        faulty = self.violated.any() or self.fractional.any() or self.wrong_duals
        return not faulty and all(f.ok for f in self.followers)


def check_point(scaled: Scaled, point: Vector, tolerance: float, sizes: Vector) -> Check:
    """Followers that are not linear stay where they are. `sizes` has the largest summand in each column."""
    problem, units = scaled.problem, scaled.units
    fractional = (problem.step > 0) & (np.abs(point - np.round(point)) > tolerance)
    point = scaled.inward(point)
    quantities = problem.quantities(point)
    excess = np.maximum(problem.lower - quantities, quantities - problem.upper)
    # Near zero the tolerance is absolute, and never looser than it is in the user's own units.
    floor = np.minimum(1, 1 / units)
    violated = excess > tolerance * np.maximum(floor, _largest_terms(scaled, sizes / scaled.column_units)) + scaled.blur
    if problem.epigraph is not None:
        violated[-1] = False  # not the user's constraint; its worst case below tells the worst objective

    followers, adversaries = [], {}
    optimal = point.copy()
    for j, follower in enumerate(problem.followers):
        if not follower.linear:
            followers.append(Optimality(math.nan, False))
            continue
        responses = Responses(problem, follower, Clock())
        feasible = not violated[responses.owned].any()
        status = responses.improve(responses.room(quantities) if feasible else responses.exact_room(quantities))
        if status is not LPStatus.OPTIMAL:
            followers.append(Optimality(math.inf if status is LPStatus.UNBOUNDED else math.nan, False))
            continue
        gap, unit = -responses.follower_lp.value(), scaled.cost_units[j]
        move, columns = responses.follower_lp.point(), follower.columns
        allowed = (
            tolerance * _size(follower.cost * point[columns], move, unit) + abs(follower.cost) @ scaled.blur[columns]
        )
        prices = responses.follower_lp.multipliers()[len(columns) : -1] * unit / units[problem.width + follower.rows]
        followers.append(Optimality(float(gap * unit) + 0.0, feasible and bool(gap <= allowed), prices=prices))
        optimal[columns] += move
        responses.continue_as_adversary()
        adversaries[j] = responses

    # Near-optimality is measured from the true optimum, whatever the checked response is.
    at_optimum = problem.quantities(optimal)
    for j in {j for protected in problem.protected for j in protected.followers} & adversaries.keys():
        adversaries[j].place_adversary(adversaries[j].room(at_optimum))
    worst_cases = tuple(_worst_case(scaled, p, adversaries, point, optimal, tolerance) for p in problem.protected)
    for j, responses in adversaries.items():
        if responses.follower.delta is not None:
            followers[j] = dataclasses.replace(followers[j], bounded=is_bounded(responses))
    return Check(excess * units, violated, fractional, tuple(followers), worst_cases)


def _worst_case(
    scaled: Scaled,
    protected: Protected,
    adversaries: dict[int, Responses],
    point: Vector,
    optimal: Vector,
    tolerance: float,
) -> WorstCase:
    normal, limit = scaled.problem.inequality(protected)
    worst = point.copy()
    for j in protected.followers:
        if not scaled.problem.followers[j].linear:
            continue
        if j not in adversaries:
            return WorstCase(protected, math.nan, None, False)
        columns = adversaries[j].follower.columns
        if adversaries[j].worst_rise(normal[columns]) == math.inf:
            return WorstCase(protected, -math.inf, None, False)
        worst[columns] = optimal[columns] + adversaries[j].adversary_lp.point()
    margin = limit - normal @ worst
    quantity = scaled.problem.width + protected.row
    unit = scaled.units[quantity]
    allowed = tolerance * _size(normal * worst, worst - point, unit) + scaled.blur[quantity]
    return WorstCase(
        protected, float(margin * unit), scaled.outward(worst), bool(margin >= -allowed), float(allowed * unit)
    )


def _size(terms: Vector, move: Vector, unit: float) -> float:
    """What a tolerance is relative to. A term that the follower leaves alone counts far less: however large
    it is, it must not hide what the follower does."""
    weights = np.where(np.abs(move) > tolerances.NOISE, 1, _UNMOVED)
    return float(np.abs(weights * terms).max(initial=min(1, 1 / unit)))


def _largest_terms(scaled: Scaled, point: Vector) -> Vector:
    matrix = scaled.problem.matrix
    largest = np.zeros(matrix.shape[0])
    filled = np.flatnonzero(np.diff(matrix.indptr))
    largest[filled] = np.maximum.reduceat(np.abs(matrix.data * point[matrix.indices]), matrix.indptr[filled])
    return np.concatenate([np.abs(point), largest])
