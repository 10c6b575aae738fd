"""Markets as MILPs, against a grid with SciPy's LPs and against the own search."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import GDP_Error
from routes import printed, solve, transform
from scipy.optimize import linprog

from pyomo_nrb import NearOptimalRobustLowerLevel, UnsupportedModelError, verify
from pyomo_nrb._modeling.reading import Reading


class Market:
    """Two towns and a line. The leader bids a price for unit 0, or offers an amount of it, and earns the first
    town's price. Units 3 and 4 shed load."""

    def __init__(self, seed, decision):
        rng = np.random.default_rng(seed)
        self.decision, self.towns = decision, np.array([0, 0, 1, 0, 1])
        self.costs = np.array([1, *rng.integers(2, 9, 2), 12, 12], dtype=float)
        self.sizes = np.array([*rng.integers(3, 8, 3), 30, 30], dtype=float)
        self.loads, self.line = rng.integers(3, 9, 2).astype(float), float(rng.integers(1, 4))

    def income(self, x):
        """The best over the optimal responses and the optimal prices, which can be chosen apart."""
        costs, sizes = np.append(self.costs, 0), np.append(self.sizes, self.line)
        (costs if self.decision == "bid" else sizes)[0] = x
        least = np.append(np.zeros(5), -self.line)
        rows = np.column_stack([np.eye(2)[:, self.towns], [-1, 1]])
        market = {"A_eq": rows, "b_eq": self.loads, "bounds": np.column_stack([least, sizes])}
        best = linprog(costs, **market).fun
        output = -linprog(-np.eye(6)[0], [costs], [best + 1e-9], **market).fun
        dual = {"A_eq": np.hstack([rows.T, np.eye(6), -np.eye(6)]), "b_eq": costs}
        value, signs = np.concatenate([self.loads, least, -sizes]), [(None, None)] * 2 + [(0, None)] * 12
        price = -linprog(-np.eye(14)[0], [-value], [1e-9 - best], bounds=signs, **dual).fun
        return (price - 1) * output

    def model(self, sense=1, money=1.0, power=1.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 10))
        m.market = k = NearOptimalRobustLowerLevel(delta=None)
        bids = self.decision == "bid"
        k.p = pyo.Var(range(5), bounds=lambda _, g: (0, power * self.sizes[g] if bids or g else None))
        k.flow = pyo.Var(bounds=(-power * self.line, power * self.line))
        if not bids:
            k.offered = pyo.Constraint(expr=k.p[0] <= power * m.x)
        k.balance = pyo.Constraint(
            [0, 1],
            rule=lambda _, t: (
                sum(k.p[g] for g in k.p if self.towns[g] == t) + (2 * t - 1) * k.flow == power * self.loads[t]
            ),
        )
        costs = [m.x if bids else 1, *self.costs[1:].tolist()]
        k.cost = pyo.Objective(expr=sense * money * sum(c * k.p[g] for g, c in enumerate(costs)), sense=sense)
        price = sense * k.dual(k.balance[0]) / money
        m.profit = pyo.Objective(expr=(price - 1) * k.p[0] / power, sense=pyo.maximize)
        return m


def by_highs(m, *steps, **options):
    transform(m, *steps, "gdp.bigm", **options)
    assert not m.nrb_reformulation.record.supplied
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-8}))
    return pyo.value(m.profit)


@pytest.mark.parametrize("decision", ["bid", "offer"])
@pytest.mark.parametrize("seed", range(4))
def test_an_income_at_nodal_prices_is_a_milp(seed, decision):
    market = Market(seed, decision)
    best = max(map(market.income, range(11)))  # all data is whole, and so is some best decision
    m = market.model(sense=(-1) ** seed)
    assert by_highs(m, "nrb.kkt") == pytest.approx(best, abs=1e-5) and verify(m).ok
    assert solve(market.model()).objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("decision", ["bid", "offer"])
@pytest.mark.parametrize(("money", "power"), [(1e3, 1e-2), (1e-3, 1e4)])
def test_the_units_of_a_market_do_not_matter(decision, money, power):
    market = Market(1, decision)
    expected = by_highs(market.model(), "nrb.kkt")
    assert by_highs(market.model(money=money, power=power), "nrb.kkt") == pytest.approx(expected, rel=1e-5)


def test_the_income_is_linear_without_bounds():
    m = transform(Market(0, "offer").model(), "nrb.kkt", "nrb.indicator", derive_bounds=False)
    assert next(m.component_data_objects(pyo.Objective, active=True)).polynomial_degree() == 1
    pyo.SolverFactory("scip_direct").solve(m, options={"display/verblevel": 0})
    assert pyo.value(m.profit) == pytest.approx(by_highs(Market(0, "offer").model(), "nrb.kkt"))


