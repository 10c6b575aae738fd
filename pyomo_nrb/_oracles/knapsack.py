"""A binary follower with one capacity, by dynamic programming."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_nrb._presolve.discrete import Discrete
from pyomo_nrb._presolve.grids import spacings
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector

_MOST_STATES = 3_000_000  # items times their whole weight


def with_item(packed: Vector, weight: int, profit: float) -> Vector:
    """`packed[c]` is the best profit within capacity c."""
    fuller = packed.copy()
    if weight < len(packed):
        np.maximum(packed[weight:], packed[: len(packed) - weight] + profit, out=fuller[weight:])
    return fuller


def best_packing(profits: Vector, weights: Indices, capacity: int) -> Mask:
    """Items without a profit stay out."""
    items, chosen = np.flatnonzero(profits > 0).tolist(), np.zeros(len(profits), dtype=bool)
    packed, gains = np.zeros(capacity + 1), []
    for i in items:
        fuller = with_item(packed, int(weights[i]), float(profits[i]))
        gains.append(fuller > packed)
        packed = fuller
    for i, gain in zip(items[::-1], gains[::-1], strict=True):
        chosen[i] = gain[capacity]
        capacity -= int(weights[i]) * bool(chosen[i])
    return chosen


class KnapsackProgram:
    """Beside the capacity, it may have rows of one variable each."""

    def __init__(self, discrete: Discrete, row: int, unit: float) -> None:
        """`unit` is the spacing of the row's values, and is negative if its coefficients are."""
        self._step, self._row, self._unit = discrete.step, len(discrete.step) + row, unit
        self._weights = np.round(discrete.own[row] * discrete.step / unit).astype(np.intp)
        self._others = np.delete(np.arange(len(discrete.own)), row)
        self._loads = discrete.own[self._others] * discrete.step
        self.states = len(self._weights) * int(self._weights.sum())

    @classmethod
    def of(cls, discrete: Discrete) -> KnapsackProgram | None:
        n, step = len(discrete.step), discrete.step
        wide = np.flatnonzero(np.count_nonzero(discrete.own, axis=1) > 1)
        if len(wide) != 1 or not step.all() or discrete.lower[:n].any() or (discrete.upper[:n] != step).any():
            return None
        row = int(wide[0])
        sign = 1 if discrete.lower[n + row] == -math.inf else -1 if discrete.upper[n + row] == math.inf else 0
        unit = float(spacings(sparse.csr_array(discrete.own[[row]]), step)[0])
        if not (sign and unit) or (sign * discrete.own[row] < 0).any():
            return None
        program = cls(discrete, row, sign * unit)
        return program if program.states <= _MOST_STATES else None

    def solve(self, cost: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """`lower` and `upper` bound the variables, and then the rows."""
        rows, loads = len(cost) + self._others, self._loads
        low, high = lower[rows, None] - tolerances.FEASIBLE, upper[rows, None] + tolerances.FEASIBLE
        excludes_zero = (low > 0) | (high < 0)
        forced, barred = (
            (excludes_zero & (loads != 0)).any(axis=0),
            (((loads < low) | (loads > high)) & (loads != 0)).any(axis=0),
        )
        limit = upper[self._row] if self._unit > 0 else -lower[self._row]
        room = min((limit + tolerances.FEASIBLE) / abs(self._unit), self._weights.sum()) - self._weights[forced].sum()
        if room < 0 or (forced & barred).any() or excludes_zero[~loads.any(axis=1)].any():
            return None
        profits = np.where(forced | barred, 0, -cost * self._step)
        return np.asarray((forced | best_packing(profits, self._weights, int(room))) * self._step)
