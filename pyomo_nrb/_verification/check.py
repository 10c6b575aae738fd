"""Check a point from scratch: feasibility, each follower's optimality, and each protected row's worst case."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Protocol

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError, UnsupportedModelError
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Follower, Problem, Protected
from pyomo_nrb._verification.conic import examine_conic
from pyomo_nrb._verification.findings import Check, Finding, Optimality, WorstCase
from pyomo_nrb._verification.linear import examine_linear
from pyomo_nrb._verification.multipliers import with_used_multipliers
from pyomo_nrb._verification.protection import Guarded
from pyomo_nrb._verification.site import Site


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
    set's extent."""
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
                if outside is None:
                    raise
        nonlinear = any(j in row.protected.followers for row in curved) and not follower.linear
        if j not in findings or nonlinear:
            found = _required(outside, follower).optimality(j, site.is_feasible(follower), tolerance)
            if j not in findings:
                handed_over.add(j)
                findings[j] = Finding(found)
        if follower.multipliers and math.isfinite(findings[j].optimality.gap):
            findings[j] = dataclasses.replace(findings[j], optimality=_priced(site, j, findings[j], j in handed_over))

    worst = {j: iter(finding.worst) for j, finding in findings.items()}
    cases = []
    for row in rows:
        moves = {j: next(worst[j], None) for j in row.directions if j not in handed_over}
        defined = all(math.isfinite(findings[j].optimality.gap) for j in row.protected.followers)
        cases.append(_worst_case(site, row, moves, outside) if defined else row.undefined())
    followers = tuple(findings[j].optimality for j in range(len(findings)))
    return Check(site.excess, site.violated, site.fractional, followers, tuple(cases))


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
