"""Points whose verdict is known by hand, in numbers that fool a relative tolerance or a MILP solver."""

import math

import pyomo.environ as pyo
import pytest
from routes import solve

from pyomo_nrb import NearOptimalRobustLowerLevel, verify

EPOCH = 1_700_000_000


def skeleton(delta=None, **x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**x)
    m.f = NearOptimalRobustLowerLevel(delta=delta)
    return m, m.f


def check(m, **values):
    for name, x in values.items():
        (m if name in ("x", "on") else m.f).component(name).set_value(x, skip_validation=True)
    return verify(m)


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9, 1e13])
def test_a_fixed_charge_is_paid_in_full(big):
    m, f = skeleton(0.5, bounds=(0, 10))
    f.y, f.w, f.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    f.opened = pyo.Constraint(expr=f.y <= big * f.z)
    f.demand = pyo.Constraint(expr=f.y + f.w + m.x >= 6)
    f.cost = pyo.Objective(expr=f.y + 3 * f.w + 5 * f.z)
    m.unused = pyo.Constraint(expr=f.y <= 0)
    closed = check(m, x=4, y=0, w=2, z=0)
    assert closed.ok and closed.followers[0].optimum == 6
    assert check(m, x=3, y=0, w=3, z=0).followers[0].optimum == 8
    assert check(m, x=4, y=2, w=0, z=min(2 / big, 1e-7)).violations[0].name == "f.opened"
    f.delta = 1.5
    assert check(m, x=4, y=0, w=2, z=0).constraints[0].response == pytest.approx({"f.y": 2.5, "f.w": 0, "f.z": 1})


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
@pytest.mark.parametrize("as_row", [False, True])
def test_a_timestamp_widens_no_tolerance(domain, as_row):
    m, f = skeleton(500, bounds=(0, 600))
    f.t = pyo.Var(domain=domain, bounds=(None, None) if as_row else (EPOCH, EPOCH + 600))
    f.window = pyo.Constraint(expr=(EPOCH, f.t, EPOCH + 600) if as_row else f.t >= 0)
    f.cost = pyo.Objective(expr=f.t)
    m.due = pyo.Constraint(expr=f.t <= EPOCH + m.x)
    assert check(m, x=500, t=EPOCH).ok
    assert not check(m, x=499, t=EPOCH).constraints[0].ok
    assert not check(m, x=500, t=EPOCH + 1).followers[0].ok


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_switched_off_big_m_widens_no_tolerance(big):
    m, f = skeleton(0.005**2, bounds=(0, 0.1))
    m.on, f.y = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1))
    f.cost = pyo.Objective(expr=(f.y - m.x) ** 2)
    m.limit = pyo.Constraint(expr=f.y <= 0.02 + big * (1 - m.on))
    assert check(m, x=0.015, y=0.015, on=1).ok
    assert not check(m, x=0.02, y=0.02, on=1).ok
    assert check(m, x=0.1, y=0.1, on=0).ok


@pytest.mark.parametrize("cost", [10**6, 10**9, 10**12])
def test_integer_costs_are_told_apart(cost):
    m, f = skeleton(0, bounds=(0, 1))
    f.a, f.b = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    f.one = pyo.Constraint(expr=f.a + f.b == 1)
    f.cost = pyo.Objective(expr=cost * f.a + (cost + 1) * f.b)
    m.cheap = pyo.Constraint(expr=f.b <= m.x)
    assert check(m, x=0, a=1, b=0).ok
    dear = check(m, x=1, a=0, b=1).followers[0]
    assert (dear.gap, dear.ok) == (1, False)
    f.delta = 1
    assert check(m, x=0, a=1, b=0).constraints[0].margin == -1


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
def test_watts_beside_gigawatts(domain):
    m, f = skeleton(bounds=(0, 6))
    f.z, f.y = pyo.Var(domain=domain, bounds=(0, 3)), pyo.Var(bounds=(0, 3e9))
    f.demand = pyo.Constraint(expr=f.z + 1e-9 * f.y + m.x >= 6)
    f.cost = pyo.Objective(expr=f.z)
    assert check(m, x=3, y=3e9, z=0).ok
    assert check(m, x=3, y=0, z=3).followers[0].gap == pytest.approx(3)


@pytest.mark.parametrize("bound", [1e8, 1e17, 1e20, 1e30])
@pytest.mark.parametrize("power", [1, 2, 4])
def test_a_loose_bound_changes_nothing(bound, power):
    m, f = skeleton(1, bounds=(0, bound))
    f.y = pyo.Var(bounds=(-bound, bound))
    f.cost = pyo.Objective(expr=(f.y - m.x) ** power)
    f.above = pyo.Constraint(expr=f.y >= m.x - (power > 1))
    m.limit = pyo.Constraint(expr=f.y <= 4)
    report = check(m, x=3, y=3)
    assert report.ok and report.constraints[0].worst_case == pytest.approx(4)
    assert not check(m, x=3.001, y=3.001).ok


