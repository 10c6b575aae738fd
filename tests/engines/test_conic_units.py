"""A conic problem has the same solution in any units."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.conic import solve_conic
from pyomo_nrb._problem.cones import Rotated, SecondOrder
from pyomo_nrb._problem.conic import Conic


@pytest.mark.parametrize("units", [(1, 1), (5, 1e5), (1e-4, 1e6), (1e7, 1e-3)])
@pytest.mark.parametrize("bound", [10, 1e15])
def test_the_furthest_point_of_a_disc(units, bound):
    units = np.array(units, dtype=float)
    matrix = sparse.csr_array(np.vstack([np.eye(2), np.zeros(2), -np.diag(1 / units)]))
    limits, none = np.append(bound * units, [5, 0, 0]), np.zeros(2, dtype=bool)
    conic = Conic(np.array([-3, -4]) / units, sparse.csr_array((0, 2)), matrix, limits, none, (SecondOrder(3),), none)
    solution = solve_conic(conic, Clock())
    assert solution.point / units == pytest.approx([3, 4], rel=1e-5)
    assert solution.multipliers[2:] == pytest.approx([5, -3, -4], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1, 2e4, 5e5])
def test_a_disc_that_is_spelt_by_its_square(unit):
    """The last variable is the squared length, which is at most that of 5 units."""
    rows = [[0, 0, 1], [unit, 0, 0], [0, unit, 0], [0, 0, -1], [0, 0, 0], [-unit, 0, 0], [0, -unit, 0]]
    limits, none = np.array([25 * unit**2, 9 * unit, 9 * unit, 0, 0.5, 0, 0]), np.zeros(3, dtype=bool)
    cost, matrix = np.array([-3, -4, 0]) * unit, sparse.csr_array(np.array(rows, dtype=float))
    solution = solve_conic(Conic(cost, sparse.csr_array((0, 3)), matrix, limits, none, (Rotated(4),), none), Clock())
    assert solution.point[:2] == pytest.approx([3, 4], rel=1e-4)
    assert solution.multipliers[0] * unit == pytest.approx(0.5, rel=1e-4)