@pytest.mark.parametrize("seed", range(3))
def test_the_leader_may_feed_in_directly(seed):
    """The market takes all of x, as it would an offer at the lowest cost."""
    m = Market(seed, "offer").model()
    expected, k = by_highs(m.clone(), "nrb.kkt"), m.market
    k.offered.deactivate()
    k.p[0].fix(0)
    k.p[3].setub(None)
    k.spill = pyo.Var(bounds=(0, 20))
    k.balance[0].set_value(k.balance[0].body + m.x - k.spill == k.balance[0].upper)
    m.profit.set_value((k.dual(k.balance[0]) - 1) * m.x)
    assert by_highs(m, "nrb.kkt") == pytest.approx(expected) and verify(m).ok


def test_a_price_that_can_rise_without_limit_gets_no_bound():
    """Without shedding, the leader can offer just what the market lacks, and then name any price."""
    market = Market(0, "offer")
    market.sizes[1:], market.loads[:] = (1, 1, 0, 0), (4, 1)
    m = transform(market.model(), "nrb.kkt")
    with pytest.raises(GDP_Error, match="the leader may choose among the multipliers"):
        transform(m, "gdp.bigm")


def test_a_product_that_is_no_income_stays():
    m = Market(0, "bid").model()
    m.profit.set_value(m.market.dual(m.market.balance[0]) * m.market.p[2])
    assert transform(m, "nrb.kkt").profit.active


def test_the_duality_rows_tighten_the_relaxation():
    def relaxed(strengthened):
        m = transform(customers(0), "nrb.kkt", "gdp.bigm", "core.relax_integer_vars")
        if not strengthened:
            m.nrb_reformulation.strengthening.deactivate()
        pyo.SolverFactory("highs").solve(m)
        return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))

    assert by_highs(customers(0), "nrb.kkt") - 1e-6 <= relaxed(True) < relaxed(False) - 1


def customers(seed, curved=False):
    """Each buys three goods. The first is the leader's, and `curved` couples their costs."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 8))
    m.group = NearOptimalRobustLowerLevel([0, 1], delta=None)
    for f in m.group.values():
        f.y = pyo.Var(range(3), bounds=(0, 4))
        f.need = pyo.Constraint(expr=sum(f.y.values()) >= float(rng.uniform(2, 6)))
        f.loose = pyo.Constraint(expr=f.y[0] - f.y[1] <= 1e9)
        bend = int(curved) * ((f.y[0] - f.y[1]) ** 2 + f.y[2] ** 2) / 4
        f.cost = pyo.Objective(expr=m.x * f.y[0] + sum(float(rng.uniform(2, 6)) * f.y[k] for k in (1, 2)) + bend)
    sold = sum(f.y[0] for f in m.group.values())
    m.profit = pyo.Objective(expr=sold + 1.5 * m.x if curved else m.x * sold, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_prices_and_quadratic_costs_are_written_from_the_arrays(seed, curved, monkeypatch):
    expected = solve(customers(seed, curved)).objective
    monkeypatch.delattr(Reading, "program")
    assert by_highs(customers(seed, curved), "nrb.kkt") == pytest.approx(expected, rel=1e-4)


def test_followers_may_be_strengthened_one_at_a_time():
    m = customers(0)
    assert transform(m, "nrb.kkt", targets=m.group[0]).profit.active
    before = printed(transform(m, "nrb.kkt"))
    assert printed(transform(m, "nrb.kkt")) == before and len(m.nrb_reformulation.strengthening) == 2
    assert by_highs(m) == pytest.approx(by_highs(customers(0), "nrb.kkt"))


def test_a_failure_takes_the_strengthening_back():
    m = customers(0, curved=True)
    m.group[0].delta = 1
    m.limit = pyo.Constraint(expr=m.group[0].y[1] <= 3)
    before = printed(transform(m, "nrb.kkt", targets=m.group[1]))
    with pytest.raises(UnsupportedModelError, match="not a polyhedron"):
        transform(m, "nrb.extended")
    assert printed(m) == before and m.nrb_reformulation.record.strengthened == ["group[1]"]


def test_revenue_is_linear_beside_an_absolute_value():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 8))
    m.follower = f = NearOptimalRobustLowerLevel(delta=None)
    f.y = pyo.Var(bounds=(0, 4))
    f.cost = pyo.Objective(expr=m.x * f.y + 5 * abs(f.y - 3))
    m.profit = pyo.Objective(expr=m.x * f.y, sense=pyo.maximize)
    transform(m, "nrb.kkt", "nrb.indicator")
    assert not m.profit.active
    pyo.SolverFactory("scip_direct").solve(m, options={"display/verblevel": 0})
    assert pyo.value(m.profit) == pytest.approx(15)
