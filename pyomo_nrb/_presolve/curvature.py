"""Quadratic followers whose cost curves along every move that their equalities allow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Follower, Problem

LARGEST = 400
"""The most variables for dense algebra."""
_FLAT, _RANK = 1e-8, 1e-11


class Moves:
    """The moves that keep the equalities of a follower with linear rows are `free @ z`."""

    def __init__(self, problem: Problem, follower: Follower) -> None:
        owned, count = problem.owned(follower), len(follower.columns)
        lower, upper = problem.lower[owned], problem.upper[owned]
        bounded = np.isfinite(lower) | np.isfinite(upper)
        self.quantities: Indices = owned[bounded]
        """The follower's that have a bound."""
        self.own = np.vstack([np.eye(count), problem.matrix[follower.rows].toarray()[:, follower.columns]])[bounded]
        """Those quantities by its columns."""
        self.equality: Mask = (lower == upper)[bounded]
        equalities = self.own[self.equality]
        self.free = linalg.null_space(equalities, _RANK) if len(equalities) else np.eye(count)
        self._inverse = np.linalg.pinv(equalities, _RANK)
        changes = np.linalg.norm(self.own @ self.free, axis=1) > 10 * _RANK * np.linalg.norm(self.own, axis=1)
        self.moving: Mask = changes & ~self.equality
        """The quantities that some move changes."""

    def under(self, hessian: Vector) -> Definite | None:
        values, vectors = np.linalg.eigh(self.free.T @ hessian @ self.free)
        if values.min(initial=np.inf) <= _FLAT * np.abs(hessian).max():
            return None
        basis = self.free @ vectors / np.sqrt(values)
        inverse = self._inverse - basis @ (basis.T @ (hessian @ self._inverse))
        return Definite(self, hessian, basis, inverse, self.own[self.moving] @ basis)


@dataclass(frozen=True, eq=False)
class Definite:
    """The moves are `basis @ z`, and their quadratic cost is `z @ z / 2`.

    So no move that costs at most delta raises `h @ y` by more than `sqrt(2 * delta) * |h @ basis|`.
    """

    moves: Moves
    hessian: Vector
    basis: Vector
    inverse: Vector
    """Takes the values of the equalities to the point of least quadratic cost that has them."""
    moved: Vector
    """The moving quantities by z."""


def definite(problem: Problem, follower: Follower) -> Definite | None:
    count, owned = len(follower.columns), problem.owned(follower)
    continuous = not problem.step[follower.columns].any()
    if follower.hessian is None or not (follower.polyhedral and follower.convex and continuous) or count > LARGEST:
        return None
    if np.count_nonzero(follower.hessian.diagonal()) + (problem.lower[owned] == problem.upper[owned]).sum() < count:
        return None
    return Moves(problem, follower).under(follower.hessian.toarray())
