"""Optima worked out by hand, of models whose bounds, units or origins once gave a wrong proof."""

import pyomo.environ as pyo
import pytest
from problems import bounded_example
from routes import solve

from pyomo_nrb import NearOptimalRobustLowerLevel

EPOCH = 1_700_000_000


def start(delta, upper, domain=pyo.Reals, **options):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, upper), domain=domain), NearOptimalRobustLowerLevel(delta=delta, **options)
    m.rows, m.f.rows = pyo.ConstraintList(), pyo.ConstraintList()
    return m, m.f


def finish(m, follower, leader, sense=pyo.minimize):
    m.f.cost, m.cost = pyo.Objective(expr=follower), pyo.Objective(expr=leader, sense=sense)
    return m


def no_bound_written_as_1e20():
    m, f = start(1, 1e20)
    f.y = pyo.Var(bounds=(-1e20, 1e20))
    m.rows.add(f.y <= 4)
    return finish(m, (f.y - m.x) ** 2, m.x, pyo.maximize)


def slack_bound_of_1e17():
    m = bounded_example()
    m.cost.expr += 0.01 * m.x**2
    m.follower.y.setub(1e17)
    return m


def market_with_loose_bounds():
    m, f = start(1, 1e9)
    m.bid, f.output = pyo.Var(bounds=(0, 1e9)), pyo.Var(range(3), bounds=(0, 1e9))
    own, cheap, dear = f.output.values()
    demand = f.rows.add(own + cheap + dear >= 6)
    for row in (own <= m.x, (0, own, 10), (0, cheap, 3), (0, dear, 20)):
        f.rows.add(row)
    for row in (dear <= 7, (0, m.x, 3), (0, m.bid, 3)):
        m.rows.add(row)
    leader = 3 * (f.dual(demand) + m.x) - 4 * m.bid + 2 * (own + cheap - dear)
    return finish(m, (1 + 2 * m.bid) * own + 4 * cheap + 10 * dear, leader)


def price_with_loose_bounds():
    m, f = start(0.5, 1e8)
    f.ours, f.rival = pyo.Var(bounds=(0, 1e8)), pyo.Var(bounds=(0, 1e8))
    f.rows.add(f.ours + f.rival >= 2)
    m.rows.add(f.rival <= 0.5)
    return finish(m, m.x * f.ours + 6 * f.rival, m.x * f.ours, pyo.maximize)


def revenue_in_millions():
    m, f = start(500, 0.01)
    f.ours, f.rival = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.rows.add(f.ours + f.rival == 2e6)
    m.rows.add(f.rival <= 5e5)
    return finish(m, m.x * f.ours + 0.006 * f.rival, m.x * f.ours / 1e6, pyo.maximize)


def squares_in_two_units():
    m, f = start(2, 10)
    f.y, f.z = pyo.Var(bounds=(0, 1e6)), pyo.Var(bounds=(0, 10))
    m.rows.add(f.y / 1e5 + f.z <= 5)
    return finish(m, (f.y / 1e5 - m.x) ** 2 + (f.z - 1) ** 2, m.x, pyo.maximize)


def watts_beside_gigawatts():
    m, f = start(None, 6, pyo.Integers)
    f.plants, f.watts = pyo.Var(bounds=(0, 3), domain=pyo.Integers), pyo.Var(bounds=(0, 3e9))
    f.rows.add(f.plants + 1e-9 * f.watts + m.x >= 6)
    return finish(m, f.plants, m.x + 10 * f.plants)


def fixed_charge():
    m, f = start(None, 10, pyo.Integers)
    f.made, f.bought, f.opened = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    f.rows.add(f.made <= 1e9 * f.opened)
    f.rows.add(f.made + f.bought + m.x >= 6)
    return finish(m, f.made + 3 * f.bought + 5 * f.opened, m.x + 10 * f.opened)


def timestamp():
    m, f = start(15, 60, pyo.Integers)
    f.t = pyo.Var(bounds=(EPOCH, EPOCH + 600), domain=pyo.Integers)
    m.rows.add(f.t <= EPOCH + m.x)
    return finish(m, f.t, m.x)


def worst_timestamp():
    m, f = start(2, 60, pyo.Integers, robust_objective=True)
    f.t = pyo.Var(bounds=(EPOCH, EPOCH + 600), domain=pyo.Integers)
    f.rows.add(f.t >= EPOCH + 31 - 2 * m.x)
    return finish(m, f.t, 3 * (f.t - EPOCH) + 5 * m.x)


def switched_off_big_m(upper=1):
    m, f = start(0.005**2, 0.1)
    m.on, f.y = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, upper))
    m.rows.add(f.y <= 0.02 + 1e6 * (1 - m.on))
    return finish(m, (f.y - m.x) ** 2, m.x + m.on - 1, pyo.maximize)


def big_m_that_no_bound_cuts():
    return switched_off_big_m(None)


def costs_that_differ_by_one():
    m, f = start(None, 1, pyo.Integers)
    f.cheap, f.dear = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    f.rows.add(f.cheap + f.dear == 1)
    return finish(m, 1_000_000 * f.cheap + 1_000_001 * f.dear, m.x - 10 * f.dear)


def quartic():
    m, f = start(None, 15)
    f.y = pyo.Var(bounds=(0, 20))
    return finish(m, (m.x + 2 * f.y - 15) ** 4, (10 - m.x) ** 3 + (10 - f.y) ** 3)


OPTIMA = {
    no_bound_written_as_1e20: 3,
    slack_bound_of_1e17: -73 / 3 + 0.01 * (11 / 9) ** 2,
    market_with_loose_bounds: 18,
    price_with_loose_bounds: 10,
    revenue_in_millions: 0.01,
    squares_in_two_units: 2,
    watts_beside_gigawatts: 3,
    fixed_charge: 4,
    timestamp: 15,
    worst_timestamp: 84,
    switched_off_big_m: 0.015,
    big_m_that_no_bound_cuts: 0.015,
    costs_that_differ_by_one: 0,
    quartic: 230.267692,
}


@pytest.mark.parametrize("model", OPTIMA)
def test_the_optimum_is_proven(model, capfd):
    info = solve(model())
    assert (info.status, info.objective) == ("optimal", pytest.approx(OPTIMA[model], rel=1e-5))
    assert capfd.readouterr().out == ""
