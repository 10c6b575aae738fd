"""Units for a reformulation that another solver reads, whose tolerances are absolute."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Sparse, Vector

_LEFT_ALONE = (-1, 4)  # exponents of 2


def typical_size(coefficients: Sequence[float]) -> float:
    """The power of 2 nearest to their median size, which neither a penalty nor a loose bound moves far."""
    largest = max(map(abs, coefficients), default=0.0)
    sizes = sorted(size for size in map(abs, coefficients) if size > 1e-9 * largest)
    exponent = round(math.log2(sizes[(len(sizes) - 1) // 2])) if sizes else 0
    return 1.0 if _LEFT_ALONE[0] <= exponent <= _LEFT_ALONE[1] else 2.0**exponent


def typical_sizes(matrix: Sparse) -> Vector:
    """Of each row."""
    data, starts = matrix.data.tolist(), matrix.indptr.tolist()
    return np.array([typical_size(data[starts[i] : starts[i + 1]]) for i in range(matrix.shape[0])])


def divided(matrix: Sparse, sizes: Vector) -> Sparse:
    """Each row by its size."""
    data = matrix.data / np.repeat(sizes, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
