"""Units for a problem with general functions, from how much they vary: their coefficients and ranges say little.

The user's own unit stays wherever it lies between what a function does near zero and what it does over the whole
box. So a loose bound changes nothing.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._problem.arrays import Vector, entry_rows
from pyomo_nrb._problem.expression import Expression
from pyomo_nrb._problem.functions import Functions, is_beyond_duality
from pyomo_nrb._problem.problem import Problem

_SAMPLES = 15
_LEFT_ALONE = (-3, 5)  # exponents of 2
_OPEN = 1e3  # the range that stands for none
_FELT = 1 / 16  # of a function's unit


def needs_sampling(problem: Problem) -> bool:
    if not is_beyond_duality(problem) or any(follower.multipliers for follower in problem.followers):
        return False
    return Functions(problem).unsupported() is None


def sampled_exponents(problem: Problem) -> tuple[Vector, float]:
    """Per quantity and then per follower's cost; and the unit of the leader's cost."""
    functions, n, count = Functions(problem), problem.width, problem.matrix.shape[0]
    centre = np.clip(0, problem.lower[:n], problem.upper[:n])
    lower, upper = (
        np.where(np.isfinite(bound[:n]), bound[:n], centre + side * _OPEN)
        for side, bound in ((-1, problem.lower), (1, problem.upper))
    )
    shares = np.random.default_rng(0).random((2, _SAMPLES, n))

    def points(reach: Vector) -> Vector:
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        return low + shares * (high - low)

    stated = _stated_sizes(problem, upper - lower)
    near, far = points(np.maximum(stated, np.abs(centre))), points(np.full(n, math.inf))
    rows = [*map(functions.row, range(count)), *map(functions.cost, problem.followers), functions.objective()]
    moved = [range(n)] * count + [follower.columns.tolist() for follower in problem.followers] + [range(n)]
    if problem.epigraph is not None:
        moved[count - 1] = range(n - 1)
    logs = np.array([_exponent(*(_variation(f, p, own) for p in (near, far))) for f, own in zip(rows, moved)])  # noqa: B905
    exponents = np.zeros(n)
    if problem.epigraph is not None:
        exponents[-1] = logs[-1] = logs[count - 1]
    holders: list[list[int]] = [[] for _ in range(n)]
    for i, function in enumerate(rows):
        for c in function.columns():
            holders[c].append(i)
    for c in np.flatnonzero((problem.step == 0) & (lower < upper))[: -1 if problem.epigraph else None].tolist():
        slopes = [_variation(rows[i], near, [c]) / 2.0 ** logs[i] for i in holders[c]]
        span = math.log2(upper[c] - lower[c])
        if span < _LEFT_ALONE[0]:
            exponents[c] = round(span)
        elif stated[c] > 1:
            exponents[c] = round(math.log2(stated[c]))
        elif slopes and (max(slopes) < _FELT / 2 ** _LEFT_ALONE[1] or abs(centre[c]) > 2 ** (2 * _LEFT_ALONE[1])):
            reach = stated.copy()
            while reach[c] < upper[c] - lower[c] and all(
                _variation(rows[i], points(reach), [c]) < _FELT * 2.0 ** logs[i] for i in holders[c]
            ):
                reach[c] *= 2
            exponents[c] = math.log2(reach[c])
    if problem.terms is not None:
        owners = [problem.matrix[:, [c]].tocoo().row.tolist() for c in problem.terms.columns.tolist()]
        exponents[problem.terms.columns] = [logs[own[0]] if own else 0 for own in owners]
    return np.append(exponents, logs[:-1]), float(2.0 ** logs[-1])


def _stated_sizes(problem: Problem, spans: Vector) -> Vector:
    """Per column: 1, unless every linear row with a limit is met only at a large value. Such a limit is no stand-in
    for infinity, as a bound may be, since it cuts into the column's range."""
    matrix, n, rows = problem.matrix, problem.width, entry_rows(problem.matrix)
    limits = np.abs([problem.lower[n:], problem.upper[n:]])
    limits = np.where(limits > 0, limits, math.inf).min(axis=0)
    if problem.terms is not None:
        limits[rows[np.isin(matrix.indices, problem.terms.columns)]] = math.inf
    sizes = np.full(n, math.inf)
    np.minimum.at(sizes, matrix.indices, limits[rows] / np.maximum(np.abs(matrix.data), 1e-30))
    return np.where((sizes > 4 * 2.0 ** _LEFT_ALONE[1]) & (sizes <= spans), sizes / 4, 1)


def _variation(function: Expression, pairs: Vector, columns: range | list[int]) -> float:
    """The typical change as those columns move between the points of a pair."""
    moved = pairs[0].copy()
    moved[:, columns] = pairs[1][:, columns]
    changes = [abs(function.at(a) - function.at(b)) for a, b in zip(pairs[0].tolist(), moved.tolist(), strict=True)]
    return float(np.median([x for x in changes if math.isfinite(x)] or [0]))


def _exponent(near: float, far: float) -> int:
    if 0 < max(near, far) < 2.0 ** _LEFT_ALONE[0] / 4:
        return round(math.log2(4 * max(near, far)))
    return round(math.log2(min(near, far))) if min(near, far) > 2.0 ** _LEFT_ALONE[1] else 0
