"""What a model file holds, and a draft of it for the readers to fill in.

The readers are our own because HiGHS's give no line numbers, and go on in silence past faults that change the
model: an entry without its number, a misspelt OBJSENSE or bound, a constant on the left of an LP row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from pyomo_nrb._files.text import Text, quoted
from pyomo_nrb._problem.arrays import Mask, Sparse, Vector

NOT_LINEAR = "Only linear instances, with continuous and integer variables, are read."


@dataclass(frozen=True, eq=False)
class MatrixFile:
    """Both levels' columns and rows, and the leader's objective."""

    path: Path
    columns: list[str]
    rows: list[str]
    matrix: Sparse
    column_bounds: tuple[Vector, Vector]
    row_bounds: tuple[Vector, Vector]
    integer: Mask
    cost: Vector
    offset: float
    maximise: bool
    free_rows: dict[str, int] = field(default_factory=dict)
    """The N rows other than the objective, which are dropped, each with the number of rows before it."""


class Draft:
    """Columns and rows are numbered in the order in which the file first names them."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.free_rows: dict[str, int] = {}
        self.entries: tuple[list[float], list[int], list[int]] = ([], [], [])
        self.cost: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self.row_bounds: dict[int, tuple[float, float]] = {}
        self.offset, self.maximise = 0.0, False

    def add_entry(self, row: int, column: int, value: float) -> None:
        if value:
            values, rows, columns = self.entries
            values.append(value)
            rows.append(row)
            columns.append(column)

    def require_attainable(self, line: int, name: str, lower: float, upper: float) -> None:
        if lower == math.inf or upper == -math.inf:
            raise self.text.error(line, f"{quoted(name)} would have to be infinite. Correct the number or its sign.")

    def finished(self) -> MatrixFile:
        width, height = len(self.columns), len(self.rows)
        if not width:
            raise self.text.error(self.text.last_line, "the file has no variables. Is it complete?")

        def dense(values: dict[int, float], default: float) -> Vector:
            return np.array([values.get(j, default) for j in range(width)], dtype=float)

        values, rows, columns = self.entries
        lower, upper = np.array([self.row_bounds[i] for i in range(height)], dtype=float).reshape(-1, 2).T
        return MatrixFile(
            path=self.text.path,
            columns=list(self.columns),
            rows=list(self.rows),
            matrix=sparse.csr_array((values, (rows, columns)), shape=(height, width), dtype=float),
            column_bounds=(dense(self.lower, 0.0), dense(self.upper, math.inf)),
            row_bounds=(lower, upper),
            integer=np.array([j in self.integer for j in range(width)]),
            cost=dense(self.cost, 0.0),
            offset=self.offset,
            maximise=self.maximise,
            free_rows=self.free_rows,
        )
