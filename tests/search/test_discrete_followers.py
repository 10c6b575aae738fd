"""The tree on integer followers, against enumeration of every decision and response."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve
from scipy.optimize import linear_sum_assignment, linprog

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._oracles import integer
from pyomo_nrb._oracles.knapsack import KnapsackProgram
from pyomo_nrb._search.handlers.discrete import handler, knapsack, menus, shortcuts
from pyomo_nrb._search.handlers.discrete.interdiction import InterdictionCuts

KINDS = ["whole", "decimal", "irrational", "equality", "opposed", "max_min", "priced", "priced_alone", "mixed"]


def dot(a, b):
    return sum(float(p) * q for p, q in zip(a, b, strict=True))


class Random:
    """Three leader variables, and followers of three each. A mixed one's last variable is continuous."""

    def __init__(self, seed, kind, followers=1):
        rng = np.random.default_rng([seed, KINDS.index(kind), followers])
        self.kind, self.count = kind, followers
        self.low, self.high = -(seed % 2), 3 - seed % 2
        self.rows = rng.integers(-3, 6, (followers, 3, 6)) * (rng.random((followers, 3, 6)) < 0.8) * 1.0
        self.limits = rng.integers(2, 12, (followers, 3)) * 1.0
        self.costs = rng.integers(-6, 4, (followers, 3)) * 1.0
        self.prices = rng.integers(-2, 3, (followers, 3, 3)) * kind.startswith("priced")
        self.value = rng.integers(-5, 6, 3 + 3 * followers) * 1.0
        self.normals = rng.integers(-1, 4, (2, 3 + 3 * followers))
        self.caps = rng.integers(4, 12, 2) * followers
        if kind in ("decimal", "irrational"):
            digits = 1 if kind == "decimal" else 16
            self.rows += rng.random(self.rows.shape).round(digits)
            self.costs += rng.random(self.costs.shape).round(digits)
        if kind in ("opposed", "max_min"):
            self.value[3:] = -self.costs.ravel()
            self.value[:3] *= kind == "opposed"
        if kind == "priced_alone":
            self.rows[:, :, :3] = 0
        self.grid = np.array(list(itertools.product(range(self.low, self.high + 1), repeat=3)), dtype=float)

    def responses(self, j, x, cap=math.inf):
        """Every extreme one that costs at most `cap`."""
        slopes = self.costs[j] + self.prices[j] @ x
        rows = np.vstack([self.rows[j, :, 3:], slopes])
        limits = np.append(self.limits[j] - self.rows[j, :, :3] @ x, cap)
        found = [self.grid]
        for row, limit in zip(rows, limits, strict=True):
            if self.kind == "mixed" and row[2] and limit < math.inf:
                last = np.clip((limit - self.grid[:, :2] @ row[:2]) / row[2], self.low, self.high)
                found.append(np.column_stack([self.grid[:, :2], last]))
        points = np.concatenate(found)
        slacks = limits - points @ rows.T
        kept = (slacks >= -1e-9).all(axis=1) & ((slacks[:, 0] <= 1e-9) | (self.kind != "equality"))
        return points[kept], points[kept] @ slopes

    def optimum(self, delta, pessimistic):
        return min((v for x in self.grid if (v := self.at(x, delta, pessimistic)) is not None), default=None)

    def at(self, x, delta, pessimistic):
        least = [self.responses(j, x)[1].min(initial=math.inf) for j in range(self.count)]
        if math.inf in least:
            return None

        def points(slack):
            parts = [self.responses(j, x, least[j] + slack)[0] for j in range(self.count)]
            places = np.indices([len(part) for part in parts]).reshape(self.count, -1)
            chosen = [part[i] for part, i in zip(parts, places, strict=True)]
            return np.hstack([np.tile(x, (places.shape[1], 1)), *chosen])

        optimal = points(0)
        safe = (optimal @ self.normals.T <= self.caps + 1e-7).all(axis=1)
        if delta is None:
            return (optimal[safe] @ self.value).min() if safe.any() else None
        near = points(delta)
        if (near @ self.normals.T > self.caps + 1e-7).any():
            return None
        return (near @ self.value).max() if pessimistic else (optimal @ self.value).min()

    def model(self, delta, pessimistic):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), domain=pyo.Integers, bounds=(self.low, self.high))
        x = list(m.x.values())

        def follower(f, j):
            f.y = pyo.Var(range(3), domain=pyo.Integers, bounds=(self.low, self.high))
            if self.kind == "mixed":
                f.y[2].domain = pyo.Reals
            y = list(f.y.values())
            paid = sum(dot(row, x) * v for row, v in zip(self.prices[j], y, strict=True) if row.any())
            f.cost = pyo.Objective(expr=dot(self.costs[j], y) + paid)
            f.rows = pyo.ConstraintList()
            for i, (row, limit) in enumerate(zip(self.rows[j], self.limits[j].tolist(), strict=True)):
                body = dot(row, x + y)
                f.rows.add(
                    body == limit if self.kind == "equality" and not i else -body >= -limit if i % 2 else body <= limit
                )

        m.f = NearOptimalRobustLowerLevel(range(self.count), delta=delta, robust_objective=pessimistic, rule=follower)
        point = x + [v for j in range(self.count) for v in m.f[j].y.values()]
        m.first = pyo.Constraint(expr=dot(self.normals[0], point) <= int(self.caps[0]))
        m.second = pyo.Constraint(expr=dot(-self.normals[1], point) >= -int(self.caps[1]))
        m.cost = pyo.Objective(expr=dot(self.value, point))
        return m


