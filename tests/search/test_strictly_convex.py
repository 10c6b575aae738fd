"""Boxes and probing for strictly convex quadratic followers, against closed forms, SciPy and sampled responses."""

import importlib
import itertools
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve
from scipy.optimize import minimize, minimize_scalar

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._presolve.cells import cells_of
from pyomo_nrb._search.cells.atlas import Atlas


class Drawn:
    """Two decisions in [0, 2] move the prices and the rows of a follower with four variables and one equality.
    With `weighted`, the first also weighs a square."""

    def __init__(self, seed, weighted, delta=0.2):
        rng = np.random.default_rng(seed)
        self.weighted, self.delta = weighted, delta
        self.shape, self.prices = np.eye(4) + rng.normal(size=(4, 4)) / 4, 2 * rng.normal(size=(4, 3))
        self.rows, self.shifts = rng.normal(size=(3, 4)), rng.uniform(0, 0.4, (3, 2))
        self.normal, self.value, self.limit = rng.normal(size=4), rng.normal(size=6), 0
        self.limit = float(np.median([self.respond(x)[1] for x in ((0, 0), (0, 2), (2, 0), (2, 2))]))

    def cost(self, x, y):
        prices = self.prices @ np.array([x[0], x[1], 1], dtype=object)
        plain = sum(dot(row, y) ** 2 for row in self.shape) + sum(p * y[i] for i, p in enumerate(prices))
        return plain + x[0] * (y[0] - y[1] + 1) ** 2 if self.weighted else plain

    def rooms(self, x, y):
        return [0.5 + dot(shift, x) - dot(row, y) for shift, row in zip(self.shifts, self.rows, strict=True)]

    def respond(self, x):
        """The leader's cost, and the worst value of the protected row."""
        rows = [{"type": "ineq", "fun": lambda y: self.rooms(x, y)}, {"type": "eq", "fun": sum}]
        settings = {"method": "SLSQP", "bounds": [(-1, 1)] * 4, "options": {"ftol": 1e-12}}
        best = minimize(lambda y: self.cost(x, y), np.zeros(4), constraints=rows, **settings)
        rows.append({"type": "ineq", "fun": lambda y: best.fun + self.delta - self.cost(x, y)})
        worst = minimize(lambda y: -self.normal @ y, best.x, constraints=rows, **settings)
        return self.value @ [*x, *best.x], -worst.fun

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(0, 2))
        m.follower = f = NearOptimalRobustLowerLevel(delta=self.delta)
        f.y = pyo.Var(range(4), bounds=(-1, 1))
        f.cost = pyo.Objective(expr=self.cost(m.x, f.y))
        f.rows = pyo.Constraint(range(3), rule=lambda _, i: self.rooms(m.x, f.y)[i] >= 0)
        f.total = pyo.Constraint(expr=sum(f.y.values()) == 0)
        m.limit = pyo.Constraint(expr=dot(self.normal, f.y) <= self.limit)
        m.cost = pyo.Objective(expr=dot(self.value, [*m.x.values(), *f.y.values()]))
        return m


def dot(numbers, variables):
    return sum(float(a) * variables[i] for i, a in enumerate(numbers))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_box_encloses_the_responses_and_worst_cases_in_it(seed, weighted):
    problem, rng = read_model(Drawn(seed, weighted).model()).problem, np.random.default_rng(seed)
    cells, own = cells_of(problem), problem.followers[0].columns
    atlas, normal = Atlas(problem, cells, Clock()), problem.inequality(problem.protected[0])[0][own]
    for width in (2, 0.5, 0.05):
        lower = rng.uniform(0, 2 - width, problem.width)
        cell, direction = atlas.cell(lower, lower + width), rng.normal(size=4)
        patch, point = cell.patches[0], lower + width * rng.random(problem.width)
        least = cell.box.under(patch.least(direction, point[cells.columns]), point[cells.columns])
        values, losses = patch.worst(0, normal)
        worst, share = cell.box.under(values, point[cells.columns]), 0.2 / max(0.2, losses.max())
        loose, tight = patch.decided()
        for point in lower + width * rng.random((40, problem.width)):
            response, x = atlas.responses(point)[0], point[cells.columns]
            assert direction @ response.point >= least[0] @ x + least[1] - 1e-9
            assert not response.multipliers[loose].any() and not response.slacks[tight].any()
            rise = normal @ atlas.members[0].worst(response, 0, normal)
            assert share * normal @ response.point + rise >= share * (worst[0] @ x + worst[1]) - 1e-9


