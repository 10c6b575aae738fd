"""Cuts on the allowances of priced followers who share a row."""

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._search import blends


def test_many_customers_share_the_slack_by_the_roots_of_their_demands():
    """A discount r lets delta / r units go to the rival, and costs r for each unit of demand."""
    demands, delta, limit = np.arange(2.0, 14), 0.1, 1.5
    m = pyo.ConcreteModel()
    m.price = pyo.Var(range(len(demands)), bounds=(0, 10))

    def customer(b, i):
        b.ours, b.rival = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        b.demand = pyo.Constraint(expr=b.ours + b.rival == demands[i])
        b.cost = pyo.Objective(expr=m.price[i] * b.ours + 6 * b.rival)

    m.customer = NearOptimalRobustLowerLevel(m.price.index_set(), rule=customer, delta=delta)
    m.loss = pyo.Constraint(expr=sum(b.rival for b in m.customer.values()) <= limit)
    m.revenue = pyo.Objective(expr=sum(m.price[i] * b.ours for i, b in m.customer.items()), sense=pyo.maximize)
    info = solve(m, method="branch", work_limit=5)
    assert (info.status, info.objective) == (
        "optimal",
        close(6 * demands.sum() - delta * np.sqrt(demands).sum() ** 2 / limit, 1e-6),
    )


def _shoppers(seed):
    """Two buy bundles of three goods. The shared row has both signs, and a variable of the leader's."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.price, m.extra = pyo.Var(range(2), bounds=(0, 9)), pyo.Var(bounds=(0, 1))
    deltas, weights = rng.uniform(0.1, 1.5, 2), rng.choice([-0.5, 0, 1, 2], (2, 3))
    weights[:, 2] = 1

    def shopper(b, i):
        costs, sizes, sense = rng.uniform(0, 3, 3) + np.array([0, 0, 5]), rng.uniform(0.5, 2, 3), (-1) ** (seed + i)
        b.buy = pyo.Var(range(3), bounds=lambda _, g: (-0.5 * (g == seed % 3), rng.uniform(1.5, 3)))
        b.need = pyo.Constraint(expr=(3, sum(sizes[g] * b.buy[g] for g in b.buy), [3, 4, None][seed % 3]))
        paid = sum(m.price[g] * b.buy[g] for g in m.price)
        b.cost = pyo.Objective(expr=sense * (paid + sum(costs[g] * b.buy[g] for g in b.buy)), sense=sense)
        b.delta = deltas[i]

    m.shopper = NearOptimalRobustLowerLevel(range(2), rule=shopper, delta=1)
    load = sum(weights[i, g] * m.shopper[i].buy[g] for i in range(2) for g in range(3))
    m.stock = pyo.Constraint(expr=load <= rng.uniform(1, 3) + m.extra)
    revenue = sum(m.price[g] * b.buy[g] for b in m.shopper.values() for g in m.price)
    m.profit = pyo.Objective(expr=revenue - 2 * m.extra, sense=pyo.maximize)
    return m


def test_they_cut_off_no_solution(monkeypatch):
    made, cut = [], blends.Blends._cut
    monkeypatch.setattr(blends.Blends, "_cut", lambda *arguments: made.append(seed) or cut(*arguments))
    results = []
    for seed in range(12):
        results.append(solve(_shoppers(seed), method="branch", rel_gap=1e-5))
    assert len(set(made)) >= 4
    monkeypatch.setattr(blends, "_eligible", lambda formulation: [])
    for seed, info in enumerate(results):
        other = solve(_shoppers(seed), method="branch", rel_gap=1e-5)
        assert (info.reason, info.objective) == (other.reason, other.objective and pytest.approx(other.objective, 3e-5))
        assert other.objective is None or info.bound >= other.objective - 1e-6
