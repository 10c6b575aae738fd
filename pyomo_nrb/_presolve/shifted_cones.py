"""Conic followers whose constraints the leader only shifts. Their least cost is convex in the decision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.cones import Rotated
from pyomo_nrb._problem.conic import Affine, Conic
from pyomo_nrb._problem.problem import Follower, Problem


@dataclass(frozen=True, eq=False)
class ShiftedCones:
    """`conic` with `shifts @ w` added to its limits. Its cost is linear, and its first variables are the follower's."""

    conic: Conic
    shifts: Sparse
    delta: float
    """In the units of that cost."""


def shifted_cones(problem: Problem, follower: Follower) -> ShiftedCones | None:
    program = follower.conic
    if program is None or follower.multipliers or problem.step[follower.columns].any():
        return None
    if any(part.moving_slopes for part in (program.cost, program.squares, program.lines)):
        return None
    lines, squares = _constants(program.lines, problem.width), _constants(program.squares, problem.width)
    if lines is None or squares is None:
        return None
    slopes, cost, cones = program.lines.slopes, program.cost.slopes.toarray()[0], program.cones
    if count := len(squares):  # a last variable stands for half their sum
        slopes = sparse.block_array([[slopes, None], [None, sparse.eye_array(2, 1)], [program.squares.slopes, None]])
        lines = np.vstack([lines, np.zeros((2, problem.width + 1)), squares])
        lines[-count - 1, -1], cost, cones = 1, np.append(cost, 1), (*cones, Rotated(2 + count))
    units, origin = program.frame(np.arange(problem.width))
    extra = len(cost) - len(follower.columns)
    sizes, start = (
        np.append(units[follower.columns], np.ones(extra)),
        np.append(origin[follower.columns], np.zeros(extra)),
    )
    conic = Conic(
        cost * sizes,
        sparse.csr_array((0, len(cost))),
        sparse.csr_array(-slopes @ sparse.diags_array(sizes)),
        lines @ np.append(origin, 1) + slopes @ start,
        program.equality,
        cones,
        np.zeros(len(cost), dtype=bool),
    )
    return ShiftedCones(conic, sparse.csr_array(lines[:, :-1] * units), (follower.delta or 0.0) / program.unit)


def _constants(functions: Affine, width: int) -> Vector | None:
    """By the problem's columns, then 1. None unless they are affine."""
    table = np.zeros((len(functions.constants), width + 1))
    table[:, -1] = functions.constants
    for line, expression in functions.moving_constants.items():
        if (folded := expression.folded()).operator != "affine":
            return None
        places, slopes, table[line, -1] = folded.arguments
        table[line, list(places)] = slopes
    return table
