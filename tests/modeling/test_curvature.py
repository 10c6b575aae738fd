"""Which functions are recognised as convex, and that their cones and gradients are right."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import exp, log, sqrt
from routes import printed, solve, transform
from scipy.optimize import minimize

from pyomo_nrb import (
    FollowerNotConvexError,
    ModelError,
    NearOptimalRobustLowerLevel,
    exponential_cone,
    power_cone,
    verify,
)
from pyomo_nrb._problem import cones

BOUNDS = [(0.1, 4), (0.1, 4), (-3, 3)]
COSTS = {
    "expanded square": lambda x, a, b, c: a * a + 2 * b**2 + 2 * a * b + c * c - x * a - 3 * b,
    "weighted square": lambda x, a, b, c: x * (a - 2) ** 2 + (b - c) ** 2 + c**2,
    "exp": lambda x, a, b, c: exp(a - x) + exp(-c) + exp(b**2 / 4) - a + c - b,
    "two to the": lambda x, a, b, c: 2**c + exp(a) * exp(-b) - c - a + b**2,
    "log": lambda x, a, b, c: -x * log(a) - pyo.log10(b + 1) + a + b / 4 + c**2,
    "entropy": lambda x, a, b, c: a * log(a) + b * log(b / x) + c**2,
    "relative entropy": lambda x, a, b, c: a * log(a / b) + (b - x) ** 2 + c**2,
    "log-sum-exp": lambda x, a, b, c: log(exp(a) + 2 * exp(-c) + 1) + (a - x) ** 2 + c**2 + b,
    "powers": lambda x, a, b, c: a**1.5 + c**4 + b * b * b - x * (a + b + c),
    "roots": lambda x, a, b, c: a + b - x * sqrt(a) - b**0.3 + c**2,
    "reciprocals": lambda x, a, b, c: x / a + a + b**-2 + b + c**2,
    "queue": lambda x, a, b, c: a / (5 - a) - a / x + b + c**2,
    "congestion": lambda x, a, b, c: a * (1 + 0.15 * (a / 2) ** 4) - x * a + b + c**2,
    "absolute value": lambda x, a, b, c: 3 * abs(a - x) + abs(c + 1) + a + b,
    "norm": lambda x, a, b, c: sqrt((a - x) ** 2 + c**2 + 1) + a / 2 + b,
    "expanded norm": lambda x, a, b, c: (a * a - 2 * a + c * c + 2) ** 0.5 + x * a / 4 + b,
    "square over linear": lambda x, a, b, c: (c - x) ** 2 / a + a + b + c**2,
    "geometric mean": lambda x, a, b, c: a**2 + b**2 - x * sqrt(a * b) + c**2,
    "weighted form": lambda x, a, b, c: x * (a**2 + a * b + b**2) + (x * c - 1) * (x * c - 1) - 3 * a,
    "of products": lambda x, a, b, c: 1 / a**2 + 1 / exp(c) - log(a * b) - (a * b) ** 0.4 + a + x * b + c,
    "cosh": lambda x, a, b, c: pyo.cosh(c - x) + (a - x) ** 4 + b + (0 * x * a) ** 2 + a,
    "Cobb-Douglas": lambda x, a, b, c: a + b - x * a**0.3 * b**0.4 + c**2,
}
CONSTRAINTS = {
    "ball": lambda x, a, b, c: a**2 + b**2 + c**2 <= x + 2,
    "cone by squares": lambda x, a, b, c: (a - x) ** 2 + c**2 <= b**2,
    "cone by products": lambda x, a, b, c: b * b >= c * c + x,
    "cone by root": lambda x, a, b, c: sqrt(a**2 + c**2) <= b + x - 1,
    "rotated cone": lambda x, a, b, c: c**2 + 1 <= 2 * a * (b + 1),
    "hyperbola": lambda x, a, b, c: a * b >= x,
    "exponential cone": lambda x, a, b, c: exponential_cone(c, a, b),
    "exponential cone of the leader's": lambda x, a, b, c: exponential_cone(x / 4, a, b),
    "power cone": lambda x, a, b, c: power_cone(a, b, c, 0.3),
    "log": lambda x, a, b, c: log(a) + log(b) >= c - x,
}


def model(cost, constraint=None, delta=0.3, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(2, 2), initialize=2)
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta, **keywords)
    f.y = pyo.Var(range(3), bounds=lambda _, k: BOUNDS[k], initialize=1)
    f.cost = pyo.Objective(expr=cost(m.x, *f.y.values()))
    if constraint is not None:
        f.row = pyo.Constraint(expr=constraint(m.x, *f.y.values()))
    m.limit = pyo.Constraint(expr=f.y[0] + f.y[1] / 2 + f.y[2] <= 50)
    m.cost = pyo.Objective(expr=m.x)
    return m


def by_scipy(m):
    """The follower's optimum, and the worst value of the leader's row."""

    def at(expression):
        def function(y):
            m.follower.y.set_values(dict(enumerate(np.clip(y, *np.transpose(BOUNDS)))))
            return pyo.value(expression)

        return function

    row = m.follower.component("row")
    rows = [] if row is None else [{"type": "ineq", "fun": at(row.expr.args[1] - row.expr.args[0])}]
    settings = {"method": "SLSQP", "bounds": BOUNDS, "options": {"ftol": 1e-12, "maxiter": 500}}
    best = minimize(at(m.follower.cost), [1.5, 2.5, 0.2], constraints=rows, **settings)
    rows.append({"type": "ineq", "fun": at(best.fun + 0.3 - m.follower.cost.expr)})
    return best.fun, -minimize(at(-m.limit.body), best.x + 0.01, constraints=rows, **settings).fun


def agrees_with_scipy(m):
    expected = by_scipy(m.clone())
    info = solve(m)
    assert info.status == "optimal", info.message
    found = (pyo.value(m.follower.cost), info.report.constraints[0].worst_case)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", COSTS)
def test_costs(name):
    agrees_with_scipy(model(COSTS[name]))


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(name):
    agrees_with_scipy(model(lambda x, a, b, c: a + 2 * b - 3.5 * c, CONSTRAINTS[name]))


def test_a_concave_function_may_be_maximised():
    m = model(lambda x, a, b, c: x * log(a) - a - (b - 1) ** 2 - c**2)
    m.follower.cost.sense = pyo.maximize
    assert solve(m).status == "optimal" and m.follower.y[0].value == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("assumed", [False, True])
@pytest.mark.parametrize(
    ("cost", "constraint", "message"),
    [
        (lambda x, a, b, c: a * b + c**2, None, r"'follower.cost'.*follower.y\[0\]\*follower.y\[1\]"),
        (lambda x, a, b, c: a - c**2, None, r"'follower.cost'.*follower.y\[2\]\*\*2"),
        (lambda x, a, b, c: a + c**3, None, r"not convex.*follower.y\[2\]\*\*3"),
        (lambda x, a, b, c: b + log(a), None, r"not convex.*log"),
        (lambda x, a, b, c: pyo.sin(c), None, r"not convex.*sin"),
        (lambda x, a, b, c: a, lambda x, a, b, c: a**2 + c**2 >= 1, r"'follower.row'.*not convex"),
        (lambda x, a, b, c: a, lambda x, a, b, c: a**2 <= c**2, r"'follower.row'.*signs"),
        (lambda x, a, b, c: a, lambda x, a, b, c: a**2 == b, r"'follower.row'.*equality"),
    ],
)
def test_nonconvex_followers_are_not_reformulated(cost, constraint, message, assumed):
    m = model(cost, constraint, assume_convex=assumed)
    before = printed(m)
    for action in (lambda m: solve(m, method="responses"), lambda m: transform(m, "nrb.kkt")):
        with pytest.raises(FollowerNotConvexError, match=f"{message}.*SolverFactory"):
            action(m)
    assert printed(m) == before


def test_a_nonconvex_follower_is_verified_globally():
    m = model(lambda x, a, b, c: a + b - (c - 0.5) ** 2)
    m.follower.y.set_values({0: 0.1, 1: 0.1, 2: 3})  # a local minimum
    assert verify(m).followers[0].gap == pytest.approx(6, abs=1e-6)
    m.follower.y[2] = -3
    assert verify(m).ok


@pytest.mark.parametrize("method", ["auto", "bilinear"])
def test_convexity_may_be_assumed(method):
    def cost(x, a, b, c):
        return a + b + c**2 + pyo.cos(c - x)

    with pytest.raises(FollowerNotConvexError, match="assume_convex=True"):
        solve(model(cost), method="bilinear")
    m = model(cost, assume_convex=True)
    agrees_with_scipy(m)
    m.x.bounds = 1, 2
    m.limit.set_value(m.follower.y[2] <= 0.1)
    m.cost.sense = pyo.maximize
    info = solve(m, method=method)
    assert info.status == "optimal" and "assume_convex" in info.report.notes[0]
    assert 1 < m.x.value < 2 and info.report.constraints[0].margin == pytest.approx(0, abs=1e-5)


def test_the_helpers_refuse_unknown_signs():
    m = model(COSTS["exp"])
    a, b, c = m.follower.y.values()
    with pytest.raises(ModelError, match="lower bound of 0"):
        exponential_cone(a, c, b)
    with pytest.raises(ModelError, match="lower bound of 0"):
        power_cone(a, c, b, 0.5)
    with pytest.raises(ModelError, match="alpha"):
        power_cone(a, b, c, 1)


def test_a_sign_may_follow_from_the_leaders():
    m = model(lambda x, a, b, c: c - a - b, lambda x, a, b, c: a**2 + b**2 <= c**2)
    m.follower.sign = pyo.Constraint(expr=m.follower.y[2] >= m.x)
    assert solve(m).report.followers[0].optimum == pytest.approx(3 - 3 * math.sqrt(2), abs=1e-5)


@pytest.mark.parametrize(("moving", "expected"), [(True, 1), (False, 0.5)])
def test_an_entropy_whose_argument_may_be_held_at_zero(moving, expected):
    m = model(lambda x, a, b, c: a * log(a) + b * log(b) + c**2, lambda x, a, b, c: a + b == 1)
    a, b, _ = m.follower.y.values()
    a.setlb(0), b.setlb(0)
    m.x.domain, m.x.bounds = pyo.Binary, (0, 1)
    m.follower.open = pyo.Constraint(expr=a <= (m.x if moving else 1))
    m.cost.set_value(10 * m.x + b)
    info = solve(m)
    assert (info.status, info.objective) == ("optimal", pytest.approx(expected, abs=1e-5))


def test_a_square_may_vanish():
    m = model(COSTS["exp"])
    m.weight = pyo.Param(initialize=0, mutable=True)
    m.follower.y.set_values(dict.fromkeys(range(3)))
    m.follower.cost.set_value(m.follower.cost.expr + (m.weight * m.follower.y[0]) ** 2)
    assert solve(m).status == "optimal"


def test_a_logarithm_has_no_limit():
    m = model(lambda x, a, b, c: a + b + c**2, lambda x, a, b, c: a <= log(1 + b), delta=math.inf)
    for variable in m.follower.y.values():
        variable.setub(None)
    m.limit.set_value(m.follower.y[0] <= 50)
    assert verify(m).constraints[0].margin == -math.inf


def test_zero_log_zero_is_zero():
    m = model(lambda x, a, b, c: a * log(a) + b + c**2)
    m.follower.y[0].setlb(0)
    m.follower.y.set_values({0: 0, 1: 0.1, 2: 0})
    assert verify(m).followers[0].gap == pytest.approx(1 / math.e, abs=1e-6)


@pytest.mark.parametrize(
    "cone", [cones.SecondOrder(3), cones.Rotated(3), cones.Exponential(), cones.Power(0.3)], ids=repr
)
def test_each_cone_knows_its_dual(cone):
    points = np.random.default_rng(0).normal(size=(4000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    members = np.array([point for point in points if cone.contains(point)])
    assert cone.contains(cone.interior)
    for point in points[:300]:
        least = (members @ point).min()
        assert least >= 0 if cone.contains(cone.dual @ point) else least < 0.1