SETTINGS = [(None, False), (0, False), (1, False), (2.5, False), (math.inf, False), (1, True)]


def check(problem, settings):
    for delta, pessimistic in settings:
        if delta is None and problem.kind == "mixed":
            continue  # the best of the optimal responses need not be an extreme one
        expected = problem.optimum(delta, pessimistic)
        info = solve(problem.model(delta, pessimistic), method="branch")
        status = "infeasible" if expected is None else "optimal"
        assert (info.status, info.objective) == (status, close(expected, 1e-6)), (delta, pessimistic, info.message)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_one_follower(kind, seed, monkeypatch):
    if seed:  # as if the responses were too many to list
        monkeypatch.setattr(integer, "_LISTED", 1)
    check(Random(seed, kind), SETTINGS[seed::2])


@pytest.mark.parametrize("kind", KINDS)
def test_two_followers_share_the_protected_rows(kind):
    check(Random(0, kind, followers=2), SETTINGS[:3:2])


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.parametrize("kind", ["decimal", "opposed", "mixed"])
def test_a_turn_of_highs_changes_no_answer(kind, monkeypatch):
    monkeypatch.setattr(handler, "_FIRST_TURN", 2)
    monkeypatch.setattr(handler, "_FEW_CLAUSES", 2)
    monkeypatch.setattr(handler.DiscreteFollowers, "_is_dense", lambda _: False)
    turns = counted(monkeypatch, shortcuts, "mip_turn")
    check(Random(2, kind), SETTINGS[:4])
    assert turns


SUBSETS = np.array(list(itertools.product((0, 1), repeat=7)))