@pytest.mark.parametrize("way", ["pairs", "boxes", "weighted"])
@pytest.mark.parametrize("seed", range(3))
def test_against_a_grid_of_decisions(seed, way, monkeypatch):
    if way == "boxes":
        monkeypatch.setattr("pyomo_nrb._search.handlers.cells._PAIRS", 2)
        monkeypatch.setattr("pyomo_nrb._search.handlers.cells._UNDECIDED", 2)
    # The tree must find the optimum itself, or a cut that is too deep would go unnoticed.
    monkeypatch.setattr("pyomo_nrb._search.heuristics.schedule.can_try", lambda _: False)
    drawn = Drawn(seed, way == "weighted")
    m = drawn.model()
    info = solve(m, method="branch", work_limit=10)
    assert info.status == "optimal", info.message
    cost, worst = drawn.respond([x.value for x in m.x.values()])
    assert worst <= drawn.limit + 1e-5 and cost == close(info.objective, 1e-5)
    grid = [drawn.respond(x) for x in itertools.product(np.linspace(0, 2, 5), repeat=2)]
    assert info.objective <= min(cost for cost, worst in grid if worst <= drawn.limit + 1e-9) + 1e-6


@pytest.mark.parametrize("weighted", [False, True])
def test_an_empty_tree_says_which_condition_failed(weighted):
    m = Drawn(0, weighted, delta=50).model()
    m.limit.set_value(m.follower.y[0] + 10 * m.x[1] <= m.x[0] / 100 - 1.5)
    assert "near-optimal" not in (bilevel := solve(m, method="branch")).message and bilevel.status == "infeasible"
    m.limit.set_value(m.follower.y[0] <= 0.2)
    m.follower.cost.set_value(m.follower.cost.expr + 30 * m.follower.y[0] ** 2)
    assert "'limit'" in (robust := solve(m, method="branch")).message and robust.status == "infeasible"


@pytest.mark.parametrize(("count", "start"), [(2, 0), (12, 0), (2, 1e6)])
def test_a_penalty_weight_is_tuned_on_other_data(count, start):
    rng = np.random.default_rng(count)
    truth, (train, test) = rng.normal(size=count), rng.normal(size=(2, 3 * count, count))
    seen, unseen = train @ truth + 2 * rng.normal(size=len(train)), test @ truth
    m = pyo.ConcreteModel()
    m.weight = pyo.Var(bounds=(start, start + 40))
    m.fit = f = NearOptimalRobustLowerLevel(delta=None)
    f.w = pyo.Var(range(count))
    penalty = (m.weight - start) * sum(w**2 for w in f.w.values())
    f.loss = pyo.Objective(expr=sum((dot(row, f.w) - t) ** 2 for row, t in zip(train, seen, strict=True)) + penalty)
    m.error = pyo.Objective(expr=sum((dot(row, f.w) - t) ** 2 for row, t in zip(test, unseen, strict=True)) / 2)

    def error(weight):
        fitted = np.linalg.solve(train.T @ train + weight * np.eye(count), train.T @ seen)
        return np.sum((test @ fitted - unseen) ** 2) / 2

    near = min(np.linspace(0, 40, 401), key=error)
    best = minimize_scalar(error, bounds=(max(0, near - 0.1), min(40, near + 0.1)), options={"xatol": 1e-9}).fun
    info = solve(m, method="branch", work_limit=10)
    assert (info.status, info.objective) == ("optimal", close(best, 1e-5))


@pytest.mark.parametrize("bounds", [(None, None), (0, 9)])
def test_the_closed_form_holds_where_no_bound_is_within_reach(bounds):
    """Ten prices flatten a load to its mean of 3.45, and a near-optimal one exceeds that by sqrt(delta * 9 / 10)."""
    m, hours = pyo.ConcreteModel(), range(10)
    m.price, m.peak = pyo.Var(hours, bounds=(0, 2)), pyo.Var()
    m.home = f = NearOptimalRobustLowerLevel(delta=0.1)
    f.use = pyo.Var(hours, bounds=bounds)
    f.need = pyo.Constraint(expr=sum(f.use.values()) == 34.5)
    f.cost = pyo.Objective(expr=sum((f.use[t] - t / 10) ** 2 + m.price[t] * f.use[t] for t in hours))
    m.below = pyo.Constraint(hours, rule=lambda _, t: f.use[t] <= m.peak)
    m.cost = pyo.Objective(expr=m.peak)
    info = solve(m, method="branch", work_limit=10)
    assert (info.status, info.objective) == ("optimal", close(3.75, 1e-6)) and info.nodes < 10


def test_a_dense_follower_is_verified_without_a_global_solver(monkeypatch):
    """Clarabel's default regularisation fails on some of its adversaries."""
    monkeypatch.delattr("pyomo_nrb._checking.globally.OnModel.optimality")
    monkeypatch.syspath_prepend(str(Path(__file__).parents[2] / "benchmarks"))
    m = importlib.import_module("families").convex_model("qp", 50, 0, 1.0)
    info = solve(m, work_limit=0.5)
    assert info.objective < -40 and info.bound < info.objective and info.report.ok
