"""The active-set oracle against the interior-point one, and the slopes of both against differences."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._oracles.base import Worst
from pyomo_nrb._oracles.conic import ConicOracle
from pyomo_nrb._oracles.quadratic import QuadraticOracle
from pyomo_nrb._problem.problem import Follower, Problem

LEADERS = 3


def two_followers(seed):
    """With whole numbers, so that vertices are degenerate; a repeated equality; and some flat variables."""
    rng, n = np.random.default_rng(seed), 4
    width, blocks, followers = LEADERS + 2 * n, [], []
    for j in range(2):
        columns, rows = LEADERS + n * j + np.arange(n), np.zeros((5, width))
        rows[:3, columns], rows[:3, :LEADERS] = rng.integers(-1, 3, (3, n)), rng.integers(-1, 2, (3, LEADERS))
        rows[3:, columns], rows[3:, 0] = 1, -1
        root = rng.normal(size=(n - j, n))
        prices = np.hstack([rng.integers(-2, 3, (n, LEADERS)), np.zeros((n, 2 * n))])
        curved = {"prices": sparse.csr_array(prices), "hessian": sparse.csr_array(root.T @ root), "linear": False}
        delta = float(rng.choice([1e-3, 0.3, 30]))
        followers.append(Follower(f"f{j}", columns, 5 * j + np.arange(5), rng.normal(size=n), delta, **curved))
        blocks.append(rows)
    lower = np.append(np.zeros(width), [-np.inf, -np.inf, -3, 1, 1] * 2)
    upper = np.append(np.ones(width), [3, 3, 4, 1, 1] * 2)
    matrix, zeros = sparse.csr_array(np.vstack(blocks)), np.zeros(width)
    return Problem(matrix, lower, upper, ("",) * len(lower), zeros, zeros, tuple(followers), ())


def answer(oracles, problem, decision, direction):
    point, rates = np.append(decision, np.zeros(problem.width - LEADERS)), np.zeros(len(problem.lower))
    if not all(oracle.respond(point, 0 * point, rates) for oracle in oracles):
        return None
    worst, ceiling = Worst(0 * point, 0 * point), 0.0
    for oracle in oracles:
        oracle.assume(point)
        ceiling += oracle.ceiling(0, direction)
        assert oracle.worst(0, direction, worst)
    assert direction @ worst.move <= ceiling + 1e-7
    through = rates[: problem.width] + problem.matrix.T @ rates[problem.width :]
    for follower in problem.followers:
        assert through[follower.columns] == pytest.approx(follower.gradient(point), abs=1e-6)
    return point, direction @ worst.move, worst.slopes


@pytest.mark.parametrize("seed", range(6))
def test_both_oracles_agree(seed):
    problem, rng = two_followers(seed), np.random.default_rng(seed)
    assert all(QuadraticOracle.accepts(problem, follower) for follower in problem.followers)
    kinds = [QuadraticOracle(problem, [0, 1], Clock())], [ConicOracle(problem, [j], Clock()) for j in (0, 1)]
    direction, compared = np.append(np.zeros(LEADERS), rng.integers(-1, 3, problem.width - LEADERS)), 0
    for decision in (*rng.random((4, LEADERS)), *rng.integers(0, 2, (3, LEADERS))):
        ours, theirs = (answer(oracles, problem, decision, direction) for oracles in kinds)
        assert (ours is None) == (theirs is None)
        if ours is not None:
            assert ours[0] == pytest.approx(theirs[0], abs=1e-6)
            assert ours[1] == pytest.approx(theirs[1], abs=1e-6)
            compared += 1
    assert compared >= 3


@pytest.mark.parametrize("seed", range(4))
def test_slopes_predict_the_change_in_the_rise(seed):
    problem, rng = two_followers(seed), np.random.default_rng(seed)
    direction, decision = np.append(np.zeros(LEADERS), rng.normal(size=8)), rng.uniform(0.1, 0.5, LEADERS)
    step = 1e-4 * rng.normal(size=LEADERS)
    for oracles in [QuadraticOracle(problem, [0, 1], Clock())], [ConicOracle(problem, [j], Clock()) for j in (0, 1)]:
        here, there = (answer(oracles, problem, decision + t * step, direction) for t in (0, 1))
        assert there[1] - here[1] == pytest.approx(here[2] @ (there[0] - here[0]), rel=0.02, abs=1e-7)
