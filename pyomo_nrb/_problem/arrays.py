"""The array types."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no annotations


def entry_rows(matrix: Sparse) -> Indices:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def stacked(parts: Sequence[Sparse | Vector], at: int | None = None) -> Sparse:
    """The rows of CSR or dense matrices, in turn; or with the last part's before row `at` of the others.

    On small matrices SciPy's own stacking and slicing take longer than a solver does.
    """
    pieces = []
    for part in parts:
        if isinstance(part, np.ndarray):
            rows, columns = np.nonzero(part)
            pieces.append((part[rows, columns], columns, np.bincount(rows, minlength=len(part))))
        else:
            part = part.tocsr()
            pieces.append((part.data, part.indices, part.indptr[1:] - part.indptr[:-1]))
    if at is not None:
        data, columns, counts = map(np.concatenate, zip(*pieces[:-1], strict=True))
        split = counts[:at].sum()
        pieces = [
            (data[:split], columns[:split], counts[:at]),
            pieces[-1],
            (data[split:], columns[split:], counts[at:]),
        ]
    data, columns, counts = map(np.concatenate, zip(*pieces, strict=True))
    starts = np.zeros(len(counts) + 1, dtype=np.int32)
    starts[1:] = counts.cumsum()
    return sparse.csr_array((data, columns.astype(np.int32), starts), (len(counts), parts[0].shape[1]))
