"""Tighten integer columns by the rows' least activities, quickly enough to do so at every node.

A *box* has a limit per side: minus the quantities' lower bounds, then their upper bounds.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector, entry_rows

_FAR = 1e30  # stands for infinity in sums
_SAFE = 1e-7


class Propagator:
    def __init__(self, matrix: Sparse, step: Vector, count: int) -> None:
        """A box has `count` quantities: the columns, then these rows, then any others."""
        (m, n), rows, columns, up = matrix.shape, entry_rows(matrix), matrix.indices, matrix.data > 0
        self._columns = np.append(np.arange(n), count + np.arange(n))
        self._rows = np.append(n + np.arange(m), count + n + np.arange(m))
        self._other_rows = np.roll(self._rows, m)
        # Minus the least value on each side of a row, from the limits on the columns' sides.
        where = np.append(rows, m + rows), np.append(columns + n * up, columns + n * ~up)
        self._reach = sparse.csr_array((np.tile(np.abs(matrix.data), 2), where), (2 * m, 2 * n))
        self._reach.eliminate_zeros()
        by_column = sparse.csr_array(self._reach.T)
        movable = np.flatnonzero((np.tile(step, 2) > 0) & (np.diff(by_column.indptr) > 0))
        self._step, self._entries = np.tile(step, 2)[movable], by_column[movable]
        self._entries.data *= self._step[entry_rows(self._entries)]
        self._from, self._to = self._columns[movable], np.roll(self._columns, n)[movable]
        self.size = matrix.nnz

    def tighten(self, box: Vector, outer: Vector | None = None) -> Vector | None:
        """One round, in place. Returns the limits that the box then implies, or None if it is empty.

        `outer` are further limits on the sides of continuous columns.
        """
        implied, reach = self._reached(box, outer)
        slacks = box[self._rows] + reach + (_SAFE + tolerances.NOISE * np.abs(reach))
        if slacks.min(initial=1) <= 0:
            return None
        if len(self._step):
            entries = self._entries
            shares = np.maximum.reduceat(entries.data / slacks[entries.indices], entries.indptr[:-1])
            far = np.floor(1 / np.maximum(shares, 1 / _FAR)) * self._step - box[self._from]
            implied[self._to] = box[self._to] = np.where(
                np.abs(far) < 1e9, np.minimum(box[self._to], far), box[self._to]
            )
        return implied

    def reach(self, box: Vector, outer: Vector | None = None) -> Vector:
        """The limits that a box implies as it is."""
        return self._reached(box, outer)[0]

    def _reached(self, box: Vector, outer: Vector | None) -> tuple[Vector, Vector]:
        implied = box.copy()
        if outer is not None:
            implied[self._columns] = np.minimum(box[self._columns], outer)
        reach = self._reach @ np.minimum(implied[self._columns], _FAR)
        implied[self._other_rows] = np.minimum(box[self._other_rows], reach)
        return implied, reach
