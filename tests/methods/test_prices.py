"""Followers whose costs or coefficients depend on the leader, against a grid with SciPy's LPs."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, optimum, printed, solve, transform
from scipy.optimize import linprog
from seeds import seeds

from pyomo_nrb import ModelError, NearOptimalRobustLowerLevel, UnsupportedModelError, radius, verify
from pyomo_nrb._analysis.copies import Copy

LINEAR_ROUTES = ["auto", "extended", "extended-highs", "extended+bigm", "extended+hull", "extended+indicator"]


def shop(delta=0.5, **keywords):
    """A customer buys 2 units from the leader, or from a rival at 6. At most 0.5 may go to the rival."""
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 10))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta, **keywords)
    f.ours, f.rival = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.cost = pyo.Objective(expr=m.price * f.ours + 6 * f.rival)
    f.demand = pyo.Constraint(expr=f.ours + f.rival == 2)
    m.loss = pyo.Constraint(expr=f.rival <= 0.5)
    m.revenue = pyo.Objective(expr=m.price * f.ours, sense=pyo.maximize)
    return m


class Random:
    """One price in [0, 6], and groups that each buy three goods."""

    def __init__(self, seed, groups, moving):
        rng = np.random.default_rng(seed)
        self.costs, self.rows = rng.uniform(1, 6, (groups, 3)), rng.uniform(0.2, 2, (groups, 2, 3))
        self.costs[:, 0] /= 4
        self.deltas, self.normal = rng.choice([0.1, 0.4, 1.0], groups), np.array([-0.2, 1, rng.uniform(0, 1)])
        self.moving = moving
        reached = [self.respond(x)[1] for x in (0, 1, 3, 6)]
        self.limit = min(reached) + 0.4 * np.ptp(reached) + 1e-3

    def system(self, g, x):
        """The rows `matrix @ y >= needs`."""
        matrix = [
            [a + x / 10 * float(self.moving == "coefficient" and k == 1) for k, a in enumerate(row)]
            for row in self.rows[g]
        ]
        return matrix, [2 + x / 5 * float(self.moving == "limit"), 1.5]

    def respond(self, x):
        """The revenue, and the worst value of the protected row."""
        revenue = worst = 0
        for g, delta in enumerate(self.deltas):
            matrix, needs = map(np.array, self.system(g, x))
            cost = self.costs[g] + [x, 0, 0]
            best = linprog(cost, -matrix, -needs, bounds=(0, 5)).fun
            rows = np.vstack([-matrix, cost])
            revenue -= linprog([-x, 0, 0], rows, [*-needs, best + 1e-6], bounds=(0, 5)).fun
            worst -= linprog(-self.normal, rows, [*-needs, best + delta], bounds=(0, 5)).fun
        return revenue, worst

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 6))

        def group(b, g):
            b.y = pyo.Var(range(3), bounds=(0, 5))
            b.cost = pyo.Objective(expr=m.x * b.y[0] + sum(self.costs[g, k] * b.y[k] for k in b.y))
            matrix, needs = self.system(g, m.x)
            b.rows = pyo.Constraint([0, 1], rule=lambda b, i: sum(matrix[i][k] * b.y[k] for k in b.y) >= needs[i])

        m.group = NearOptimalRobustLowerLevel(range(len(self.deltas)), rule=group, delta=dict(enumerate(self.deltas)))
        m.limit = pyo.Constraint(expr=sum(self.normal[k] * b.y[k] for b in m.group.values() for k in b.y) <= self.limit)
        m.revenue = pyo.Objective(expr=m.x * sum(b.y[0] for b in m.group.values()), sense=pyo.maximize)
        return m


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize(
    ("groups", "moving", "routes"),
    [
        (1, None, ["auto", "extended+bigm", "extended+indicator", "bilinear", "adversary_kkt"]),
        (3, None, ["auto", "extended", "responses-highs"]),
        (1, "limit", ["auto", "bilinear"]),
        (1, "coefficient", ["auto", "adversary_kkt"]),
    ],
)
def test_against_a_grid(seed, groups, moving, routes):
    problem = Random(seed, groups, moving)
    best = max(revenue for revenue, worst in map(problem.respond, np.linspace(0, 6, 31)) if worst <= problem.limit)
    found = []
    for route in routes:
        m = problem.model()
        found.append(solve(m, solver="highs").objective if route == "responses-highs" else optimum(m, route))
        revenue, worst = problem.respond(m.x.value)
        assert worst <= problem.limit + 1e-4 and best - 1e-3 <= found[-1] <= revenue + 1e-3, route
    assert found == pytest.approx([found[0]] * len(found), abs=1e-3)


@pytest.mark.parametrize("route", [*LINEAR_ROUTES, "bilinear", "adversary_kkt"])
@pytest.mark.parametrize(("delta", "expected"), [(None, 12), (0.5, 10), (2.5, 2), (4, None), (math.inf, None)])
def test_a_shop(route, delta, expected):
    assert optimum(shop(delta), route) == close(expected, 1e-5)


@pytest.mark.parametrize("name", ["nrb.extended", "nrb.dual_bilinear"])
def test_the_reformulation_is_a_milp(name):
    m = transform(shop(), name, "gdp.bigm")
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.revenue) == pytest.approx(10) and verify(m).ok


def test_the_linear_certificate_is_optional():
    m = transform(shop(), "nrb.dual_bilinear", "nrb.indicator", linear_certificate=False)
    assert m.nrb_reformulation.robustness["loss"].against["follower"].certificate.body.polynomial_degree() == 2


def test_a_row_that_always_holds_needs_no_certificate():
    m = shop(50)
    m.loss.set_value(m.follower.rival <= 2)
    assert optimum(m, "extended+bigm") == pytest.approx(12)


@pytest.mark.parametrize("route", ["auto", "extended", "bilinear"])
@pytest.mark.parametrize(("cost", "expected"), [(1, 10), (0.1, 11.8)])
def test_the_leader_is_in_the_row(route, cost, expected):
    """Room costs the leader; with room for the whole demand, the customer needs no discount."""
    m = shop()
    m.room = pyo.Var(bounds=(0, 2))
    m.loss.set_value(m.follower.rival <= m.room)
    m.revenue.set_value(m.price * m.follower.ours - cost * m.room)
    assert optimum(m, route) == pytest.approx(expected, abs=1e-5)


def test_at_delta_zero_the_optimum_is_not_attained(caplog):
    info = solve(shop(0))
    assert (info.status, info.margin, info.bound) == ("feasible", 1e-4, pytest.approx(12))
    assert 11.99 < info.objective < 12 and "not be attained" in info.message
    assert solve(shop(0), margin=0.5).objective == pytest.approx(11.25)
    m = shop(0)
    assert 11.99 < optimum(m, "extended+bigm") < 12 and verify(m).ok and "margin" in caplog.text


def test_the_worst_revenue():
    """At a price p the customer may move delta / (6 - p) to the rival."""
    m = shop(0.75, upper=[], robust_objective=True)
    assert optimum(m, "auto") == pytest.approx(6.75, abs=1e-4) and m.price.value == pytest.approx(4.5, abs=1e-2)


def test_a_moving_feasible_set_has_no_extended_form():
    m = shop()
    m.follower.demand.set_value(m.follower.ours + m.follower.rival == 3 - m.price / 10)
    before = printed(m)
    with pytest.raises(UnsupportedModelError, match="moves with the leader"):
        transform(m, "nrb.extended")
    assert printed(m) == before


def test_a_changed_weight_in_the_revenue_is_noticed():
    m = shop()
    m.share = pyo.Param(initialize=1, mutable=True)
    m.revenue.set_value(m.share * m.price * m.follower.ours)
    transform(m, "nrb.extended", "gdp.bigm")
    m.share = 2
    with pytest.raises(ValueError, match="has changed"):
        pyo.SolverFactory("highs").solve(m)
    assert solve(m).objective == pytest.approx(20)


@pytest.mark.parametrize("route", ["auto", "extended+bigm", "bilinear"])
@pytest.mark.parametrize(("cost", "rows", "size"), [(1e4, 1e-3, 1), (1e-3, 1e4, 1), (1, 1, 1e6)])
def test_units_do_not_matter(route, cost, rows, size):
    m = shop(0.5 * cost * size)
    f = m.follower
    f.cost.set_value(cost * f.cost.expr)
    f.demand.set_value(rows * (f.ours + f.rival) == rows * 2 * size)
    m.loss.set_value(rows * f.rival <= rows * 0.5 * size)
    assert optimum(m, route) == pytest.approx(10 * size, rel=1e-5)
    assert f.dual(f.demand).value == pytest.approx(5 * cost / rows, rel=1e-4)


@pytest.mark.parametrize(("price", "offer"), [(8, 3.5), (3, 8.5), (50, None)])
@pytest.mark.parametrize("fixed", [True, False])
def test_a_multiplier_may_be_fixed_or_bounded(price, offer, fixed):
    m = market()
    m.gain = pyo.Objective(expr=m.offer, sense=pyo.maximize)
    dual = m.follower.dual(m.follower.balance)
    dual.fix(price) if fixed else setattr(dual, "bounds", (price, price))
    assert optimum(m, "auto") == close(offer, 1e-6)


def test_the_radius_solves_only_where_its_last_solution_breaks(monkeypatch):
    deltas, solves, setting, solving = [], [], Copy.set_delta, Copy.solve
    monkeypatch.setattr(Copy, "set_delta", lambda copy, delta: deltas.append(delta) or setting(copy, delta))
    monkeypatch.setattr(Copy, "solve", lambda copy, options: solves.append(options) or solving(copy, options))
    assert radius(shop()).value == pytest.approx(3, rel=1e-4)
    assert len(solves) < len(deltas) - 1 and all(options["warmstart"] for options in solves[1:])


def market(sense=pyo.minimize, delta=None):
    """The operator meets a load of 10 with the leader's offer at 1, then 6 units at 3, then any number at 8."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 9))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.power = pyo.Var(range(3), bounds=(0, 20))
    f.cost = pyo.Objective(expr=sense * (f.power[0] + 3 * f.power[1] + 8 * f.power[2]), sense=sense)
    f.balance = pyo.Constraint(expr=sum(f.power.values()) == 10)
    f.offered = pyo.Constraint(expr=f.power[0] <= m.offer)
    f.second = pyo.Constraint(expr=pyo.inequality(1, f.power[1], 6))
    f.least = pyo.Constraint(expr=f.power[2] >= 0.5)
    return m


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("offer", [2, 5, 9])
def test_duals_follow_pyomos_convention(sense, offer, curved):
    m = market(sense)
    m.offer.bounds = offer, offer
    m.cost = pyo.Objective(expr=m.offer)
    f = m.follower
    f.cost.set_value(f.cost.expr + sense * curved * f.power[2] ** 2 / 100)
    alone = m.clone()
    alone.cost.deactivate()
    alone.follower._nrb_untransformed.deactivate()
    alone.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(alone)
    expected = {row.name: dual for row, dual in alone.dual.items()}

    early = m.clone()
    early.follower.dual(early.follower.balance)
    transformed = transform(m.clone(), "nrb.kkt", "gdp.bigm")
    pyo.SolverFactory("highs").solve(transformed)
    assert solve(m).report.followers[0].duals == pytest.approx(expected, abs=1e-5) and solve(early).status == "optimal"
    for solved in (m, early, transformed):
        found = {name: pyo.value(solved.follower.dual(solved.find_component(name))) for name in expected}
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("route", ["auto", "extended", "adversary_kkt"])
@pytest.mark.parametrize(("delta", "offer"), [(None, 3.5), (1, 8.5)])
def test_a_producer_withholds_to_raise_the_price(route, delta, offer):
    m = market(delta=delta)
    f = m.follower
    m.profit = pyo.Objective(expr=(f.dual(f.balance) - 1) * f.power[0], sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=f.dual(f.balance) <= 100)
    m.peak = pyo.Constraint(expr=f.power[2] <= 0.7 + (m.offer - 4.2) / 10)
    price = 8 if delta is None else 3
    assert optimum(m, route) == pytest.approx((price - 1) * offer, abs=1e-5)
    assert pyo.value(f.dual(f.balance)) == pytest.approx(price)
    f.dual(f.balance).value += 0.5
    assert [violation.name for violation in verify(m).violations] == ["optimality of follower.dual_of[balance]"]


def test_duals_are_the_leaders_to_use():
    m = market()
    f = m.follower
    m.row = pyo.Constraint(expr=m.offer <= 5)
    with pytest.raises(ModelError, match="one constraint"):
        f.dual(f.power)
    m.cost = pyo.Objective(expr=f.dual(m.row))
    with pytest.raises(ModelError, match="'row', which is not an active constraint"):
        solve(m)
    m.cost.set_value(f.dual(f.balance))
    f.power[0].domain = pyo.Integers
    with pytest.raises(UnsupportedModelError, match="integer follower has none"):
        solve(m)
    f.bad = pyo.Constraint(expr=f.power[0] <= f.dual(f.balance))
    with pytest.raises(UnsupportedModelError, match="Only the leader"):
        solve(m)


def test_gurobi_takes_the_products():
    pytest.importorskip("gurobipy")
    problem = Random(0, 3, None)
    assert solve(problem.model(), solver="gurobi").objective == close(solve(problem.model()).objective, 1e-5)
