"""Arrays times Pyomo components."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import quicksum

from pyomo_nrb._engines.stopping import checkpoint
from pyomo_nrb._problem.arrays import Sparse, Vector


def combine(coefficients: Vector, terms: Sequence[Any]) -> Any:
    return quicksum(float(coefficients[j]) * terms[j] for j in np.flatnonzero(coefficients).tolist())


def row_sums(matrix: Sparse, terms: Sequence[Any]) -> Iterator[Any]:
    """`matrix @ terms`, a row at a time."""
    data, indices, starts = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()
    for row in range(matrix.shape[0]):
        checkpoint()
        yield quicksum(data[k] * terms[indices[k]] for k in range(starts[row], starts[row + 1]) if data[k])
