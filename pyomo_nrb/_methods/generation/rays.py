"""Linear cuts against a follower with linear constraints and a linear or quadratic cost.

Let u be a move that adds 1 to the protected row. With an allowance a, the follower must not get beyond
v + a u: either a constraint stops it by then, or the move costs delta by then. The second reads
`gradient @ u + a u Q u / 2 >= delta / a`, and a tangent to `delta / a` makes it linear.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from pyomo.core import quicksum

from pyomo_nrb._checking.arrays import affine, dense, numbers
from pyomo_nrb._modeling.convex.function import times
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem.problem import Protected, Vector
from pyomo_nrb._transformations.general.cuts import Option
from pyomo_nrb._transformations.robustness import Duty

_PARALLEL = 1e-7  # an interior-point method's error in a move along a constraint


def has_rays(reading: Reading, protected: Protected, j: int) -> bool:
    form, delta = reading.programs[j].smooth, reading.problem.followers[j].delta
    numeric = all(f.has_numeric_slopes for f in (*form.lines, *form.squares, reading.direction(protected, j)))
    return form.is_quadratic and numeric and not form.definitions and 0 < (delta or 0) < math.inf


def ray_cuts(reading: Reading, j: int, duty: Duty, worst: Vector) -> Iterator[list[Option]]:
    form, delta = reading.programs[j].smooth, reading.problem.followers[j].delta or 0.0
    move = worst - numbers(form.variables)
    rise = float(dense(reading.direction(duty.protected, j), len(move)) @ move)
    if rise <= duty.allowance.value:
        return
    move, options = move / rise, []
    matrix = affine(form.lines, len(move))[0]
    rates, sizes = -(matrix @ move), abs(matrix) @ np.full(len(move), np.abs(move).max())
    for row, rate, size in zip(form.rows, rates.tolist(), sizes.tolist(), strict=True):
        if not row.equality and rate > _PARALLEL * size:
            options.append(Option(duty.allowance - row.room.at(form.variables) / rate))
    bends = (affine(form.squares, len(move))[0] @ move).tolist()
    slope = quicksum(times(move[k].item(), price) for k, price in form.cost.linear.items())
    slope += quicksum(times(bend, part.at(form.variables)) for bend, part in zip(bends, form.squares, strict=True))
    growth = sum(bend**2 for bend in bends) / 2 + delta / rise**2
    yield [*options, Option(duty.allowance + (slope - 2 * delta / rise) / growth)]
