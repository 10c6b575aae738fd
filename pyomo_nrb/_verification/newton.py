"""Where a curved follower's minimum really is.

A cost is flat near its minimum: (y - x)**4 is within 1e-12 of it while y is off by 1e-3, and no solver that stops at
a gap can tell. Newton's method on the slopes can. Its steps are the shortest, so it moves along no tie.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import Expression, column, number
from pyomo_nrb._verification.derivatives import slopes_of
from pyomo_nrb._verification.site import Site

_LARGEST = 250  # columns; the algebra is dense
_STEPS = 60
_ENDLESS = 2.0**20
_CONVERGED = 1e-8
_RANK = 1e-13
_IMAGINARY = 1e-40


def true_move(site: Site, j: int) -> Vector | None:
    """From a feasible response to the minimum beside it. None if there is no such move: the point is the minimum for
    leader's values within the tolerance, or the functions are not smooth there."""
    follower, terms = site.problem.followers[j], site.problem.terms
    if terms is None or not terms.can_evaluate or len(follower.columns) > _LARGEST:
        return None
    with np.errstate(all="ignore"):
        try:
            return _Newton(site, j).run()
        except FloatingPointError:
            return None


class _Newton:
    """Function 0 is the cost; then come the follower's columns and rows. Moves are in units of the columns' sizes."""

    def __init__(self, site: Site, j: int) -> None:
        problem, follower = site.problem, site.problem.followers[j]
        assert problem.terms is not None
        self._site, self._columns, n = site, follower.columns, len(follower.columns)
        self._units = np.maximum(site.sizes.columns, site.sizes.floors)[follower.columns]
        rows, columns, values = site.entries(j)
        self._linear = np.vstack([follower.cost, np.eye(n), np.zeros((len(follower.rows), n))])
        self._linear[1 + n + rows, columns] = values
        down, up = site.room(follower)
        self._down, self._up = np.append(-math.inf, down), np.append(math.inf, up)
        self._near = np.append(0.0, site.allowed[problem.owned(follower)])
        part = problem.matrix[follower.rows][:, problem.terms.columns].tocoo()
        held = list(zip((1 + n + part.row).tolist(), part.col.tolist(), part.data.tolist(), strict=True))
        if follower.term is not None:
            held.append((0, follower.term - int(problem.terms.columns[0]), follower.term_weight))
        self._terms = [(i, weight, _expression(site, k)) for i, k, weight in held]
        self._starts = [expression.at(site.point.tolist()) for _, _, expression in self._terms]
        self._inside = [sorted(expression.columns()) for _, _, expression in self._terms]
        self._places = dict(zip(follower.columns.tolist(), range(n), strict=True))

    def run(self) -> Vector | None:
        move = np.zeros(len(self._units))
        sides = np.where(self._up <= self._near, 1.0, np.where(self._down >= -self._near, -1.0, 0.0))
        first: tuple[Vector, Vector] | None = None
        for _ in range(_STEPS):
            values, slopes, curvatures = self._at(move)
            active = np.flatnonzero(sides)
            lengths = np.maximum(np.linalg.norm(slopes[active], axis=1), 1e-300)
            normals = slopes[active] / lengths[:, None]
            multipliers = np.linalg.lstsq(normals.T, -slopes[0], rcond=1e-10)[0]
            weights = np.zeros(len(values))
            weights[0], weights[active] = 1, multipliers / lengths
            hessian = sum((weights[i] * own for i, own, _ in curvatures), np.zeros((len(move), len(move))))
            doubt = sum((abs(weights[i]) * spread for i, _, spread in curvatures), np.zeros(len(move)))
            first = first or (slopes[0], doubt)
            wanted = (np.where(sides > 0, self._up, self._down) - values)[active] / lengths
            step = _step(hessian, slopes[0], normals, wanted)
            if np.abs(step).max() > _CONVERGED:
                move = move + self._length(move, step, values, slopes, sides) * step
                continue
            signed = np.where(self._down[active] == self._up[active], 0, sides[active] * multipliers)
            if signed.min(initial=0) < -_RANK * np.abs(slopes[0]).max():
                sides[active[signed.argmin()]] = 0
                continue
            residual, size = slopes[0] + normals.T @ multipliers, np.abs(slopes[0]).max() + (doubt + first[1]).max()
            feasible = ((values <= self._up + self._near) & (values >= self._down - self._near)).all()
            if not feasible or np.abs(residual).max() > self._site.tolerance * size:
                return None
            # A gain that an error within the tolerance could explain is none.
            noise = self._site.tolerance * first[1] + _RANK * np.abs(first[0])
            better = values[0] <= _RANK * (sum(map(abs, self._starts)) + np.abs(first[0]) @ np.abs(move))
            return move * self._units if better and -first[0] @ move > noise @ np.abs(move) else None
        return None

    def _length(self, move: Vector, step: Vector, values: Vector, slopes: Vector, sides: Vector) -> float:
        """Up to the first limit, which joins `sides`. In a flat valley Newton's step is far too short."""
        rates = slopes @ step
        room = np.where(rates > 0, self._up - values, self._down - values)
        reach = np.where((sides == 0) & (rates != 0), np.maximum(room / rates, 0), math.inf)
        length = 1.0
        while all(i == 0 for i, _, _ in self._terms) and length < min(reach.min(), _ENDLESS):
            if not self._slope_along(move + min(2 * length, reach.min()) * step, step) <= 0:
                break
            length *= 2
        if length < reach.min():
            return 1.0 if length >= _ENDLESS else length
        sides[reach.argmin()] = np.sign(rates[reach.argmin()])
        return float(reach.min())

    def _slope_along(self, move: Vector, step: Vector) -> float:
        """Of the cost; NaN where it is level, so that no step goes on past the start of a tie."""
        point, slopes = self._point(move), self._linear[0].copy()
        for _, weight, expression in self._terms:
            for c, slope in slopes_of(expression, point).items():
                if c in self._places:
                    slopes[self._places[c]] += weight * slope
        return float(slopes @ (step * self._units)) or math.nan

    def _point(self, move: Vector) -> Vector:
        point = self._site.point.copy()
        point[self._columns] += move * self._units
        return point

    def _at(self, move: Vector) -> tuple[Vector, Vector, list[tuple[int, Vector, Vector]]]:
        """Each function's change and slopes. Per term: its function, its Hessian, and how much its slopes owe to the
        sizes of the columns."""
        point, slopes, curvatures, n = self._point(move), self._linear.copy(), [], len(move)
        values, numbers = self._linear @ (move * self._units), point.tolist()
        for (i, weight, expression), start, inside in zip(self._terms, self._starts, self._inside, strict=True):
            values[i] += weight * (expression.at(numbers) - start)
            probes = point[inside, None] + 1j * _IMAGINARY * np.eye(len(inside))
            second = np.zeros((n, len(inside)))
            for c, slope in slopes_of(expression, dict(zip(inside, probes, strict=True))).items():
                if c in self._places:
                    slopes[i, self._places[c]] += weight * np.real(slope).mean() if np.ndim(slope) else weight * slope
                    second[self._places[c]] = weight * np.imag(slope) / _IMAGINARY
            own, hessian = [k for k, c in enumerate(inside) if c in self._places], np.zeros((n, n))
            hessian[:, [self._places[inside[k]] for k in own]] = second[:, own]
            spread = np.abs(second) @ self._site.sizes.columns[inside]
            curvatures.append((i, hessian * np.outer(self._units, self._units), spread * self._units))
        if not np.isfinite(values.sum() + slopes.sum() + sum(spread.sum() for _, _, spread in curvatures)):
            raise FloatingPointError
        return values, slopes * self._units, curvatures


