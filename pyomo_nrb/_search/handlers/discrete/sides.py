"""The sides of a relaxation's quantities: their opposites, and the spacing of their values."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._formulations.responses import Guard
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._presolve.grids import spacings


class Sides:
    """The value on a side is its quantity, or minus that for a lower bound. A literal is an upper limit on it."""

    def __init__(self, formulation: SingleLevel, count: int) -> None:
        problem = formulation.problem
        self.count, self.width, self._protected = count, problem.width, problem.protected
        grid = np.zeros(count)
        grid[: len(problem.lower)] = np.append(problem.step, spacings(problem.matrix, problem.step))
        for rows in formulation.responses.values():
            if rows.value is not None:
                grid[self.width + rows.value] = rows.discrete.cost_grid
        self.grid, self.opposite = np.tile(grid, 2), np.roll(np.arange(2 * count), count)

    def top(self, row: int) -> int:
        return self.count + self.width + row

    def room(self, guard: Guard) -> int:
        """The side that must leave room for a follower's rise."""
        protected = self._protected[guard.k]
        if guard.allowance is not None:
            return guard.allowance
        return self.width + protected.row + self.count * (protected.side > 0)
