"""Geometric scaling of a sparse matrix."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._problem.arrays import Indices, Vector

_SWEEPS = 50


def balance(rows: Indices, columns: Indices, logs: Vector, m: int, n: int) -> Vector:
    """The exponents of the units, columns first, that give each row and column a geometric mean of 1."""
    per_row = np.maximum(np.bincount(rows, minlength=m), 1)
    per_column = np.maximum(np.bincount(columns, minlength=n), 1)
    column = np.zeros(n)
    for _ in range(_SWEEPS):
        row = np.bincount(rows, logs + column[columns], m) / per_row
        column, previous = np.bincount(columns, row[rows] - logs, n) / per_column, column
        if np.abs(column - previous).max(initial=0) < 0.02:
            break
    return np.concatenate([column, row])
