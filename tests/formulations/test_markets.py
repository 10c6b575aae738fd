"""A leader above a market that is paid at its prices, against a merit order worked out directly."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._formulations.envelopes import Envelopes
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._search.assembly import Plan

HOURS, OWN_SIZE, OWN_COST, HIGHEST = 3, 6, 2, 30


class Market:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.costs = np.sort(rng.choice(np.arange(3, 25), 4, replace=False)).tolist()
        self.sizes, self.loads = [*rng.integers(2, 6, 3).tolist(), 30], (rng.integers(4, 14, HOURS) + 0.5).tolist()

    def price(self, load):
        """The highest at which the rivals supply that much."""
        return next(c for c, total in zip(self.costs, np.cumsum(self.sizes), strict=True) if total > load)

    def best_profit(self):
        """Whether it bids prices or quantities, the leader picks a corner of the rivals' supply curve each hour."""
        corners = [0, *np.cumsum(self.sizes)]
        outputs = [[min(max(load - corner, 0), OWN_SIZE) for corner in corners] for load in self.loads]
        return sum(
            max((self.price(d - q) - OWN_COST) * q for q in qs) for d, qs in zip(self.loads, outputs, strict=True)
        )

    def model(self, bids, ramp=None, delta=None):
        m, hours = pyo.ConcreteModel(), range(HOURS)
        m.bid = pyo.Var(hours, bounds=(0, HIGHEST if bids == "prices" else OWN_SIZE))
        m.market = k = NearOptimalRobustLowerLevel(delta=delta)
        k.own = pyo.Var(hours, bounds=(0, OWN_SIZE))
        k.rival = pyo.Var(range(4), hours, bounds=lambda _, g, t: (0, self.sizes[g]))
        k.balance = pyo.Constraint(hours, rule=lambda _, t: k.own[t] + sum(k.rival[:, t]) == self.loads[t])
        own = sum(m.bid[t] * k.own[t] for t in hours) if bids == "prices" else 0
        k.cost = pyo.Objective(expr=own + sum(self.costs[g] * k.rival[g, t] for g, t in k.rival))
        if bids == "quantities":
            k.offered = pyo.Constraint(hours, rule=lambda _, t: k.own[t] <= m.bid[t])
        if ramp is not None:
            k.ramp = pyo.Constraint(
                [0, 1], hours[1:], rule=lambda _, g, t: (-ramp, k.rival[g, t] - k.rival[g, t - 1], ramp)
            )
            m.contract = pyo.Constraint(hours, rule=lambda _, t: k.own[t] >= 1)
        m.profit = pyo.Objective(expr=sum((k.dual(k.balance[t]) - OWN_COST) * k.own[t] for t in hours), sense=-1)
        return m


@pytest.mark.parametrize("bids", ["prices", "quantities"])
@pytest.mark.parametrize("seed", range(6))
def test_against_the_merit_order(seed, bids):
    market = Market(seed)
    info = solve(market.model(bids), method="branch")
    assert (info.status, info.objective) == ("optimal", close(market.best_profit(), 1e-6))


@pytest.mark.parametrize(("bids", "delta"), list(itertools.product(["prices", "quantities"], [None, 2])))
@pytest.mark.parametrize("seed", [1, 2])
def test_hours_that_ramps_join_agree_with_adversary_kkt(seed, bids, delta):
    info, other = (solve(Market(seed).model(bids, 1, delta), method=x) for x in ("branch", "adversary_kkt"))
    assert (info.status, info.objective) == (other.status, close(other.objective, 1e-5))


@pytest.mark.parametrize("bids", ["prices", "quantities"])
def test_the_root_has_a_bound_although_no_multiplier_does(bids):
    market = Market(0)
    problem = scale(read_model(market.model(bids, ramp=1)).problem).problem
    formulation = Plan(problem).formulation
    assert np.isinf(formulation.ranges[1][formulation.kkt.multipliers]).any()
    info = solve(market.model(bids, ramp=1))
    root = next(bound for _, _, bound, _ in info.history if np.isfinite(bound))
    assert info.objective <= root + 1e-6 and root <= (HIGHEST - OWN_COST) * OWN_SIZE * HOURS


def test_envelopes_hold_at_every_true_product():
    formulation = Plan(scale(read_model(Market(0).model("prices", ramp=1)).problem).problem).formulation
    envelopes, products, rng = Envelopes(formulation), formulation.products, np.random.default_rng(0)
    for _ in range(20):
        lower, point, upper = np.sort(rng.normal(size=(3, formulation.problem.width)), axis=0)
        upper[rng.random(len(upper)) < 0.3] = np.inf
        point[products.columns] = point[products.first] * point[products.second]
        entries, bottom, top = envelopes.within(lower, upper)
        at = (entries * point[envelopes.columns]).sum(axis=1)
        assert (bottom <= at + 1e-12).all() and (at <= top + 1e-12).all() and np.isfinite(bottom).any()