def _step(hessian: Vector, gradient: Vector, normals: Vector, wanted: Vector) -> Vector:
    """The shortest step that changes the active rows as wanted, and ends the gradient wherever there is curvature."""
    restoring = np.linalg.lstsq(normals, wanted, rcond=1e-10)[0]
    basis = linalg.null_space(normals, 1e-10) if len(normals) else np.eye(len(gradient))
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    curved = values > _RANK * np.abs(hessian).max()
    directions = basis @ vectors[:, curved]
    pulls = directions.T @ (gradient + hessian @ restoring)
    pulls[np.abs(pulls) <= _RANK * np.abs(directions).T @ np.abs(gradient)] = 0
    return np.asarray(restoring - directions @ (pulls / values[curved]))


def _expression(site: Site, k: int) -> Expression:
    """Term k. A quadratic one is written about the point, where large values do not cancel."""
    terms, slopes = site.problem.terms, site.jacobian
    assert terms is not None
    if general := terms.general.get(k):
        return general

    def change(c: int) -> Expression:
        return column(c).affine(1, -float(site.point[c]))

    span = slice(*slopes.indptr[k : k + 2])
    parts = [
        change(c).affine(x) for c, x in zip(slopes.indices[span].tolist(), slopes.data[span].tolist(), strict=True)
    ]
    span = slice(*terms.weights.indptr[k : k + 2])
    for pair, x in zip(terms.weights.indices[span].tolist(), terms.weights.data[span].tolist(), strict=True):
        parts.append(Expression("*", (change(int(terms.first[pair])), change(int(terms.second[pair])))).affine(x))
    return Expression("+", (number(0), *parts))
