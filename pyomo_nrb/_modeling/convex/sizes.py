"""The ranges of a follower's variables, and the sizes of its coefficients."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_nrb._formulations.typical import typical_size
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.function import Function
from pyomo_nrb._problem.problem import Follower, Problem


def magnitudes(function: Function, box: Box) -> list[float]:
    """Of its coefficients. One that depends on the leader counts at its largest, or as 1 if that is unbounded."""

    def size(coefficient: Any) -> float:
        largest = max(map(abs, box.range(coefficient)))
        return largest if largest < math.inf else 1.0

    def steepness(affine: Function) -> float:
        return max(map(size, affine.linear.values()), default=0.0)

    sizes = [size(coefficient) for coefficient in (*function.linear.values(), *(w for w, _ in function.atoms))]
    sizes += [size(weight) * steepness(a) * steepness(b) for weight, a, b in function.products]
    return [x for x in sizes if x > 1e-9 * max(sizes)]


def unit_of(function: Function, box: Box) -> float:
    return typical_size(magnitudes(function, box))


def implied_ranges(problem: Problem, follower: Follower, sources: list[Any]) -> dict[int, tuple[float, float]]:
    """Bounds, tightened by the leader's rows of one variable, and then by the follower's rows with one of its own.
    A leader's row does not restrict the follower's choice."""
    matrix, n = problem.matrix, problem.width
    lower, upper, own = problem.lower[:n].copy(), problem.upper[:n].copy(), np.isin(np.arange(n), follower.columns)
    singles = [
        row for row in np.flatnonzero(np.diff(matrix.indptr) == 1) if not own[matrix.indices[matrix.indptr[row]]]
    ]
    changed = set()
    for row in (*singles, *follower.rows):
        span = slice(*matrix.indptr[row : row + 2])
        columns, slopes = (part[span][matrix.data[span] != 0] for part in (matrix.indices, matrix.data))
        chosen = own[columns] | (len(columns) == 1)
        if chosen.sum() == 1:
            column, rest = int(columns[chosen][0]), columns[~chosen]
            least, most = np.sort(slopes[~chosen] * np.array([lower[rest], upper[rest]]), axis=0).sum(axis=1)
            low, high = np.sort(
                np.array([problem.lower[n + row] - most, problem.upper[n + row] - least]) / slopes[chosen]
            )
            if max(lower[column], low) <= min(upper[column], high):
                lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
                changed.add(column)
    return {id(sources[column]): (float(lower[column]), float(upper[column])) for column in changed}
