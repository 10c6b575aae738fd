"""Linear cuts against a follower with linear constraints and a linear or quadratic cost.

Let u be a move that adds 1 to the protected row. With an allowance a, the follower must not get beyond
v + a u: either a constraint stops it by then, or the move costs delta by then. The second reads
`gradient @ u + a u Q u / 2 >= delta / a`, and tangents to `delta / a` make it linear.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import ConstraintList, Var, quicksum

from pyomo_nrb._checking.arrays import affine, dense, numbers
from pyomo_nrb._methods.reformulation.cuts import Cuts, Option
from pyomo_nrb._modeling.convex.function import times
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._transformations.adversary import Safeguard
from pyomo_nrb._transformations.workspace import Workspace

_PARALLEL = 1e-7  # an interior-point method's error in a move along a constraint
_MAGNIFIED = 16.0  # so that the solver's tolerance on a cut is well inside that of the check
_GRID = 2.0 ** np.arange(-6, 2.1, 0.5)  # of first tangents, in multiples of the rise


def has_rays(reading: Reading, protected: Protected, j: int) -> bool:
    form, delta = reading.programs[j].smooth, reading.problem.followers[j].delta
    numeric = all(f.has_numeric_slopes for f in (*form.lines, *form.squares, reading.direction(protected, j)))
    return form.is_quadratic and numeric and not form.definitions and 0 < (delta or 0) < math.inf


class Rays:
    """The cuts for one safeguard of follower j."""

    def __init__(self, workspace: Workspace, cuts: Cuts, j: int, safeguard: Safeguard) -> None:
        reading = workspace.reading
        self._workspace, self._cuts, self._safeguard, self._form = (
            workspace,
            cuts,
            safeguard,
            reading.programs[j].smooth,
        )
        self._delta, self._direction = (
            reading.programs[j].delta or 0.0,
            reading.direction(safeguard.protected, j) * (1 / safeguard.unit),
        )
        safeguard.block.rate, safeguard.block.tangents = Var(AnySet, dense=False), ConstraintList()
        self._rate: Any = None
        """A variable above the tangents to delta / a, from `_nearest` on."""
        self._nearest = math.inf
        self.count = 0

    def rise(self, worst: Vector) -> float:
        return float(dense(self._direction, len(worst)) @ (worst - numbers(self._form.variables)))

    def cut(self, worst: Vector) -> bool:
        """Returns whether that cuts the current solution off."""
        form, allowance, rise = self._form, self._safeguard.allowance, self.rise(worst)
        move, options = np.round((worst - numbers(form.variables)) / rise, 12), []
        matrix = affine(form.lines, len(move))[0]
        rates, sizes = -(matrix @ move), abs(matrix) @ np.full(len(move), np.abs(move).max())
        for row, rate, size in zip(form.rows, rates.tolist(), sizes.tolist(), strict=True):
            if not row.equality and rate > _PARALLEL * size:
                options.append(Option(_MAGNIFIED * (allowance - self._workspace.record.slacks[row.label] / rate)))
        bends = (affine(form.squares, len(move))[0] @ move).tolist()
        cost = quicksum(times(move[k].item(), price) for k, price in form.cost.linear.items())
        cost += quicksum(times(bend, part.at(form.variables)) for bend, part in zip(bends, form.squares, strict=True))
        cost += sum(bend**2 for bend in bends) / 2 * allowance
        self.count += 1
        sharper = self._add_tangents(rise)
        return (
            self._cuts.require_one([*options, Option(_MAGNIFIED * (cost - self._rate))], self._safeguard.subject)
            or sharper
        )

    def _add_tangents(self, rise: float) -> bool:
        """Returns whether they lift the rate at the current solution."""
        block, allowance, delta, points = self._safeguard.block, self._safeguard.allowance, self._delta, [rise]
        if rise < self._nearest:
            points += (rise * _GRID).tolist()
            self._nearest, self._rate = min(points), block.rate[len(block.rate)]
            self._rate.bounds = 0, 2 * delta / self._nearest
        points.append(max(allowance.value, self._nearest))
        for point in set(points):
            block.tangents.add(_MAGNIFIED * (self._rate + delta / point**2 * allowance - 2 * delta / point) >= 0)
        before, lifted = self._rate.value, 2 * delta / points[-1] - delta / points[-1] ** 2 * allowance.value
        self._rate.set_value(lifted, skip_validation=True)
        return before is not None and lifted > before + tolerances.GENERAL * max(1, lifted)