def interdiction(seed, rows, domain=pyo.Binary):
    """Odd seeds let the leader keep items rather than remove them. Returns the model and its optimum."""
    rng = np.random.default_rng(seed)
    profits, costs, weights = rng.integers(-2, 30, 7) / 4, rng.integers(0, 20, 7), rng.integers(0, 20, (rows, 7))
    capacities, budget = weights.sum(axis=1) // 2, costs.sum() // 3
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(7), domain=pyo.Binary)
    removed = [1 - x if seed % 2 else x for x in m.x.values()]
    m.budget = pyo.Constraint(expr=dot(costs, removed) <= int(budget))
    m.f = f = NearOptimalRobustLowerLevel(delta=None)
    f.y = pyo.Var(range(7), domain=domain, bounds=(0, 1))
    f.left = pyo.Constraint(range(7), rule=lambda _, j: f.y[j] <= 1 - removed[j])
    f.load = pyo.Constraint(range(rows), rule=lambda _, i: dot(weights[i], f.y.values()) <= int(capacities[i]))
    f.gain = pyo.Objective(expr=dot(profits, f.y.values()), sense=pyo.maximize)
    m.loss = pyo.Objective(expr=3 * dot(profits, f.y.values()))
    decisions, packings = SUBSETS[SUBSETS @ costs <= budget], SUBSETS[(capacities >= SUBSETS @ weights.T).all(axis=1)]
    if domain is pyo.Binary:
        return m, 3 * np.where(decisions @ packings.T == 0, packings @ profits, 0).max(axis=1).min()
    return m, 3 * min(-linprog(-profits, weights, capacities, bounds=[(0, 1 - r) for r in x]).fun for x in decisions)


@pytest.mark.parametrize("seed", range(6))
def test_knapsack_interdiction_needs_no_tree(seed, monkeypatch):
    if seed > 2:  # a coarse table
        monkeypatch.setattr(knapsack, "_MOST_ENTRIES", 200)
    m, expected = interdiction(seed, rows=1)
    info = solve(m)
    assert (info.status, info.objective, info.nodes) == ("optimal", pytest.approx(expected), 1)


@pytest.mark.parametrize("seed", range(2))
def test_a_knapsack_follower_that_the_leader_restricts_and_forces(seed, monkeypatch):
    monkeypatch.setattr(integer, "_LISTED", 1)
    solves, rng = counted(monkeypatch, KnapsackProgram, "solve"), np.random.default_rng(seed)
    profits, weights, costs = rng.integers(-3, 12, 7), rng.integers(1, 9, 7), rng.integers(-4, 9, 7)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(7), domain=pyo.Binary)
    m.f = f = NearOptimalRobustLowerLevel(delta=None)
    f.y = pyo.Var(range(7), domain=pyo.Binary)
    f.barred = pyo.Constraint(range(3), rule=lambda _, j: f.y[j] + m.x[j] <= 1)
    f.forced = pyo.Constraint(range(3, 6), rule=lambda _, j: f.y[j - 1] >= m.x[j])
    f.load = pyo.Constraint(expr=dot(-weights, f.y.values()) >= -12 - 4 * m.x[6])
    f.gain = pyo.Objective(expr=dot(profits, f.y.values()), sense=pyo.maximize)
    m.cost = pyo.Objective(expr=dot(costs, f.y.values()) - sum(m.x.values()) / 2)
    values = []
    for x in SUBSETS:
        y = SUBSETS[(SUBSETS[:, :3] + x[:3] <= 1).all(axis=1) & (SUBSETS[:, 2:5] >= x[3:6]).all(axis=1)]
        y = y[y @ weights <= 12 + 4 * x[6]]
        values += list(y[y @ profits == (y @ profits).max(initial=-99)] @ costs - x.sum() / 2)
    info = solve(m)
    assert (info.status, info.objective) == ("optimal", pytest.approx(min(values))) and solves


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.Reals], ids=str)
def test_interdiction_of_a_packing(domain, seed, monkeypatch):
    cuts = counted(monkeypatch, InterdictionCuts, "learn")
    m, expected = interdiction(seed, rows=3, domain=domain)
    info = solve(m, method="branch")
    assert (info.status, info.objective) == ("optimal", pytest.approx(expected)) and cuts


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.Reals], ids=str)
def test_a_max_min_assignment(domain):
    costs = np.random.default_rng(0).uniform(1, 20, (4, 7))
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(7), domain=pyo.Binary)
    m.f = f = NearOptimalRobustLowerLevel(delta=None)
    f.y = pyo.Var(range(4), range(7), domain=domain, bounds=(0, 1))
    f.machine = pyo.Constraint(range(7), rule=lambda _, j: sum(f.y[:, j]) <= m.open[j])
    f.job = pyo.Constraint(range(4), rule=lambda _, i: sum(f.y[i, :]) == 1)
    f.cost = pyo.Objective(expr=dot(costs.ravel(), f.y.values()))
    m.cost = pyo.Objective(expr=f.cost.expr, sense=pyo.maximize)
    choices = (costs[:, list(opened)] for opened in itertools.combinations(range(7), 4))
    info = solve(m, method="branch")
    assert (info.status, info.objective) == (
        "optimal",
        pytest.approx(max(c[linear_sum_assignment(c)].sum() for c in choices)),
    )


