"""For when the integers are the hard part, and the followers are not: let HiGHS's cuts bound the relaxation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers.discrete.tables import Table

_AT_ONCE = 10  # clauses of a table
_MOST_STEPS = 1e5  # in the range of a literal's quantity, so that a binary within HiGHS's tolerance cannot open it


class HighPoint:
    """A MILP over the rows, and over the clauses that its earlier solutions broke."""

    def __init__(self, problem: Problem, box: Vector, implied: Vector, grid: Vector) -> None:
        """`implied` are proven limits on the sides. They serve as the big Ms."""
        self._count, self._implied, self._grid = len(problem.lower), implied, grid
        self._rows = sparse.csr_array(sparse.vstack([sparse.identity(problem.width), problem.matrix]))
        self._builder = Builder(dataclasses.replace(problem, lower=-box[: self._count], upper=box[self._count :]))

    @property
    def problem(self) -> Problem:
        return self._builder.finished()[0]

    def exclude(self, point: Vector, tables: Sequence[Table]) -> bool:
        """Add the shortest clauses that the point breaks. False if there are none to add."""
        quantities, before = self._rows @ point, self._builder.height
        for table in tables:
            broken = table.broken(np.append(-quantities, quantities))
            lengths = (table.limits[:, broken] > -math.inf).sum(axis=0)
            for c in broken[np.argsort(lengths, kind="stable")[:_AT_ONCE]]:
                options = [
                    (table.sides[[i]], table.limits[[i], c]) for i in np.flatnonzero(table.limits[:, c] > -math.inf)
                ]
                self._require_one(options + [(table.guards, table.escapes[:, c])] * (len(table.guards) > 0))
        return self._builder.height > before

    def _require_one(self, options: list[tuple[Indices, Vector]]) -> None:
        builder, implied = self._builder, self._implied
        options = [(sides[limits < implied[sides]], limits[limits < implied[sides]]) for sides, limits in options]
        for sides, limits in options:
            steps = np.where(self._grid[sides] > 0, self._grid[sides], 1e-2)
            if (implied[sides] - limits > np.minimum(_MOST_STEPS * steps, tolerances.LOOSE)).any():
                return
        chosen = builder.columns(len(options), 0.0, 1.0, step=1.0)
        builder.add(builder.rows(1, lower=1.0), chosen, 1.0)
        for switch, (sides, limits) in zip(chosen, options, strict=True):
            upper, quantities = np.divmod(sides, self._count)
            rows = builder.rows(len(sides), upper=implied[sides])
            builder.add_matrix(rows, sparse.diags_array(2.0 * upper - 1) @ self._rows[quantities])
            builder.add(rows, switch, implied[sides] - limits)
