"""The MILP solve, against every choice of the integers."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._engines.milp import solve_milp


def plants(seed, big):
    """Three plants y, each opened by its z, and two columns that need no opening."""
    rng = np.random.default_rng(seed)
    shared = np.hstack([rng.integers(-2, 6, (3, 5)), np.zeros((3, 3))])
    matrix = np.vstack([shared, np.hstack([np.eye(3), np.zeros((3, 2)), -big * np.eye(3)])])
    cost = np.concatenate([rng.integers(seed % 2 - 1, 3, 3), rng.integers(3, 8, 2), rng.integers(1, 12, 3)]) * 1.0
    demand = rng.integers(1, 12, 3)
    lower = np.concatenate([np.zeros(8), demand, np.full(3, -math.inf)])
    upper = np.concatenate([np.full(5, math.inf), np.ones(3), demand + rng.choice([4, 9, math.inf], 3), np.zeros(3)])
    return matrix, cost, lower, upper


def enumerated(matrix, cost, lower, upper):
    rows, limits = np.vstack([matrix[:3, :5], -matrix[:3, :5]]), np.append(upper[8:11], -lower[8:11])
    best, given = math.inf, np.isfinite(limits)
    for opened in itertools.product([0, 1], repeat=3):
        bounds = [(0, -matrix[3, 5] * z) for z in opened] + [(0, None)] * 2
        result = linprog(cost[:5], rows[given], limits[given], bounds=bounds)
        best = min(best, result.fun + cost[5:] @ opened) if result.status == 0 else best
    return best


@pytest.mark.parametrize("seed", range(24))
def test_fixed_charges_in_any_units(seed):
    matrix, cost, lower, upper = plants(seed, [1e2, 1e6, 1e9, 1e12][seed // 2 % 4])
    expected, integer = enumerated(matrix, cost, lower, upper), np.arange(8) >= 5
    units = 10.0 ** np.random.default_rng(seed).integers(-4, 7, 14) if seed % 3 else np.ones(14)
    units[5:8] = 1
    scaled = sparse.csr_array(matrix * units[:8] / units[8:, None])
    status, point = solve_milp(scaled, cost * units[:8], lower / units, upper / units, integer, Clock())
    if expected == math.inf:
        assert status is LPStatus.INFEASIBLE
    else:
        point = point * units[:8]
        assert cost @ point == pytest.approx(expected)
        assert set(point[5:]) <= {0, 1} and (point[:3][point[5:] == 0] <= 1e-9).all()


def test_unbounded_and_infeasible():
    def status(rows, lower, upper):
        lower, upper = np.array([0, 0, *lower], float), np.array([1e20, 1e20, *upper], float)
        return solve_milp(sparse.csr_array([rows]), np.array([-1.0, 0]), lower, upper, np.ones(2, bool), Clock())[0]

    assert status([1.0, -2.0], [0], [0]) is LPStatus.UNBOUNDED
    assert status([2.0, 4.0], [7], [7]) is LPStatus.INFEASIBLE
