"""One strictly convex quadratic follower in dense arrays, as a function of the leader's columns that it sees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.projection import Farthest, Projection
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.base import Oracle, Worst
from pyomo_nrb._presolve.cells import cells_of, quadratic_cost, seen_by
from pyomo_nrb._presolve.curvature import Definite, Moves
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Follower, Problem

_PER_CALL, _PER_ENTRY, _PER_CUBE = 4e-5, 1e-9, 3e-9  # work


@dataclass(eq=False, slots=True)
class Response:
    form: Definite
    point: Vector
    gradient: Vector
    """In the coordinates of `form`."""
    multipliers: Vector
    slacks: Vector
    """Like `multipliers`, per side."""
    moves: dict[int, Vector] = field(default_factory=dict)
    """The worst, by protected row."""


class Parametric:
    """A *side* is a finite bound of a quantity that a move can change."""

    def __init__(self, problem: Problem, follower: Follower, columns: Indices, clock: Clock) -> None:
        """`columns` hold all that it sees."""
        cost = quadratic_cost(problem, follower)
        assert cost is not None
        self.follower, self.cost, self._clock = follower, cost, clock
        self.moves = moves = Moves(problem, follower)
        self.weights = np.searchsorted(columns, list(cost.weights))
        """The places in `columns` of those that multiply a quadratic term."""
        self._prices, rows = cost.prices[:, columns].toarray(), moves.quantities - problem.width
        self._leader = np.zeros((len(rows), len(columns)))
        self._leader[rows >= 0] = problem.matrix[rows[rows >= 0]][:, columns].toarray()
        self._lower, self._upper = problem.lower[moves.quantities], problem.upper[moves.quantities]
        self._moving, self._still = np.flatnonzero(moves.moving), np.flatnonzero(~moves.moving)
        limits = np.append(self._upper[self._moving], -self._lower[self._moving])
        self._finite = np.flatnonzero(np.isfinite(limits))
        below, self.places = np.divmod(self._finite, max(1, len(self._moving)))
        """Per side: its place among the moving quantities."""
        self.signs, self.quantities = 1 - 2 * below, moves.quantities[self._moving[self.places]]
        self.normals = self.signs[:, None] * moves.own[self._moving[self.places]]
        self._work = _PER_CALL + _PER_ENTRY * moves.own.size
        count = len(follower.columns)
        self.response_bytes = 2000 + 100 * count + 16 * len(self.signs) + 30 * moves.own.size * bool(cost.weights)
        self._fixed = None if cost.weights else moves.under(cost.hessian.toarray())
        self._solvers: dict[str, tuple[Definite, Projection]] = {}
        self._kept = b"", np.zeros((0, 0))
        self._last: dict[int, Farthest] = {}

    def form(self, decision: Vector) -> Definite:
        if self._fixed is not None:
            return self._fixed
        self._clock.work += 3 * _PER_CALL + _PER_CUBE * len(self.follower.columns) ** 3
        form = self.moves.under(self.cost.hessian_at(decision[self.weights]))
        if form is None:
            raise NumericalError(f"The cost of '{self.follower.name}' is too flat to solve for. Rescale the model.")
        return form

    def respond(self, decisions: Vector) -> list[Response | None]:
        """For each row of `decisions`; None where it has no feasible point."""
        if self._fixed is None and len(decisions) > 1:
            return [self.respond(decision[None, :])[0] for decision in decisions]
        self._clock.work += self._work * (2 + len(decisions) / 8)
        form, moves, slopes = self.form(decisions[0]), self.moves, self.cost.cost + decisions @ self._prices.T
        at, start, feasible = decisions @ self._leader.T, np.zeros(1), np.ones(len(decisions), dtype=bool)
        if len(self._still):
            start = (self._lower - at)[:, moves.equality] @ form.inverse.T
            at += start @ moves.own.T
            excess = np.maximum(self._lower - at, at - self._upper)
            feasible &= (excess <= tolerances.LP * np.maximum(1, np.abs(at)))[:, self._still].all(axis=1)
        lower, upper = (np.ascontiguousarray((ends - at)[:, self._moving]) for ends in (self._lower, self._upper))
        solver, costs = self._solver("follower", form), slopes @ form.basis
        steps, multipliers = np.zeros(costs.shape), np.zeros(lower.shape)
        for i in np.flatnonzero(feasible).tolist():
            solver.place(lower[i], upper[i])
            if (found := solver.solve(costs[i])) is None:
                feasible[i] = False
            else:
                steps[i], multipliers[i] = found
        points, moved = start + steps @ form.basis.T, steps @ form.moved.T
        multipliers = np.maximum(self.signs * multipliers[:, self.places], 0)
        slacks = np.maximum(np.hstack([upper - moved, moved - lower])[:, self._finite], 0) * (multipliers == 0)
        parts = zip(feasible, points, costs + steps, multipliers, slacks, strict=True)
        return [Response(form, *part) if exists else None for exists, *part in parts]

    def ceilings(self, response: Response, directions: Vector) -> Vector:
        """Per row: the rise that the curvature alone allows."""
        delta = min(self.follower.delta or 0.0, tolerances.INFINITE)
        return np.linalg.norm(directions @ response.form.basis, axis=1) * np.sqrt(2 * delta)

    def worst(self, response: Response, key: int, direction: Vector) -> Vector:
        """The move that raises `direction` most. A key stands for one direction."""
        if key not in response.moves:
            form, delta = response.form, self.follower.delta
            reduced = direction @ form.basis
            if not delta or np.abs(reduced).max(initial=0) <= tolerances.NOISE * np.abs(direction).max():
                return 0 * direction
            self._clock.work += self._work
            solver = self.within(form, response.slacks, "adversary")
            self._last[key] = solver.farthest(response.gradient, reduced, delta, self._last.get(key))
            response.moves[key] = form.basis @ self._last[key].point
        return response.moves[key]

    def reach(self) -> Vector:
        """Per side: the most slack that a near-optimal move uses. The Hessian must be fixed."""
        assert self._fixed is not None
        delta = self.follower.delta or 0.0
        return np.linalg.norm(self._fixed.moved[self.places], axis=1) * np.sqrt(2 * delta if delta < np.inf else 0)

    def least_rise(self, direction: Vector, slacks: Vector, held: Mask) -> float:
        """By a move within `slacks` that leaves the `held` sides as they are. The Hessian must be fixed."""
        assert self._fixed is not None and self.follower.delta is not None
        moved, reduced = self._fixed.moved, direction @ self._fixed.basis
        if held.any():
            key = held.tobytes()
            if self._kept[0] != key:
                self._kept = key, linalg.null_space(moved[self.places[held]], tolerances.NOISE)
            moved, reduced = moved @ self._kept[1], reduced @ self._kept[1]
        if np.abs(reduced).max(initial=0) <= tolerances.LP * np.abs(direction).max():
            return 0.0
        self._clock.work += 2 * self._work
        lower, upper = self._room(slacks)
        rows = np.abs(moved).max(axis=1) > tolerances.NOISE * np.abs(self._fixed.moved).max(axis=1)
        solver = Projection(moved[rows], self._clock)
        solver.place(lower[rows], upper[rows])
        return float(reduced @ solver.farthest(0 * reduced, reduced, self.follower.delta, None).point)

    def within(self, form: Definite, slacks: Vector, name: str) -> Projection:
        """Over the moves that these slacks allow. Solvers of one `name` start from each other's active set."""
        solver = self._solver(name, form)
        solver.place(*self._room(slacks))
        return solver

    def _room(self, slacks: Vector) -> tuple[Vector, Vector]:
        room = np.full(2 * len(self._moving), np.inf)
        room[self._finite] = slacks
        return -room[len(self._moving) :], room[: len(self._moving)]

    def _solver(self, name: str, form: Definite) -> Projection:
        if name not in self._solvers or self._solvers[name][0] is not form:
            self._solvers[name] = form, Projection(form.moved, self._clock)
        return self._solvers[name][1]


