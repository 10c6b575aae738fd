"""A transformation keeps the user's units. It can still shrink loose bounds, and say what a solver may get wrong."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.loose import tamed
from pyomo_nrb._presolve.range import describe_bound, furthest_from_one, widest_row
from pyomo_nrb._presolve.scaling import scale


def with_moderate_bounds(reading: Reading) -> tuple[Reading, str]:
    """Also returns a caveat, if numbers remain that are beyond a solver's precision. The model is not changed."""
    problem, scaled = reading.problem, scale(reading.problem)
    # A delta may be a mutable Param, so no bound can rest on it.
    followers = (
        dataclasses.replace(f, delta=f.delta if f.delta is None else math.inf) for f in scaled.problem.followers
    )
    at_any_delta = dataclasses.replace(scaled, problem=dataclasses.replace(scaled.problem, followers=tuple(followers)))
    smaller = tamed(problem, at_any_delta, Clock(), shrink_switches=False)
    gone = smaller.doubtful + smaller.relaxed
    if smaller.problem is not problem:
        pairs = (smaller.problem.lower, problem.lower), (smaller.problem.upper, problem.upper)
        lower, upper = (np.where(np.isfinite(new), new, old) for new, old in pairs)
        problem = dataclasses.replace(problem, lower=lower, upper=upper)
        reading, scaled = dataclasses.replace(reading, problem=problem), scale(problem)
    doubt = describe_bound(problem, *gone[0]) if gone else widest_row(problem) or furthest_from_one(problem, scaled)
    advice = "Restate the model with numbers nearer to 1, or solve it with SolverFactory(nrb), which does that."
    return reading, doubt and f"A solver may miss the optimum of the reformulation, since {doubt}. {advice}"
