"""Check a point from scratch: feasibility, each follower's optimality, and each protected row's worst case."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.units import opened
from pyomo_nrb._errors import NumericalError, UnsupportedModelError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem, Protected
from pyomo_nrb._verification.conic import examine_conic
from pyomo_nrb._verification.findings import Check, Finding, Optimality, WorstCase
from pyomo_nrb._verification.linear import examine_linear
from pyomo_nrb._verification.moves import moves_of
from pyomo_nrb._verification.multipliers import with_used_multipliers
from pyomo_nrb._verification.protection import Guarded
from pyomo_nrb._verification.rays import unbounded_ray
from pyomo_nrb._verification.site import Site

_GLOBAL = 20  # variables, beyond which a global solver is no remedy for a convex one that fails


class GlobalSolver(Protocol):
    """For what the arrays do not hold."""

    def optimality(self, j: int, feasible: bool, tolerance: float) -> Optimality: ...

    def worst(self, protected: Protected, followers: Sequence[int]) -> tuple[float, float, list[Vector]] | None:
        """What these followers can add to the row, the size of its terms then, and their responses. None if there is
        no limit."""


def is_held(problem: Problem, follower: Follower) -> bool:
    """Whether the arrays and the engines suffice for it."""
    program, is_integer = follower.conic, problem.step[follower.columns].any()
    if follower.polyhedral:
        return follower.hessian is None or (follower.convex and not is_integer)
    return program is not None and not (is_integer and (program.cones or len(program.squares.constants)))


def check_point(
    problem: Problem,
    point: Vector,
    tolerance: float,
    clock: Clock,
    outside: GlobalSolver | None = None,
    details: bool = False,
) -> Check:
    """`problem` is in the user's units, and `point` has the terms' true values. `details` adds each near-optimal
    set's extent, and the tests for a flat cost and for an optimum that is not attained."""
    site = Site(problem, point, tolerance, clock)
    rows = [Guarded(site, protected) for protected in problem.protected]
    directions: dict[int, list[Vector]] = {j: [] for j in range(len(problem.followers))}
    for row in rows:
        for j, direction in row.directions.items():
            directions[j].append(direction)
    linear = [
        j
        for j, f in enumerate(problem.followers)
        if f.linear or (f.polyhedral and f.hessian is None and not problem.step[f.columns].any())
    ]
    findings = examine_linear(site, linear, directions, details)
    handed_over, curved = set(), [row for row in rows if len(row.directions) < len(row.protected.followers)]
    for j, follower in enumerate(problem.followers):
        if j not in findings and is_held(problem, follower):
            try:
                findings[j] = examine_conic(site, j, directions[j], details)
            except NumericalError:
                if outside is None or len(follower.columns) > _GLOBAL:
                    raise
        nonlinear = any(j in row.protected.followers for row in curved) and not follower.linear
        if j not in findings or nonlinear:
            found = _required(outside, follower).optimality(j, site.is_feasible(follower), tolerance)
            if j not in findings:
                handed_over.add(j)
                findings[j] = Finding(found)
        if follower.multipliers and findings[j].optimality.response is not None:
            findings[j] = dataclasses.replace(findings[j], optimality=_priced(site, j, findings[j], j in handed_over))

    worst = {j: iter(finding.worst) for j, finding in findings.items()}
    cases = []
    for row in rows:
        moves = {j: next(worst[j], None) for j in row.directions if j not in handed_over}
        defined = all(findings[j].optimality.response is not None for j in row.protected.followers)
        cases.append(_worst_case(site, row, moves, outside) if defined else row.undefined())
    followers = tuple(findings[j].optimality for j in range(len(findings)))
    return Check(site.excess, site.violated, site.fractional, followers, tuple(cases))


def with_true_responses(problem: Problem, point: Vector, check: Check, drift: float) -> Vector:
    """A copy, with the minimum in place of each response that lies more than `drift` from it. `check` has details."""
    point = point.copy()
    for follower, found in zip(problem.followers, check.followers, strict=True):
        if found.drift > drift and found.response is not None:
            point[follower.columns] = found.response
    return point


def followers_with_rays(problem: Problem, clock: Clock) -> Iterator[tuple[int, Optimality]]:
    """Those whose cost falls for ever wherever they are feasible, at the leader's values nearest to zero."""
    n, site = problem.width, None
    lower, upper = opened(problem.lower[:n]), opened(problem.upper[:n])
    for j, follower in enumerate(problem.followers):
        slopes = follower.cost if follower.linear else np.full(len(follower.cost), math.nan)
        falls = (~(slopes >= 0) & np.isinf(upper[follower.columns])) | (
            ~(slopes <= 0) & np.isinf(lower[follower.columns])
        )
        if falls.any() and is_held(problem, follower):
            point = np.nan_to_num(problem.completed(np.minimum(np.maximum(0, lower), upper)))
            site = site or Site(problem, point, tolerances.VERIFY, clock)
            with suppress(NumericalError):
                found = Optimality(math.inf, False, ray=unbounded_ray(site, j, moves_of(site, j), is_known=False))
                if found.ray is None and follower.conic is not None:
                    found = examine_conic(site, j, [], details=True).optimality
                if found.ray is not None:
                    yield j, found


def _worst_case(site: Site, row: Guarded, found: dict[int, Vector | None], outside: GlobalSolver | None) -> WorstCase:
    moves = {j: move for j, move in found.items() if move is not None}
    if len(moves) < len(found):
        return row.without_limit()
    others = [j for j in row.protected.followers if j not in moves]
    if not others:
        return row.worst_case(moves)
    followers = site.problem.followers
    together = _required(outside, followers[others[0]]).worst(row.protected, others)
    if together is None:
        return row.without_limit()
    rise, size, responses = together
    moves.update((j, z - site.point[followers[j].columns]) for j, z in zip(others, responses, strict=True))
    return row.worst_case(moves) if others[0] in row.directions else row.worst_case(moves, rise, size)


def _priced(site: Site, j: int, finding: Finding, handed_over: bool) -> Optimality:
    problem, follower = site.problem, site.problem.followers[j]
    if handed_over and is_held(problem, follower) and not problem.step[follower.columns].any():
        raise NumericalError(f"The multipliers of follower '{follower.name}' could not be checked. Rescale the model.")
    if handed_over or problem.step[follower.columns].any():
        used = follower.multipliers[0]
        name = (
            f"{follower.name}.dual({problem.row_name(used.row)})" if used.column is None else problem.names[used.column]
        )
        raise UnsupportedModelError(
            f"The leader uses '{name}', but multipliers can be verified only for a follower that is "
            "continuous and provably convex. Rewrite the follower, or do without its multipliers."
        )
    return with_used_multipliers(site, j, finding.optimality)


def _required(outside: GlobalSolver | None, follower: Follower) -> GlobalSolver:
    if outside is None:
        raise UnsupportedModelError(f"Follower '{follower.name}' can be checked only on the model, by a global solver.")
    return outside
