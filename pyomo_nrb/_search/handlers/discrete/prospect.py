"""Choose how to split a node, by the subtrees that one dual simplex step predicts for the children."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_nrb._presolve.grids import floored
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.handlers.discrete.sides import Sides
from pyomo_nrb._search.handlers.discrete.tables import Table
from pyomo_nrb._search.nodes import Children, Node, children
from pyomo_nrb._search.outlook import Outlook

_STEEPNESS = 10  # a subtree grows as this power of its gap
_LEAST_SIZE = 1e-2
_BIAS = 2  # against a split on a column, which seldom brings the followers nearer to their optima
_NOTHING = np.empty(0, dtype=np.intp)
_DISTRUST = 1e-6


class Split(NamedTuple):
    """A clause: a child per literal, one for `cut`, and one in which all of `escapes` hold."""

    size: float
    sides: Indices
    limits: Vector
    guards: Indices = _NOTHING
    escapes: Vector = np.empty(0)
    cut: Cut | None = None


class Prospect:
    def __init__(self, outlook: Outlook, sides: Sides, box: Vector, implied: Vector, cutoff: float) -> None:
        self.node, self._sides = outlook.node, sides
        self.at = at = np.concatenate([-outlook.quantities, outlook.quantities])
        self._gap = gap = cutoff - self.node.bound
        self._scale = min(gap, max(1.0, abs(self.node.bound)))
        speeds = outlook.speeds()
        self.is_informed = speeds is not None
        self._prices = np.zeros(len(at)) if speeds is None else (1 - _DISTRUST) / speeds[sides.opposite]
        """Per side: the least cost of lowering it by 1."""
        if speeds is not None and gap < math.inf:
            reach = at + tolerances.FACET + (1 + _DISTRUST) * gap * speeds
            reach = floored(np.where(reach < tolerances.LOOSE, reach, math.inf), sides.grid)
            box, implied = np.where(sides.grid > 0, np.minimum(box, reach), box), np.minimum(implied, reach)
        self.box = box
        self._floor = -implied[sides.opposite] - tolerances.FEASIBLE

    def of_clauses(self, table: Table, broken: Indices) -> Split:
        limits, escapes = table.limits[:, broken], table.escapes[:, broken]
        sizes = self._sizes(self._penalties(table.sides, limits)).sum(axis=0)
        if len(table.guards):
            sizes += self._sizes(self._penalties(table.guards, escapes).max(axis=0))
        best = sizes.argmin()
        return Split(sizes[best], table.sides, limits[:, best].copy(), table.guards, escapes[:, best].copy())

    def of_columns(self, columns: Indices) -> Split:
        """Of fractional ones."""
        sides = np.stack([columns, self._sides.count + columns])
        step = self._sides.grid[columns]
        limits = np.floor(self.at[sides] / step) * step
        penalties = self._penalties(sides.ravel(), limits.reshape(-1, 1)).reshape(2, -1)
        sizes = self._sizes(penalties).sum(axis=0) - 1e-3 * (self.at[sides] - limits).min(axis=0) / step
        best = sizes.argmin()
        return Split(_BIAS * sizes[best], sides[:, best], limits[:, best])

    def children(self, split: Split) -> Children:
        """They are disjoint, and the likeliest to matter is the most constrained."""
        penalties = self._penalties(split.sides, split.limits[:, None])[:, 0]
        order = np.argsort(penalties, kind="stable")
        order = order[split.limits[order] > -math.inf]
        sides, limits = split.sides[order], split.limits[order]
        opposite, reverses = self._sides.opposite[sides], -limits - self._sides.grid[sides]
        rises = penalties[order][penalties[order] < math.inf].tolist()
        live, node, box, cut = len(rises), self.node, self.box, split.cut
        rises += [0.0] * (cut is not None)
        if len(split.guards):
            rises.append(float(self._penalties(split.guards, split.escapes[:, None]).max()))

        def make(i: int) -> Node:
            child, first = node.child(), i + 1 if i < live else 0
            child.box = limited = box.copy()
            np.minimum.at(limited, opposite[first:], reverses[first:])
            if i < live:
                limited[sides[i]] = min(limited[sides[i]], limits[i])
            elif i == live and cut is not None:
                child.cuts += (cut,)
            else:
                np.minimum.at(limited, split.guards, split.escapes)
                child.cuts += () if cut is None else (Cut(cut.columns, -cut.values, -cut.limit),)
            return child

        return children(node, np.array(rises), make)

    def _penalties(self, sides: Indices, limits: Vector) -> Vector:
        """Infinite for a literal that no better solution satisfies."""
        falls = np.clip(self.at[sides][:, None] - tolerances.FEASIBLE - limits, 0, tolerances.LOOSE)
        return np.where(limits >= self._floor[sides][:, None], falls * self._prices[sides][:, None], math.inf)

    def _sizes(self, penalties: Vector) -> Vector:
        left = np.maximum(1 - penalties / self._scale, 0)
        return np.where(penalties < math.inf, left**_STEEPNESS + _LEAST_SIZE, 0)


def smallest(splits: Sequence[Split]) -> Split:
    return min(splits, key=lambda split: split.size)