class WeightedOracle(Oracle):
    """For a follower whose quadratic terms the leader weighs."""

    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        cells = None if follower.weighted is None or follower.delta == np.inf else cells_of(problem)
        return cells is not None and any(problem.followers[j] is follower for j in cells.followers)

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        (follower,) = self.members
        assert follower.weighted is not None
        self._seen = seen_by(problem, follower, follower.weighted)
        self._parametric = Parametric(problem, follower, self._seen, clock)
        self._decision = b"?"
        self._response: Response | None = None

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        self.assume(point)
        if self._response is not None:
            point[self.columns] = self._response.point
        return self._response is not None

    def assume(self, point: Vector) -> None:
        if (decision := point[self._seen].tobytes()) != self._decision:
            self._response, self._decision = self._parametric.respond(point[None, self._seen])[0], decision

    def ceiling(self, key: int, direction: Vector) -> float:
        return float(self._parametric.ceilings(self._assumed, direction[None, self.columns])[0])

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        self._assumed.moves.pop(key, None)
        result.move[self.columns] = self._parametric.worst(self._assumed, key, direction[self.columns])
        return True

    @property
    def _assumed(self) -> Response:
        if self._response is None:
            raise NumericalError(f"No response of '{self.members[0].name}' was found, although one exists.")
        return self._response
