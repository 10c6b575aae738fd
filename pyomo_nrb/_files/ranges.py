"""Ranged rows that another program wrote as an equation with a slack column of its own."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection

import numpy as np
from scipy import sparse

from pyomo_nrb._files.matrix import MatrixFile

_GLPK = re.compile(r"~r_\d+")


def range_slacks(file: MatrixFile) -> dict[int, int]:
    """The row of each such column. CPLEX and Gurobi name it after the row, and GLPK after the row's number."""
    by_column, slacks = sparse.csc_array(file.matrix), {}
    for j in np.flatnonzero((np.diff(by_column.indptr) == 1) & (file.cost == 0) & ~file.integer).tolist():
        name, entry = file.columns[j], by_column.indptr[j]
        row = int(by_column.indices[entry])
        named = name.removeprefix("MPS_") == f"Rg{file.rows[row]}" or _GLPK.fullmatch(name)
        if named and abs(by_column.data[entry]) == 1 and file.row_bounds[0][row] == file.row_bounds[1][row]:
            slacks[j] = row
    return slacks


def as_ranges(file: MatrixFile, slacks: Collection[int]) -> MatrixFile:
    """Without these columns, whose bounds go into their rows'."""
    if not slacks:
        return file
    by_column, (lower, upper) = sparse.csc_array(file.matrix), (side.copy() for side in file.row_bounds)
    for j in slacks:
        entry = by_column.indptr[j]
        least, most = sorted(by_column.data[entry] * side[j] for side in file.column_bounds)
        lower[by_column.indices[entry]] -= most
        upper[by_column.indices[entry]] -= least
    kept = np.setdiff1d(np.arange(len(file.columns)), list(slacks))
    return dataclasses.replace(
        file,
        columns=[file.columns[j] for j in kept],
        matrix=sparse.csr_array(by_column[:, kept]),
        column_bounds=(file.column_bounds[0][kept], file.column_bounds[1][kept]),
        row_bounds=(lower, upper),
        integer=file.integer[kept],
        cost=file.cost[kept],
    )
