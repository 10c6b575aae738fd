"""First solutions, from restrictions that are no harder than the optimistic problem."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyomo_nrb._backends.external import Ending
from pyomo_nrb._methods.reformulation.single_level import Iterate, SingleLevel
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._transformations.prices import PriceCertificate, has_linear_certificate
from pyomo_nrb._transformations.robustness import new_safeguard

_ROUNDS = 5


def padded(optimistic: SingleLevel, iterate: Iterate) -> Iterator[Iterate]:
    """Tighten each broken row by its worst rise. That changes with the decision, so each round overshoots more."""
    problem = optimistic.workspace.problem
    for attempt in range(_ROUNDS):
        cases = iterate.broken_cases()
        if iterate.point is None or not cases or not all(math.isfinite(case.margin) for case in cases):
            return
        for case in cases:
            if _share_out(optimistic, case.protected, iterate.point):
                continue
            normal = problem.inequality(case.protected)[0]
            optimistic.restrict(normal, float(normal @ iterate.point) + case.margin * (1.01 + attempt))
        iterate = optimistic.solve()
        if iterate.ending is Ending.INTERRUPTED:
            raise KeyboardInterrupt
        yield iterate


def _share_out(optimistic: SingleLevel, protected: Protected, point: Vector) -> bool:
    """Against prices, split the row's slack evenly instead: a tie would survive any tightening."""
    workspace, reading = optimistic.workspace, optimistic.workspace.reading
    if not all(j in reading.programs and has_linear_certificate(workspace, protected, j) for j in protected.followers):
        return False
    normal, limit = reading.problem.inequality(protected)
    for j in protected.followers:
        safeguard, columns = new_safeguard(workspace, protected, j), reading.problem.followers[j].columns
        if safeguard is not None:
            share = normal[columns] @ point[columns] + (limit - normal @ point) / len(protected.followers)
            PriceCertificate(workspace, j).write(safeguard, float(share))
    return True
