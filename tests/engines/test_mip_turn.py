"""A turn of HiGHS, against enumeration."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.mip_turn import mip_turn
from pyomo_nrb._problem.problem import Problem

POINTS = np.array(list(itertools.product((0.0, 0.5), repeat=12)))


def knapsack(seed):
    """With its feasible points, the best first."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(10, 99, (3, 12)).astype(float)
    cost, limits = -weights.sum(axis=0) - rng.random(12), weights.sum(axis=1) / 4
    lower, upper = np.append(np.zeros(12), np.full(3, -math.inf)), np.append(np.full(12, 0.5), limits)
    problem = Problem(sparse.csr_array(weights), lower, upper, ("",) * 15, np.full(12, 0.5), cost, (), ())
    feasible = POINTS[(limits >= POINTS @ weights.T).all(axis=1)]
    return problem, feasible[np.argsort(feasible @ cost)]


@pytest.mark.parametrize("seed", range(3))
def test_a_start_changes_no_answer(seed):
    problem, points = knapsack(seed)
    for start in (None, points[0], points[20]):
        turn = mip_turn(problem, math.inf, 10, Clock(), start=start)
        assert turn.finished and turn.bound == pytest.approx(problem.cost @ points[0])
        assert (turn.point == points[0]).all()


@pytest.mark.parametrize("seed", range(3))
def test_it_stops_at_the_cutoff(seed):
    problem, points = knapsack(seed)
    best, whole = problem.cost @ points[0], mip_turn(problem, math.inf, 10, Clock())
    turn = mip_turn(problem, best - 200, 10, Clock())
    assert (turn.finished, turn.bound, turn.point) == (True, best - 200, None)
    assert turn.nodes < whole.nodes or whole.nodes <= 1
    assert mip_turn(problem, best + 1e-3, 10, Clock()).bound == pytest.approx(best)
