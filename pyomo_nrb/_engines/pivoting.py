"""Visit every vertex of {x: matrix @ x = target, x >= 0 except where free} by simplex pivots.

The vertex graph is connected, so a walk that takes every edge is complete. Unlike cdd it can be stopped at
a limit, and it runs unchanged on floats (with a tolerance) or on Fractions (with none).
"""

from __future__ import annotations

import math
import random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._problem.arrays import Indices, Mask, Vector

Table = NDArray[Any]


class TooManyBases(Exception):
    pass


class InDoubt(Exception):
    """Floating point cannot tell whether a number is zero."""


def walk(table: Table, free: Mask, preferred: Indices, tolerance: float, limit: int, clock: Clock) -> list[Vector]:
    """The vertices of `table = [matrix | target]`, without the free entries: one per minimal face.

    `preferred` orders the other columns by how likely they are to be in a feasible basis.
    """
    start = _feasible_table(table.copy(), free, preferred, tolerance, limit, clock)
    if start is None:
        return []
    first, basis = start
    # A second, generic right-hand side breaks ties, so that a degenerate vertex has few bases.
    generator = random.Random(0)
    nudge = np.array([generator.randrange(1 << 40, 1 << 41) for _ in basis], dtype=first.dtype)
    table = first = np.column_stack([first, nudge / (1 << 40) if tolerance else nudge])
    width = table.shape[1] - 2
    key = sum(1 << column for column in basis)
    seen, pending, vertices, clear = {key}, [key], {}, True
    while pending:
        clock.remaining()
        key = pending.pop()
        wanted = [column for column in range(width) if key >> column & 1]
        if tolerance:
            try:
                table, basis = np.linalg.solve(first[:, wanted], first), wanted  # afresh, so no error builds up
            except np.linalg.LinAlgError:
                clear = False
                continue
            # Doubt does not end the walk: whether the limit is exceeded is far cheaper to learn in floats.
            clear = clear and _is_clear(table[:, :-1], tolerance) and not (table[:, -2] < -tolerance).any()
        else:
            _exchange(table, basis, wanted)
        values = table[:, -2]
        vertex = np.zeros(width)
        vertex[basis] = np.where(values > tolerance, values, 0)
        vertices[np.packbits(vertex > 0).tobytes()] = vertex
        for entering, row in _edges(table, tolerance):
            neighbour = key & ~(1 << basis[row]) | 1 << entering
            if neighbour not in seen:
                seen.add(neighbour)
                pending.append(neighbour)
        if len(seen) > limit:
            raise TooManyBases
    if not clear:
        raise InDoubt
    return list(vertices.values())


def _is_clear(numbers: Table, tolerance: float) -> bool:
    """Whether each number is plainly zero or plainly not."""
    sizes = np.abs(numbers)
    return not (tolerance and ((sizes > tolerance / 100) & (sizes < tolerance * 10)).any())


def _require_clear(numbers: Table, tolerance: float) -> None:
    if not _is_clear(numbers, tolerance):
        raise InDoubt


def _edges(table: Table, tolerance: float) -> list[tuple[int, int]]:
    """The ratio test of every column at once: (entering column, leaving row)."""
    if not len(table):
        return []
    blocking = table[:, :-2] > tolerance
    pivots = np.where(blocking, table[:, :-2], 1)
    ratios = np.where(blocking, table[:, -2:-1] / pivots, math.inf)
    least = ratios.min(axis=0)
    tied = ratios <= (least + tolerance * (1 + np.abs(least)) if tolerance else least)
    rows = np.where(tied & blocking, table[:, -1:] / pivots, math.inf).argmin(axis=0)
    columns = np.flatnonzero(blocking.any(axis=0))
    return list(zip(columns.tolist(), rows[columns].tolist(), strict=True))


def _feasible_table(
    table: Table, free: Mask, preferred: Indices, tolerance: float, limit: int, clock: Clock
) -> tuple[Table, list[int]] | None:
    """Eliminate the free columns and reach a feasible basis. None if there is none."""
    unused, pivots = np.ones(len(table), dtype=bool), {}
    for column in [*np.flatnonzero(free).tolist(), *preferred.tolist()]:
        clock.remaining()
        sizes = np.where(unused, np.abs(table[:, column]), 0)
        _require_clear(sizes, tolerance)
        if unused.any() and sizes.max() > tolerance:
            row = int(sizes.argmax())
            _pivot(table, row, column)
            unused[row] = False
            if not free[column]:
                pivots[row] = column - int(free[:column].sum())
    _require_clear(table[unused, -1], tolerance)
    if (np.abs(table[unused, -1]) > tolerance).any():
        return None
    table, basis = table[list(pivots)][:, np.append(~free, True)], list(pivots.values())
    for _ in range(limit):  # Bland's rule, which cannot cycle
        clock.remaining()
        negative = np.flatnonzero(table[:, -1] < -tolerance)
        if not len(negative):
            return table, basis
        row = min(negative.tolist(), key=basis.__getitem__)
        candidates = np.flatnonzero(table[row, :-1] < -tolerance)
        if not len(candidates):
            _require_clear(table[row], tolerance)
            return None
        basis[row] = int(candidates[0])
        _pivot(table, row, basis[row])
    raise TooManyBases


def _exchange(table: Table, basis: list[int], wanted: list[int]) -> None:
    for entering in set(wanted) - set(basis):
        row = next(r for r, column in enumerate(basis) if column not in wanted and table[r, entering])
        _pivot(table, row, entering)
        basis[row] = entering


def _pivot(table: Table, row: int, column: int) -> None:
    table[row] = table[row] / table[row, column]
    others = np.flatnonzero(table[:, column])
    others = others[others != row]
    table[others] -= np.outer(table[others, column], table[row])
