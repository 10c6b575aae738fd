"""The tree's bound for conic followers, with no solution to prune by, against closed forms."""

import math

import pyomo.environ as pyo
import pytest
from routes import solve

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._search.assembly import Plan
from pyomo_nrb._search.incumbent import Incumbent


def frame(delta, count=2):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 10))
    m.f = f = NearOptimalRobustLowerLevel(delta=delta)
    f.y = pyo.Var(range(count))
    return m, f


def ball(count=2):
    """The follower goes along the first axis in a ball of radius x, and can rise to sqrt(x - 1 / 4) on another."""
    m, f = frame(0.5, count)
    f.cost = pyo.Objective(expr=-f.y[0])
    f.ball = pyo.Constraint(expr=pyo.sqrt(sum(y**2 for y in f.y.values())) <= m.x)
    m.limit = pyo.Constraint(expr=f.y[1] <= 2)
    m.cost = pyo.Objective(expr=-m.x)
    return m, -4.25


def projection():
    """It takes the point of the unit disc nearest to (x, 1), whose height is 1 / sqrt(1 + x^2)."""
    m, f = frame(None)
    f.cost = pyo.Objective(expr=(f.y[0] - m.x) ** 2 + (f.y[1] - 1) ** 2)
    f.disc = pyo.Constraint(expr=f.y[0] ** 2 + f.y[1] ** 2 <= 1)
    m.cost = pyo.Objective(expr=f.y[1] + m.x * 3 / 10**1.5)
    return m, 19 / 10**1.5


def utility():
    """It spends a third of the budget x on the first good."""
    m, f = frame(None)
    f.y.setlb(0.01)
    f.cost = pyo.Objective(expr=-pyo.log(f.y[0]) - 2 * pyo.log(f.y[1]))
    f.budget = pyo.Constraint(expr=f.y[0] + f.y[1] <= m.x)
    m.cost = pyo.Objective(expr=m.x - 6 * f.y[0] + 20 * math.e)
    return m, 20 * math.e - 10


@pytest.mark.parametrize(("build", "gap"), [(ball, 1e-3), (projection, 0.15), (utility, 1e-3)])
def test_the_bound_nears_the_optimum_from_below(build, gap):
    """The projection's optimum is flat, and the error of a box falls only with its width."""
    m, optimum = build()
    plan = Plan(scale(read_model(m).problem).problem)
    search = plan.search(Incumbent(plan.problem), Clock())
    search.run(lambda search: search.nodes >= 50)
    assert optimum - gap * abs(optimum) <= plan.problem.objective(search.bound) <= optimum + 1e-6


def test_a_large_cone_gets_a_close_bound():
    m, optimum = ball(60)
    info = solve(m, rel_gap=1e-3, work_limit=5)
    assert info.method == "branch" and info.objective == pytest.approx(optimum, rel=1e-3)
    assert optimum * 1.001 <= info.bound <= optimum + 1e-6
