"""The point under check: how far each quantity is from its bounds, and what passes as rounding error."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.units import opened
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.expression import Expression
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._problem.terms import Terms
from pyomo_nrb._verification.derivatives import jacobian, slopes_of
from pyomo_nrb._verification.sizes import ROUNDING, TIGHT, UNMOVED, Sizes, row_maxima


class Site:
    """Integers are rounded before anything else is measured, so that 1e-9 opens no big-M row."""

    def __init__(self, problem: Problem, point: Vector, tolerance: float, clock: Clock) -> None:
        self.problem, self.tolerance, self.clock = problem, tolerance, clock
        matrix, terms, n = problem.matrix, problem.terms, problem.width
        self.fractional = (problem.step > 0) & (np.abs(point - np.round(point)) > tolerance)
        self.point = rounded = np.where((problem.step > 0) & ~self.fractional, np.round(point), point)
        self.lower, self.upper = opened(problem.lower), opened(problem.upper)
        if terms is not None:
            self.lower[terms.columns], self.upper[terms.columns] = -math.inf, math.inf
            if (rounded != point).any():
                rounded[terms.columns] += np.nan_to_num(terms.values(rounded) - terms.values(point))
        self.sizes = sizes = Sizes(problem, rounded, self.lower, self.upper)
        counted, self.magnitudes = sizes.columns * sizes.shares, np.abs(rounded)
        if terms is not None:
            self._size_terms(terms, counted)

        slopes, quantities = np.abs(matrix.data), problem.quantities(rounded)
        self.floors = np.minimum(1, row_maxima(matrix, slopes * sizes.floors[matrix.indices]))
        self.floors[self.floors == 0] = 1
        """Per row: its size near zero."""
        largest = row_maxima(matrix, slopes * counted[matrix.indices])
        self._sizes = np.concatenate([np.maximum(sizes.floors, counted), np.maximum(self.floors, largest)])
        summed = np.bincount(entry_rows(matrix), slopes * self.magnitudes[matrix.indices], matrix.shape[0])
        self.rounding = ROUNDING * np.concatenate([self.magnitudes, summed])
        """Per quantity."""
        self.down, self.up = self.lower - quantities, self.upper - quantities
        self.excess = np.maximum(self.down, -self.up)
        self.allowed = tolerance * self._sizes + self.rounding
        self.violated = self.excess > self.allowed
        if problem.epigraph is not None:
            self.violated[-1] = False  # not the user's constraint; its worst case tells the worst objective
        self.owner = np.full(n + matrix.shape[0], -1)
        self._place = np.zeros(len(self.owner), dtype=np.intp)
        for j, follower in enumerate(problem.followers):
            for part in (follower.columns, n + follower.rows):
                self.owner[part], self._place[part] = j, np.arange(len(part))

    def _size_terms(self, terms: Terms, counted: Vector) -> None:
        """A term is as uncertain as the columns in it make it, whatever its own value is."""
        sizes, slopes = self.sizes, self.jacobian
        steep, quadratic = np.abs(slopes.data), terms.columns[terms.quadratic]
        products = sizes.floors[terms.first] * sizes.floors[terms.second]
        floors = np.maximum(
            row_maxima(terms.weights, np.abs(terms.weights.data) * products[terms.weights.indices]),
            row_maxima(slopes, steep * sizes.floors[slopes.indices]),
        )
        sizes.floors[quadratic] = np.minimum(1, floors[terms.quadratic])
        for target in (counted, sizes.columns):
            target[quadratic] = row_maxima(slopes, steep * target[slopes.indices])[terms.quadratic]
        summed = np.bincount(entry_rows(slopes), steep * self.magnitudes[slopes.indices], len(terms.columns))
        self.magnitudes[terms.columns] += summed
        for k, expression in terms.general.items():
            found = {} if expression is None else slopes_of(expression, self.point)
            inside, steep = np.fromiter(found, np.intp), np.abs(np.fromiter(found.values(), float))
            if expression is not None and len(inside) and np.isfinite(steep).all():
                column = terms.columns[k]
                # A root is steep near zero, but its error is not large there.
                cap = max(1.0, *(abs(part.at(self.point.tolist())) for part in _summands(expression)))
                for target in (counted, sizes.columns):
                    target[column] = min(cap, (steep * target[inside]).max())
                sizes.floors[column] = min(1, max(abs(self.point[column]), (steep * sizes.floors[inside]).max())) or 1

    @cached_property
    def jacobian(self) -> Sparse:
        assert self.problem.terms is not None
        return jacobian(self.problem.terms, self.point)

    def is_feasible(self, follower: Follower) -> bool:
        return not self.violated[self.problem.owned(follower)].any() and not self.fractional[follower.columns].any()

    def room(self, follower: Follower) -> tuple[Vector, Vector]:
        """How far its columns, then its rows, may fall and rise. A response that passes as feasible is made so."""
        owned = self.problem.owned(follower)
        if self.is_feasible(follower):
            return self._repaired[0][owned], self._repaired[1][owned]
        return self.down[owned], self.up[owned]

    def tight(self, follower: Follower) -> Vector:
        """Per column, then per row: a room below this is too small to tell the quantity's scale."""
        return TIGHT * self._sizes[self.problem.owned(follower)]

    @cached_property
    def _repaired(self) -> tuple[Vector, Vector]:
        noise = np.where(self.lower == self.upper, math.inf, tolerances.LP * self._sizes / 10 + self.rounding)
        return np.where(self.down < -noise, self.down, 0), np.where(self.up > noise, self.up, 0)

    def entries(self, j: int) -> tuple[Indices, Indices, Vector]:
        """The paper's B for a polyhedral follower, by row: rows, columns and coefficients."""
        starts, rows, columns, values = self._entries
        span = slice(starts[j], starts[j + 1])
        return rows[span], columns[span], values[span]

    @cached_property
    def _entries(self) -> tuple[Indices, Indices, Indices, Vector]:
        matrix, rows = self.problem.matrix, self.problem.width + entry_rows(self.problem.matrix)
        owners = self.owner[rows]
        own = np.flatnonzero((owners >= 0) & (owners == self.owner[matrix.indices]) & (matrix.data != 0))
        own = own[np.lexsort((self._place[rows[own]], owners[own]))]
        starts = np.searchsorted(owners[own], np.arange(len(self.problem.followers) + 1))
        return starts, self._place[rows[own]], self._place[matrix.indices[own]], matrix.data[own]

    def gradient(self, follower: Follower) -> tuple[Vector, Vector, float]:
        """Of a polyhedral follower's cost; the size of the error that the leader's values may put in each entry;
        and the cost's size near zero."""
        gradient, spread, sizes = follower.gradient(self.point), np.zeros(len(follower.cost)), self.sizes
        parts, typical = np.abs(follower.cost), np.abs(follower.cost)
        for matrix, columns in ((follower.prices, slice(None)), (follower.hessian, follower.columns)):
            if matrix is not None:
                steep = abs(matrix)
                parts = parts + steep @ self.magnitudes[columns]
                typical = typical + steep @ sizes.floors[columns]
                if matrix is follower.prices:
                    spread = steep @ sizes.columns
        gradient = np.where(np.abs(gradient) > ROUNDING * parts + tolerances.NOISE * spread, gradient, 0)
        typical = np.maximum(np.abs(gradient), typical if follower.hessian is None else np.minimum(typical, 1))
        return gradient, spread, min(1.0, float((typical * sizes.floors[follower.columns]).max())) or 1.0

    def cost_size(self, follower: Follower, gradient: Vector, spread: Vector, move: Vector) -> float:
        """What the gain of a move is relative to."""
        columns, sizes = follower.columns, self.sizes
        moved = np.abs(move) > tolerances.FEASIBLE * np.maximum(sizes.columns[columns], sizes.floors[columns])
        terms = np.abs(gradient) * sizes.columns[columns] * np.where(moved, 1, UNMOVED)
        rounding = np.abs(gradient) @ (self.rounding[columns] + ROUNDING * np.abs(move))
        return float(np.maximum(terms, spread * np.abs(move)).max() + rounding / self.tolerance)


def _summands(expression: Expression) -> tuple[Expression, ...]:
    return expression.arguments if expression.operator == "+" else (expression,)