def curved(cost, lower=0, upper=None):
    m, f = skeleton(bounds=(0, 15))
    f.y, f.z = pyo.Var(bounds=(lower, upper)), pyo.Var(bounds=(0, None))
    f.cost = pyo.Objective(expr=cost(m.x, f.y, f.z))
    m.cost = pyo.Objective(expr=(10 - m.x) ** 2 + (10 - f.y) ** 2)
    return m


FLAT = {
    "quartic": lambda x, y, z: (x + 2 * y - 15) ** 4 + z,
    "sextic beside a square": lambda x, y, z: (x + 2 * y - 15) ** 6 + (z + 1) ** 2 + 1000,
    "small square": lambda x, y, z: 1e-3 * (x + 2 * y - 15) ** 2 + z,
}


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_cost_does_not_excuse_a_wrong_response(name):
    m = curved(FLAT[name], upper=20)
    assert check(m, x=5, y=5 + 1e-8, z=0).ok
    report = check(m, x=5, y=5.003, z=0)
    assert report.followers[0].gap < 1e-7 and not report.ok
    assert "is not at its minimum" in report.notes[0]


@pytest.mark.parametrize("name", FLAT)
def test_the_solver_ends_with_the_true_response(name):
    m = curved(FLAT[name], upper=20)
    info = solve(m, time_limit=2)
    assert m.x.value + 2 * m.f.y.value == pytest.approx(15, abs=1e-4)
    assert info.bound <= 45 + 1e-4 and info.objective == pytest.approx(45, rel=1e-4)


def test_a_tie_beside_a_curved_cost_is_not_a_wrong_response():
    m = curved(lambda x, y, z: (y - 5) ** 4 + (x - 5) * z, upper=20)
    m.f.z.setub(9)
    assert check(m, x=5 - 1e-9, y=5, z=0).ok and check(m, x=5 + 1e-9, y=5, z=9).ok


@pytest.mark.parametrize("cost", [lambda x, y, z: pyo.exp(-y) + z, lambda x, y, z: 1 / y + (z - x) ** 2])
def test_an_optimum_that_is_not_attained(cost):
    m = curved(cost, lower=1)
    for y in (40, 1e9):
        report = check(m, x=0, y=y, z=0)
        assert not report.ok and "does not attain its optimum" in report.notes[0] and "(f.y +1)" in report.notes[0]
    info = solve(m, time_limit=0.5)
    assert info.status not in ("optimal", "feasible") and info.objective is None


def test_a_fading_term_that_does_not_bind():
    m = curved(lambda x, y, z: (z - 1) ** 2)
    m.f.fading = pyo.Constraint(expr=pyo.exp(-m.f.y) <= m.f.z)
    assert check(m, x=0, y=40, z=1).ok


@pytest.mark.parametrize(
    "cost", [lambda x, y, z: -y, lambda x, y, z: (x - 20) * y, lambda x, y, z: (y - 2 * z) ** 2 - y]
)
def test_an_unbounded_follower_is_named_with_its_ray(cost):
    m = curved(cost)
    m.f.pace = pyo.Constraint(expr=m.f.y == 2 * m.f.z + m.x)
    sentence = "Follower 'f' is unbounded: its objective improves without limit along the ray (f.y +1, f.z +0.5)"
    report = check(m, x=0, y=0, z=0)
    assert report.followers[0].optimum == -math.inf and sentence in report.notes[0]
    info = solve(m)
    assert info.reason == "bilevel_infeasible" and sentence in info.message


def test_a_price_that_ties_along_a_ray():
    m = curved(lambda x, y, z: (x - 8) * y + 3 * z)
    m.f.pace = pyo.Constraint(expr=m.f.y <= m.f.z)
    assert check(m, x=5 - 1e-7, y=0, z=0).ok and not check(m, x=4.99, y=0, z=0).ok


def test_one_follower_without_an_optimum_leaves_the_others_theirs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)

    def follower(f, j):
        f.y = pyo.Var(bounds=(0, None), initialize=0)
        f.cost = pyo.Objective(expr=(m.x * j - 1) * f.y)

    m.f = NearOptimalRobustLowerLevel(range(4), delta=1, rule=follower)
    m.limit = pyo.Constraint(range(4), rule=lambda _, j: pyo.exp(m.x - 1) * m.f[j].y <= 0.7)
    report = verify(m)
    assert [f.gap for f in report.followers] == [math.inf, 0, 0, 0]
    assert [f.near_optimal_set_bounded for f in report.followers] == [None, False, True, True]
    assert [c.margin for c in report.constraints] == pytest.approx([math.nan, -math.inf, -0.3, 0.2], nan_ok=True)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
@pytest.mark.parametrize("slack", [0, 1e-12, 1e-9, 1e-7])
def test_a_sliver_of_slack_does_not_set_the_scale(slack, unit):
    m, f = skeleton(1, bounds=(0, 1))
    f.y, f.z = pyo.Var(), pyo.Var()
    f.disc = pyo.Constraint(expr=(f.y / unit) ** 2 + (f.z / unit - m.x) ** 2 <= 1)
    f.cost = pyo.Objective(expr=f.y / unit)
    m.limit = pyo.Constraint(expr=f.z / unit <= 3)
    report = check(m, x=1, y=(slack - 1) * unit, z=unit)
    assert report.ok and report.constraints[0].worst_case == pytest.approx(2)
