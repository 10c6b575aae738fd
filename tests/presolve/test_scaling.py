"""Badly scaled data changes no answer."""

import copy

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import bounded_example, build, solved_case
from routes import close, solve

from pyomo_nrb import verify

SEEDS = [*range(25), 252, 254, 262, 289, 299]


def check(m, expected, offset=0.0, **options):
    info = solve(m, **options)
    objective = None if info.objective is None else info.objective - offset
    assert (info.reason or info.status, objective) == (expected[0], close(expected[1], 1e-5)), info.message


@pytest.mark.parametrize("seed", SEEDS)
def test_costly_unrelated_variables_with_loose_bounds(seed):
    data, expected = solved_case(seed, True)
    m = build(data)
    m.spare = pyo.Var(range(10), bounds=(0, 1e9))
    m.pool = pyo.Constraint(expr=m.spare[0] + m.spare[1] <= 1e9)
    m.cost.set_value(m.cost.expr + data.sense * 1e3 * sum(m.spare.values()))
    check(m, expected)


@pytest.mark.parametrize("residue", [1e-13, 1e-15, 1e-17])
@pytest.mark.parametrize("seed", SEEDS)
def test_round_off_in_place_of_zeros(seed, residue):
    data, expected = copy.deepcopy(solved_case(seed, True))
    data.rows = [(lower, np.where(row == 0, residue, row), upper) for lower, row, upper in data.rows]
    data.cost = [cost or residue for cost in data.cost]
    check(build(data), expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_variables_far_from_zero(seed):
    data, expected = copy.deepcopy(solved_case(seed, True))
    far = 1e9
    data.bounds = [(lower + far, upper + far) for lower, upper in data.bounds]
    for level in (data, *data.followers):
        level.rows = [(lower + far * row.sum(), row, upper + far * row.sum()) for lower, row, upper in level.rows]
    check(build(data), expected, offset=far * sum(data.cost))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_large_term_in_the_followers_cost(seed):
    data, expected = solved_case(seed, True)
    m = build(data)
    follower = m.follower0
    follower.fee = pyo.Var(bounds=(1, 2))
    follower.cost.set_value(follower.cost.expr + int(follower.cost.sense) * 1e7 * follower.fee)
    check(m, expected)


@pytest.mark.parametrize("method", ["branch", "lazy", "adversary_kkt"])
def test_a_large_term_hides_no_violation(method):
    m = bounded_example()
    m.base = pyo.Var(initialize=1e7)
    m.is_large = pyo.Constraint(expr=m.base == 1e7)
    m.capacity.set_value(-m.x + 4 * m.follower.y + m.base <= 11 + 1e7)
    m.x.value, m.follower.y.value = 1, 3
    assert not verify(m).ok
    assert solve(m, method=method).objective == pytest.approx(-73 / 3)


@pytest.mark.parametrize("big", [1e6, 1e10, 1e12])
def test_a_big_m_of_the_leaders(big):
    m = bounded_example()
    m.open = pyo.Var(domain=pyo.Binary)
    m.switch = pyo.Constraint(expr=m.x <= big * m.open)
    m.cost.set_value(m.cost.expr + 100 * m.open)
    assert solve(m).objective == pytest.approx(100 - 73 / 3)


@pytest.mark.parametrize("method", ["extended", "adversary_kkt"])
def test_small_costs_reach_an_external_solver(method):
    m = bounded_example()
    m.cost.set_value(1e-10 * m.cost.expr)
    solve(m, method=method)
    assert m.x.value == pytest.approx(11 / 9)
