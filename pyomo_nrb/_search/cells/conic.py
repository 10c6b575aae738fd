"""An outer approximation of a conic follower over a box.

Its least cost is convex, so the corners' costs interpolate to a level that the optimal response stays below. The dual
solution of a conic program over that level set is a row that holds all over the box. The corners' worst responses
interpolate to feasible ones.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.conic import Solution, solve_conic
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._presolve.shifted_cones import shifted_cones
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.conic import Conic
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._search.cells.box import Box

_PER_SOLVE, _PER_ENTRY = 7e-4, 3e-6  # work
_PAD = 1e-7  # well above the errors of an interior-point method


@dataclass(eq=False, slots=True)
class ConicResponse:
    decision: Vector
    point: Vector
    cost: float
    slopes: Vector
    """Of the least cost, in the decision."""
    moves: dict[int, Vector] = field(default_factory=dict)


class ConicMember:
    def __init__(self, problem: Problem, follower: Follower, columns: Indices, clock: Clock) -> None:
        form = shifted_cones(problem, follower)
        assert form is not None
        self.follower, self.delta, self._clock = follower, form.delta, clock
        self._conic, self._shifts, self._count = form.conic, form.shifts[:, columns].toarray(), len(follower.columns)
        self.quantities = self.signs = np.empty(0, dtype=np.intp)
        """It has no sides with a multiplier in the LP."""
        self.response_bytes = 2000 + 100 * self._count
        conic, self._place = form.conic, len(form.conic.equality)
        self._level = conic.with_rows(conic.cost[None, :], np.zeros(1))
        """With a limit on the cost, as line `_place`."""
        # With its own variables given: how far into the cones must the lines be pushed?
        inward = np.concatenate([~conic.equality, *(cone.interior for cone in conic.cones)]).astype(float)
        matrix = sparse.csr_array(sparse.hstack([conic.matrix[:, self._count :], sparse.csr_array(-inward[:, None])]))
        last, self._own = np.eye(1, matrix.shape[1], matrix.shape[1] - 1)[0], conic.matrix[:, : self._count]
        pushed = Conic(
            last, sparse.csr_array((0, len(last))), matrix, conic.limits, conic.equality, conic.cones, last < 0
        )
        self._curved = np.append(~conic.equality, np.ones(len(inward) - self._place, dtype=bool))
        self._pushed = pushed.keeping(self._curved)

    def respond(self, decisions: Vector) -> list[ConicResponse | None]:
        return [self._response(decision) for decision in decisions]

    def ceilings(self, response: ConicResponse, directions: Vector) -> Vector:
        return np.full(len(directions), 1 / tolerances.VERIFY if self.delta else 0.0)

    def worst(self, response: ConicResponse, key: int, direction: Vector) -> Vector:
        """No move at all, where none is found."""
        if key not in response.moves:
            found = self._lowest(-direction, response.decision, response.cost + self.delta) if self.delta else None
            response.moves[key] = 0 * direction if found is None else found.point[: self._count] - response.point
        return response.moves[key]

    def support(self, direction: Vector, decision: Vector, level: float) -> tuple[Vector, float, float] | None:
        """Numbers with `direction @ y >= slopes @ x + constant - beta * cost(y)` for all feasible pairs."""
        if (found := self._lowest(direction, decision, level)) is None:
            return None
        multipliers, beta = np.delete(found.multipliers, self._place), float(found.multipliers[self._place])
        return -multipliers @ self._shifts, -float(multipliers @ self._conic.limits) - _PAD, max(beta, 0.0)

    def separating(self, decision: Vector, own: Vector) -> tuple[Vector, Vector, float] | None:
        """The slopes on both and the limit of a row that the cones imply, if this pair lies outside them."""
        found = self._solve(self._pushed, (self._limits(decision) - self._own @ own)[self._curved])
        if found is None or found.point[-1] <= 10 * _PAD:
            return None
        multipliers = np.zeros(len(self._curved))
        multipliers[self._curved] = found.multipliers
        return -multipliers @ self._shifts, multipliers @ self._own, float(multipliers @ self._conic.limits) + _PAD

    def _response(self, decision: Vector) -> ConicResponse | None:
        if (found := self._solve(self._conic, self._limits(decision))) is None:
            return None
        cost, slopes = float(self._conic.cost @ found.point), -found.multipliers @ self._shifts
        return ConicResponse(decision, found.point[: self._count], cost, slopes)

    def _limits(self, decision: Vector) -> Vector:
        return self._conic.limits + self._shifts @ decision

    def _lowest(self, direction: Vector, decision: Vector, level: float) -> Solution | None:
        cost = np.append(direction, np.zeros(len(self._conic.cost) - self._count))
        return self._solve(
            dataclasses.replace(self._level, cost=cost), np.insert(self._limits(decision), self._place, level)
        )

    def _solve(self, conic: Conic, limits: Vector) -> Solution | None:
        self._clock.work += _PER_SOLVE + _PER_ENTRY * conic.matrix.nnz
        conic = dataclasses.replace(conic, limits=limits)
        try:
            found = solve_conic(conic, self._clock)
        except NumericalError:
            return None
        return found if found.status is LPStatus.OPTIMAL and _stands_up(conic, found) else None


def _stands_up(conic: Conic, found: Solution) -> bool:
    """Whether it is optimal by our own arithmetic. Rows that hold all over a box are made from its multipliers."""
    point, multipliers, sizes = found.point, found.multipliers, np.maximum(1, np.abs(found.point))
    residual = np.abs(conic.cost + multipliers @ conic.matrix) @ sizes
    gap = abs(conic.cost @ point + conic.limits @ multipliers)
    return bool(max(residual, gap) <= 10 * _PAD * (np.abs(conic.cost) @ sizes))


class ConicPatch:
    def __init__(self, member: ConicMember, box: Box, responses: Sequence[ConicResponse]) -> None:
        self._member, self._box, self._responses = member, box, responses
        self.points = np.array([response.point for response in responses])
        costs, slopes = np.array([r.cost for r in responses]), np.array([r.slopes for r in responses])
        self._costs = costs + _PAD * np.maximum(1, np.abs(costs)) / 10
        # Each corner's tangent lies below the least cost.
        tangents = (costs - (slopes * box.corners).sum(axis=1))[:, None] + slopes @ box.corners.T
        self.gaps = box.bilinear(self._costs - tangents)

    def errors(self, directions: Vector) -> Vector:
        return np.full(len(directions), math.inf)

    def steepest(self, move: Vector) -> Vector:
        return move

    def least(self, direction: Vector, decision: Vector) -> Vector:
        """Controls of a function below `direction @ response`. They are -inf if none is found."""
        box = self._box
        decision = np.clip(decision, box.lower, box.upper)
        level = box.shares(decision) @ self._costs + self.gaps.max() / 30
        if (found := self._member.support(direction, decision, level)) is None:
            return np.full(len(self.gaps), -math.inf)
        return box.linear(box.corners @ found[0] + found[1] - found[2] * self._costs)

    def worst(self, key: int, direction: Vector) -> tuple[Vector, Vector]:
        """The controls of the interpolated worst responses' value, and of their cost in the units of delta."""
        member = self._member
        moves = np.array([member.worst(response, key, direction) for response in self._responses])
        losses = (member.follower.delta or 0.0) * (1 + self.gaps / member.delta)
        return self._box.linear((self.points + moves) @ direction) - _PAD, losses
