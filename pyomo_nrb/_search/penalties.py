"""The least that an LP's value rises when a constraint is added, from its optimal basis alone.

The feasible set lies in the cone whose edges move one nonbasic quantity each. So a function cannot rise more
cheaply than along the best of those edges.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Sparse, Vector

_DISTRUST = 1e-6  # the share that is taken off a penalty for rounding error


class EdgeCone:
    def __init__(self, rows: Vector | Sparse, basic: Mask, cost: Vector, down: Vector, up: Vector) -> None:
        """`rows` are the nonbasic ones. `down` and `up` are the room of each column, then of each of those."""
        self._rows, self._basic = rows, basic
        self._weights: Vector | None = None
        movable = down + up > 0
        movable[: len(basic)] &= ~basic
        signs = np.where(up < down, -1.0, 1.0) * movable
        self._free = np.flatnonzero(movable & (np.minimum(down, up) > tolerances.FEASIBLE))
        try:
            self._divide = _divider(rows[:, basic])
        except (np.linalg.LinAlgError, RuntimeError, ValueError):  # singular
            return
        reduced = self._slopes(cost[None, :])[0]
        prices = signs * reduced
        # A basis that does not come out optimal here too is too ill-conditioned to trust.
        residual = np.abs(reduced[: len(basic)][basic]).max(initial=0)
        if prices.min(initial=0) > -tolerances.FEASIBLE and residual < tolerances.LP:
            self._weights = signs / np.maximum(prices, tolerances.NOISE)

    def penalties(self, normals: Vector, rises: Vector) -> Vector:
        """Per row of `normals`: a lower bound on the cost of raising `normal @ w` by that much. It is finite, so
        that only an LP can call a node infeasible."""
        if self._weights is None:
            return np.zeros(len(rises))
        slopes = self._slopes(normals)
        rates = (slopes * self._weights).max(axis=1, initial=tolerances.LP)
        if len(self._free):
            rates = np.maximum(rates, np.abs(slopes[:, self._free]).max(axis=1) / tolerances.NOISE)
        return np.maximum((1 - _DISTRUST) * rises - tolerances.FEASIBLE, 0) / rates

    def speeds(self, normals: Vector) -> Vector | None:
        """How fast each of `-normals @ w`, and then of `normals @ w`, can rise with the cost."""
        if self._weights is None:
            return None
        moving = np.flatnonzero(self._weights)
        columns, rows = moving[moving < len(self._basic)], moving[moving >= len(self._basic)] - len(self._basic)
        on_rows = self._divide(normals[:, self._basic])
        slopes = np.concatenate([normals[:, columns] - on_rows @ self._rows[:, columns], on_rows[:, rows]], axis=1)
        rates, free = slopes * self._weights[moving], np.searchsorted(moving, self._free)
        least = np.abs(slopes[:, free]).max(axis=1, initial=0) / tolerances.NOISE + tolerances.LP
        return np.maximum(np.append(-rates.min(axis=1, initial=0), rates.max(axis=1, initial=0)), np.tile(least, 2))

    def _slopes(self, normals: Vector) -> Vector:
        on_rows = self._divide(normals[:, self._basic])
        return np.concatenate([normals - on_rows @ self._rows, on_rows], axis=1)


def _divider(kernel: Vector | Sparse) -> Callable[[Vector], Vector]:
    """Multiplies by the inverse from the right."""
    if isinstance(kernel, np.ndarray) or not kernel.shape[0]:
        inverse = np.linalg.inv(kernel if isinstance(kernel, np.ndarray) else kernel.toarray())
        return lambda normals: normals @ inverse
    factors = splu(sparse.csc_matrix(kernel.T))
    return lambda normals: factors.solve(normals.T).T