def carriers(seed, delta):
    """Three of them, each with fees of its own for two parcels. Returns the model and its optimum, or None."""
    rng = np.random.default_rng(seed)
    gains, weights, fees = (
        rng.integers(-3, 4, (3, 4)),
        rng.integers(1, 5, (3, 4)),
        list(itertools.product(range(7), repeat=2)),
    )
    m = pyo.ConcreteModel()
    m.fee = pyo.Var(range(3), range(2), domain=pyo.Integers, bounds=(0, 6))

    def carrier(b, c):
        b.y = pyo.Var(range(4), domain=pyo.Binary)
        b.load = pyo.Constraint(expr=dot(weights[c], b.y.values()) <= 6)
        b.gain = pyo.Objective(
            expr=dot(gains[c], b.y.values()) + sum(m.fee[c, p] * b.y[p] for p in (0, 1)), sense=pyo.maximize
        )

    m.c = NearOptimalRobustLowerLevel(range(3), delta=delta, rule=carrier)
    m.served = pyo.Constraint(expr=sum(m.c[c].y[p] for c, p in m.fee) >= 4)
    m.cost = pyo.Objective(expr=sum((m.fee[c, p] - 2) * m.c[c].y[p] + m.fee[c, p] / 4 for c, p in m.fee))
    least = np.full((3, 3), math.inf)  # by carrier, and by the parcels that are sure to be served
    for c, fee in itertools.product(range(3), np.array(fees)):
        y = SUBSETS[:16, 3:][SUBSETS[:16, 3:] @ weights[c] <= 6]
        earned = y @ gains[c] + y[:, :2] @ fee
        for best in y[earned == earned.max()]:
            sure = best[:2].sum() if delta is None else y[earned >= earned.max() - delta, :2].sum(axis=1).min()
            least[c, sure] = min(least[c, sure], (fee - 2) @ best[:2] + fee.sum() / 4)
    best = min(least[range(3), sure].sum() for sure in itertools.product(range(3), repeat=3) if sum(sure) >= 4)
    return m, None if best == math.inf else best


@pytest.mark.parametrize("delta", [None, 0, 1.5])
@pytest.mark.parametrize("seed", [0, 2])
def test_followers_with_prices_of_their_own_are_solved_apart(seed, delta):
    m, expected = carriers(seed, delta)
    info = solve(m)
    assert (info.status, info.objective, info.nodes) == ("optimal", pytest.approx(expected), 1)
    assert "'highs'" in info.proof


def test_followers_that_share_prices_are_bounded_apart(monkeypatch):
    monkeypatch.setattr(handler, "_FIRST_TURN", 2)
    monkeypatch.setattr(menus, "_ROUNDS", 1)
    bounds = counted(monkeypatch, menus, "mip_turn")
    check(Random(0, "priced_alone", followers=2), SETTINGS[:1])
    assert bounds


def test_followers_with_prices_in_the_tree(monkeypatch):
    monkeypatch.setattr(integer, "_LISTED", 1)
    m, expected = carriers(0, 1.5)
    info = solve(m, method="branch")
    assert (info.status, info.objective) == ("optimal", pytest.approx(expected)) and info.nodes > 1
    assert info.proof.startswith("Our own search")
