"""Quadratic followers whose cost curves along every move that their equalities allow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Follower, Problem

_LARGEST = 400  # variables; dense algebra is used
_FLAT, _RANK = 1e-8, 1e-11


@dataclass(frozen=True, eq=False)
class Definite:
    """The moves that keep the equalities are `basis @ z`, and their quadratic cost is `z @ z / 2`.

    So no move that costs at most delta raises `h @ y` by more than `sqrt(2 * delta) * |h @ basis|`.
    """

    quantities: Indices
    """The follower's that have a bound."""
    own: Vector
    """Those quantities by its columns."""
    equality: Mask
    hessian: Vector
    basis: Vector
    inverse: Vector
    """Takes the values of the equalities to the point of least quadratic cost that has them."""
    moved: Vector
    """`own @ basis`, without rounding error in the rows that no move changes."""


def definite(problem: Problem, follower: Follower) -> Definite | None:
    count = len(follower.columns)
    continuous = not problem.step[follower.columns].any()
    if follower.hessian is None or not (follower.polyhedral and follower.convex and continuous) or count > _LARGEST:
        return None
    owned = problem.owned(follower)
    lower, upper = problem.lower[owned], problem.upper[owned]
    bounded = np.isfinite(lower) | np.isfinite(upper)
    equality, hessian = (lower == upper)[bounded], follower.hessian.toarray()
    if np.count_nonzero(hessian.diagonal()) + equality.sum() < count:
        return None
    own = np.vstack([np.eye(count), problem.matrix[follower.rows][:, follower.columns].toarray()])[bounded]
    free = linalg.null_space(own[equality], _RANK) if equality.any() else np.eye(count)
    values, vectors = np.linalg.eigh(free.T @ hessian @ free)
    if values.min(initial=np.inf) <= _FLAT * np.abs(hessian).max():
        return None
    basis = free @ vectors / np.sqrt(values)
    inverse = np.linalg.pinv(own[equality], _RANK)
    inverse -= basis @ (basis.T @ hessian @ inverse)
    still = np.linalg.norm(own @ free, axis=1) <= 10 * _RANK * np.linalg.norm(own, axis=1)
    moved = np.where((still | equality)[:, None], 0, own @ basis)
    return Definite(owned[bounded], own, equality, hessian, basis, inverse, moved)
