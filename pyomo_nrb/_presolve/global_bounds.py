"""Bounds for the variables that a global search branches on, where nonlinear rows imply what the user left out."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.scip import minimise
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import linear
from pyomo_nrb._problem.functions import Functions
from pyomo_nrb._problem.problem import Problem

_NODES = 200
_LOOSE, _PADDING = 1e3, 1e-2
FAR = 1e9
"""A bound from here on only stands for infinity."""


def branched_columns(problem: Problem) -> list[int]:
    """The followers' variables, the leader's that they see, and those in nonlinear terms."""
    functions = Functions(problem)
    found = set() if problem.terms is None else set(problem.terms.mentions.indices.tolist())
    for follower in problem.followers:
        found.update(follower.columns.tolist(), *(functions.row(row).columns() for row in follower.rows.tolist()))
    return sorted(found)


def with_implied_bounds(problem: Problem, clock: Clock) -> Problem:
    """A follower's variable is bounded by that follower's rows alone, at any decision that the leader's own allow."""
    functions, lower, upper = Functions(problem), problem.lower.copy(), problem.upper.copy()
    everything = range(problem.matrix.shape[0])

    def tighten(columns: Iterable[int], rows: Iterable[int]) -> None:
        program = functions.box()
        program.conditions = functions.conditions(rows)
        for c in columns:
            for side, bounds in ((1.0, lower), (-1.0, upper)):
                if -side * bounds[c] > _LOOSE:
                    program.lower = np.where(lower > -FAR, lower, -math.inf)[: problem.width].tolist()
                    program.upper = np.where(upper < FAR, upper, math.inf)[: problem.width].tolist()
                    least = minimise(program, linear([c], [side]), clock, tolerances.VERIFY, _PADDING, _NODES).bound
                    if least == math.inf:  # no decision has a response, within whatever bounds
                        least = min(0.0, side * (upper if side > 0 else lower)[c])
                    least -= _PADDING * max(1, abs(least))
                    if problem.step[c] and least > -math.inf:
                        least = math.floor(least / problem.step[c]) * problem.step[c]
                    bounds[c] = side * max(least, side * bounds[c])

    decisions = [c for c in branched_columns(problem) if problem.decisions[c]]
    tighten(decisions, everything)
    own = [row for row in everything if problem.decisions[list(functions.row(row).columns())].all()]
    for follower in problem.followers:
        tighten(follower.columns.tolist(), [*own, *follower.rows.tolist()])
    return dataclasses.replace(problem, lower=lower, upper=upper)
