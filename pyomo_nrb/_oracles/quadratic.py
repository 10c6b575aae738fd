"""Strictly convex quadratic followers with linear rows. They share the sparse algebra, and each has its active set."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.projection import Farthest, Projection
from pyomo_nrb._oracles.base import Oracle, Worst
from pyomo_nrb._presolve.curvature import definite
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.problem import Follower, Problem, merged

_PER_CALL, _PER_ENTRY = 5e-5, 3e-9  # work
_DENSE = 20_000  # entries; below this, dense products are the quicker


@dataclass(eq=False)
class _Member:
    moves: slice
    rows: slice
    """Its places among all members' reduced moves, and among the inequalities that those change."""
    delta: float
    follower: Projection
    adversary: Projection
    is_placed: bool = False
    last: dict[int, Farthest] = field(default_factory=dict)


class QuadraticOracle(Oracle):
    together = True

    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        return follower.delta != math.inf and definite(problem, follower) is not None

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        forms = [form for follower in self.members if (form := definite(problem, follower))]
        whole = merged(self.members)
        self._cost = whole.cost
        self._quantities = quantities = np.concatenate([form.moves.quantities for form in forms])
        self._lower, self._upper = problem.lower[quantities], problem.upper[quantities]
        self._equal = np.flatnonzero(np.concatenate([form.moves.equality for form in forms]))
        self._moving = np.flatnonzero(np.concatenate([form.moves.moving for form in forms]))
        self._still = np.setdiff1d(np.arange(len(quantities)), self._moving)
        rows = sparse.csr_array(sparse.vstack([sparse.eye_array(problem.width), problem.matrix]))[quantities]
        others = sparse.diags_array(1.0 - np.isin(np.arange(problem.width), self.columns))
        self._rows, self._others = _Map(rows[self._moving]), _Map(rows @ others)
        self._prices = None if whole.prices is None else _Map(whole.prices)
        self._own = _Map(sparse.block_diag([form.moves.own for form in forms]))
        self._hessian, self._basis, self._inverse = (
            _Map(sparse.block_diag([getattr(form, name) for form in forms])) for name in ("hessian", "basis", "inverse")
        )
        blocks = [form.moved for form in forms]
        self._moved = _Map(sparse.block_diag(blocks))
        ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).tolist()
        self._members = [
            _Member(slice(a[1], b[1]), slice(a[0], b[0]), f.delta or 0.0, Projection(m, clock), Projection(m, clock))
            for a, b, f, m in zip(ends, ends[1:], self.members, blocks, strict=False)
        ]
        self._row_owner, self._move_owner = (
            np.repeat(np.arange(len(blocks)), [block.shape[axis] for block in blocks]) for axis in (0, 1)
        )
        self._deltas = np.array([member.delta for member in self._members])
        self._work = _PER_CALL + _PER_ENTRY * sum(form.basis.size + form.moved.size for form in forms)
        self._certificates: dict[int, tuple[Vector, Vector]] = {}
        """By key: the last adversary's betas, and its rows' multipliers."""

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        self.clock.work += 2 * self._work
        shift, slopes = self._others(point), self._slopes(point)
        start = self._inverse((self._lower - shift)[self._equal])
        at = shift + self._own(start)
        lower, upper = self._lower - at, self._upper - at
        if (np.maximum(lower, -upper) > tolerances.LP * np.maximum(1, np.abs(at)))[self._still].any():
            return False
        lower, upper, cost = lower[self._moving], upper[self._moving], self._basis.back(slopes)
        moves, multipliers = np.zeros(len(cost)), np.zeros(len(lower))
        for member in self._members:
            member.follower.place(lower[member.rows], upper[member.rows])
            if (found := member.follower.solve(cost[member.moves])) is None:
                return False
            moves[member.moves], multipliers[member.rows] = found
        point[self.columns] = response = start + self._basis(moves)
        own = np.zeros(len(at))
        own[self._moving] = -multipliers
        own[self._equal] = self._inverse.back(slopes + self._hessian(response) - self._own.back(own))
        rates[self._quantities] = own
        return True

    def assume(self, point: Vector) -> None:
        self.clock.work += self._work
        at = self._rows(point)
        self._down = np.minimum(self._lower[self._moving] - at, 0)
        self._up = np.maximum(self._upper[self._moving] - at, 0)
        self._gradient = self._basis.back(self._slopes(point) + self._hessian(point[self.columns]))
        for member in self._members:
            member.is_placed = False

    def ceiling(self, key: int, direction: Vector) -> float:
        """Per follower, the less of two dual bounds: that of its ellipsoid, and that of the last multipliers."""
        self.clock.work += self._work
        reduced, count = self._basis.back(direction[self.columns]), len(self._members)
        bounds = np.sqrt(2 * self._deltas * np.bincount(self._move_owner, reduced**2, count))
        if key in self._certificates:
            betas, multipliers = self._certificates[key]
            rest = reduced - self._moved.back(multipliers)
            room = np.where(multipliers > 0, self._up, np.where(multipliers < 0, self._down, 0))
            paid = np.bincount(self._row_owner, multipliers * room, count)
            rest -= betas[self._move_owner] * self._gradient
            curved = np.bincount(self._move_owner, rest**2, count) / (2 * betas)
            bounds = np.minimum(bounds, paid + betas * self._deltas + curved)
        return float(bounds.sum())

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        self.clock.work += 2 * self._work
        own = direction[self.columns]
        reduced = self._basis.back(own)
        reduced[np.abs(reduced) <= tolerances.NOISE * np.abs(own).max()] = 0
        moves, multipliers, betas = np.zeros(len(reduced)), np.zeros(len(self._up)), np.zeros(len(self._members))
        for i, member in enumerate(self._members):
            if member.delta and reduced[member.moves].any():
                if not member.is_placed:
                    member.adversary.place(self._down[member.rows], self._up[member.rows])
                    member.is_placed = True
                found = member.last[key] = member.adversary.farthest(
                    self._gradient[member.moves], reduced[member.moves], member.delta, member.last.get(key)
                )
                moves[member.moves], multipliers[member.rows], betas[i] = found[:3]
        self._certificates[key] = np.maximum(betas, tolerances.LP), multipliers
        result.move[self.columns] = self._basis(moves)
        # The rise falls as room is used up, and as the move grows dearer.
        weighted = self._basis(betas[self._move_owner] * moves)
        result.slopes -= self._rows.back(multipliers)
        result.slopes[self.columns] -= self._hessian(weighted)
        if self._prices is not None:
            result.slopes -= self._prices.back(weighted)
        return True

    def _slopes(self, point: Vector) -> Vector:
        return self._cost if self._prices is None else self._cost + self._prices(point)


class _Map:
    """A matrix, ready for many products from either side."""

    def __init__(self, matrix: Sparse) -> None:
        stored = sparse.csr_array(matrix)
        stored.eliminate_zeros()
        is_dense = math.prod(stored.shape) <= max(_DENSE, 3 * stored.nnz)
        self._matrix = stored.toarray() if is_dense else stored
        self._transposed = self._matrix.T if is_dense else sparse.csr_array(stored.T)

    def __call__(self, vector: Vector) -> Vector:
        return self._matrix @ vector

    def back(self, vector: Vector) -> Vector:
        return self._transposed @ vector
