"""Random convex followers, against a grid with SciPy's primal solves."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve
from scipy.optimize import minimize
from seeds import seeds

from pyomo_nrb import (
    NearOptimalRobustLowerLevel,
)
from pyomo_nrb._methods import auto
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._problem.status import Status


class Random:
    """One leader variable in [0, 4], and a follower with two variables."""

    def __init__(self, seed, kind, delta):
        rng = np.random.default_rng(seed)
        self.kind, self.delta = kind, delta
        self.shape = rng.normal(size=(2, 2)) / 2 + np.eye(2)
        self.pull, self.price, self.slope = rng.normal(size=(3, 2))
        self.rows, self.shifts = rng.normal(size=(2, 2)), rng.uniform(0, 0.5, 2)
        self.normal, self.value = rng.normal(size=2), rng.normal(size=3)
        # The limit passes between the best and the worst decision, so that it matters.
        self.limit = 0
        reached = [self.respond(x)[1] for x in (0.0, 2.0, 4.0)]
        self.limit = (min(reached) + max(reached)) / 2

    def cost(self, x, y):
        if self.kind == "soc":
            return sum(self.price[i] * y[i] for i in range(2))
        return sum(self.mixed(y)[i] ** 2 + (self.price[i] + self.slope[i] * x) * y[i] for i in range(2))

    def mixed(self, y):
        return [sum(self.shape[i, k] * y[k] for k in range(2)) for i in range(2)]

    def rooms(self, x, y, sqrt):
        rooms = [1 + self.shifts[i] * x - sum(self.rows[i, k] * y[k] for k in range(2)) for i in range(2)]
        if self.kind == "soc":
            rooms.append(
                1 + x / 2 - sqrt(sum((part - self.pull[i] * x / 8) ** 2 for i, part in enumerate(self.mixed(y))))
            )
        return rooms

    def respond(self, x):
        """The leader's cost, and the worst value of the protected row."""
        rows = [{"type": "ineq", "fun": lambda y: self.rooms(x, y, math.sqrt)}]
        settings = {"method": "SLSQP", "bounds": [(-5, 5)] * 2, "options": {"ftol": 1e-12}}
        best = minimize(lambda y: self.cost(x, y), [0.01, 0.02], constraints=rows, **settings)
        rows.append({"type": "ineq", "fun": lambda y: best.fun + self.delta - self.cost(x, y)})
        worst = minimize(lambda y: -self.normal @ y, best.x, constraints=rows, **settings)
        return self.value @ [x, *best.x], -worst.fun

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 4))
        m.follower = f = NearOptimalRobustLowerLevel(delta=self.delta)
        f.y = pyo.Var([0, 1], bounds=(-5, 5))
        f.cost = pyo.Objective(expr=self.cost(m.x, f.y))
        f.rows = pyo.ConstraintList()
        for room in self.rooms(m.x, f.y, pyo.sqrt):
            f.rows.add(room >= 0)
        m.limit = pyo.Constraint(expr=sum(self.normal[k] * f.y[k] for k in f.y) <= self.limit)
        m.cost = pyo.Objective(expr=self.value[0] * m.x + sum(self.value[k + 1] * f.y[k] for k in f.y))
        return m


@pytest.mark.parametrize(
    ("kind", "method", "seed"),
    [("qp", "auto", seed) for seed in seeds(12)]
    + [("qp", "responses", seed) for seed in seeds(12)]
    + [("soc", "auto", seed) for seed in range(6)]
    + [("qp", method, seed) for method in ("bilinear", "adversary_kkt") for seed in (1, 2)],
)
def test_against_a_grid(kind, method, seed, monkeypatch):
    if method == "responses":  # without ray cuts, so that the exact conditions do the work
        monkeypatch.setattr("pyomo_nrb._methods.responses._FEW_RAYS", 0)
    problem = Random(seed, kind, delta=[0.05, 0.3, 1.5][seed % 3])
    m = problem.model()
    info = solve(m, method=method)
    assert info.status == "optimal", info.message
    cost, worst = problem.respond(m.x.value)
    assert worst <= problem.limit + 1e-4 and cost == close(info.objective, 1e-4)
    grid = [problem.respond(x) for x in np.linspace(0, 4, 81)]
    assert info.objective <= min(cost for cost, worst in grid if worst <= problem.limit + 1e-7) + 1e-4


def test_our_own_search_has_the_end_of_the_time(monkeypatch):
    turns = []

    def stalled(task, optional):
        turns.append((task.clock.left(), task.progress.history[-1].seconds))
        return Outcome(Status.TIME_LIMIT)

    monkeypatch.setattr(auto, "_reformulated", stalled)
    monkeypatch.setattr(auto, "_while_the_gap_shrinks", lambda _: None)
    monkeypatch.setattr(auto, "_PRELUDE", 1e-4)
    problem = Random(1, "soc", delta=0.3)
    info = solve(problem.model(), time_limit=1000, work_limit=0.5)
    grid = [problem.respond(x) for x in np.linspace(0, 4, 41)]
    assert len(turns) == 1 and turns[0][0] <= 750 and info.history[-1][0] > turns[0][1]
    assert info.objective <= min(cost for cost, worst in grid if worst <= problem.limit) + 1e-3
