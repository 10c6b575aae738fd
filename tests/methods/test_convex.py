"""Convex followers, against closed forms."""

import math
import pickle

import pyomo.environ as pyo
import pytest
from routes import close, optimum, printed, solve, transform

from pyomo_nrb import (
    NearOptimalRobustLowerLevel,
    OptionError,
    UnsupportedModelError,
    decision_radius,
    radius,
    sweep,
    verify,
)

SCIP = {"display/verblevel": 0, "limits/gap": 1e-5, "limits/totalnodes": 50_000}


def tracking(delta=0.25, **keywords):
    """y follows x to within sqrt(delta), and must stay below 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta, **keywords)
    f.y = pyo.Var(bounds=(-20, 20))
    f.cost = pyo.Objective(expr=(f.y - m.x) ** 2)
    m.limit = pyo.Constraint(expr=f.y <= 4)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


def disc(delta=0.5, spelling="norm"):
    """The follower goes right in a disc of radius x, and can rise to sqrt(2 delta x - delta^2)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.y = pyo.Var([1, 2], bounds=(-12, 12))
    f.gain = pyo.Objective(expr=f.y[1], sense=pyo.maximize)
    squares = f.y[1] ** 2 + f.y[2] ** 2
    f.disc = pyo.Constraint(expr=pyo.sqrt(squares) <= m.x if spelling == "norm" else squares <= m.x**2)
    m.limit = pyo.Constraint(expr=f.y[2] <= 2)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("route", ["auto", "bilinear", "adversary_kkt"])
@pytest.mark.parametrize(("delta", "expected"), [(None, 4), (0, 4), (0.25, 3.5), (9, 1), (25, None), (math.inf, None)])
def test_tracking(route, delta, expected):
    assert optimum(tracking(delta), route) == close(expected, 1e-5)


@pytest.mark.parametrize("spelling", ["norm", "squares"])
@pytest.mark.parametrize(("delta", "expected"), [(None, 10), (0, 10), (0.5, 4.25), (math.inf, 2)])
def test_a_disc(spelling, delta, expected):
    assert optimum(disc(delta, spelling), "auto") == close(expected, 1e-5)


@pytest.mark.parametrize("name", ["nrb.dual_bilinear", "nrb.adversary_kkt"])
@pytest.mark.parametrize(("build", "expected"), [(tracking, 3.5), (disc, 4.25)])
def test_transformations(name, build, expected):
    m = pickle.loads(pickle.dumps(transform(build(), name, "nrb.indicator").clone()))
    pyo.SolverFactory("scip_direct").solve(m, options=SCIP)
    assert m.x.value == pytest.approx(expected, rel=1e-5) and verify(m).ok


def test_a_quadratic_follower_needs_no_big_m_from_the_user():
    m = tracking(None)
    m.follower.cap = pyo.Constraint(expr=m.follower.y <= 1 + m.x / 4)
    m.gain.set_value(m.follower.y - m.x / 2)
    pyo.SolverFactory("highs").solve(transform(m, "nrb.kkt", "gdp.bigm"))
    assert m.x.value == pytest.approx(4 / 3) and verify(m).ok


def test_the_extended_formulation_explains_itself():
    m = tracking()
    before = printed(m)
    with pytest.raises(UnsupportedModelError, match=r"not a polyhedron.*nrb.dual_bilinear"):
        transform(m, "nrb.extended")
    with pytest.raises(OptionError, match="not linear"):
        solve(disc(), solver="highs")
    assert printed(m) == before


def test_cuts_need_only_a_milp_solver():
    assert solve(tracking(), solver="highs").objective == pytest.approx(3.5)


@pytest.mark.parametrize("route", ["auto", "bilinear", "adversary_kkt"])
def test_ties_of_a_quadratic_follower(route):
    """Only y + z is pinned down, so at delta = 0 the follower may put everything into y."""
    m = tracking(0)
    f = m.follower
    f.z = pyo.Var(bounds=(1, 20))
    f.cost.set_value((f.y + f.z) ** 2 - 2 * m.x * (f.y + f.z))
    assert optimum(m, route) == pytest.approx(5)


def test_ties_along_a_cone_are_found():
    m = disc(0)
    f = m.follower
    f.gain.set_value(0.6 * f.y[1] + 0.8 * f.y[2] - pyo.sqrt(f.y[1] ** 2 + f.y[2] ** 2))
    m.x.value, f.y[1].value, f.y[2].value = 5, 0.6, 0.8
    assert verify(m).constraints[0].worst_case == pytest.approx(4, abs=1e-4)
    for near_the_apex in ((0, 0), (1e-8, -1e-8)):
        f.y[1].value, f.y[2].value = near_the_apex
        assert verify(m).constraints[0].worst_case == pytest.approx(4, abs=1e-4)
    # The optimal responses are t * (0.6, 0.8) for t up to x, so the limit allows x = 2.5 and no more.
    for x, is_robust in ((2.499, True), (2.501, False)):
        m.x.value, f.y[1].value, f.y[2].value = x, 0.6, 0.8
        assert verify(m).ok is is_robust
    info = solve(m, work_limit=0.3)
    assert 2 < info.objective <= 2.5 + 1e-3 and info.bound >= 2.5 - 1e-3 and verify(m).ok


def test_ties_where_the_gradient_vanishes():
    m = disc(0)
    f = m.follower
    f.gain.set_value(-((f.y[1] - m.x) ** 2))
    f.disc.set_value(f.y[1] ** 2 + f.y[2] ** 2 <= 25)
    m.x.value, f.y[1].value, f.y[2].value = 3, 3, 0
    assert verify(m).constraints[0].worst_case == pytest.approx(4)


def test_a_large_variable_does_not_hide_a_gap():
    m = tracking(0)
    f = m.follower
    f.far = pyo.Var(initialize=1000)
    f.cost.set_value((f.y - m.x) ** 2 / 1000 + 1000 * (f.far - 1000) ** 2)
    m.x.value, f.y.value = 9, 4
    report = verify(m)
    assert not report.followers[0].ok and report.constraints[0].worst_case == pytest.approx(9)


def test_an_optimum_without_multipliers_is_not_missed(caplog):
    """At x = 0 the disc is a point, where the follower has no KKT multipliers."""
    m = disc(None, "squares")
    m.follower.disc.set_value(m.follower.y[1] ** 2 + m.follower.y[2] ** 2 <= m.x)
    m.gain.set_value(-m.x)
    info = solve(m)
    assert (info.status, info.objective) == ("optimal", pytest.approx(0, abs=1e-6))
    transform(m, "nrb.kkt")
    assert "conservative" in caplog.text and "Slater" in verify(m).notes[-1]


def test_the_multiplier_of_a_cone_in_quadratic_spelling():
    m = disc(None, "squares")
    solve(m)
    assert m.follower.dual(m.follower.disc).value == pytest.approx(1 / 20, abs=1e-6)


def test_a_robust_objective():
    m = tracking(1, upper=[], robust_objective=True)
    m.gain.set_value(m.follower.y - m.x**2 / 8)
    assert optimum(m, "auto") == pytest.approx(1, abs=1e-5)  # x - 1 - x^2 / 8, at x = 4


def test_followers_of_different_classes_share_a_row():
    m = tracking(1)
    for name, domain in (("linear", pyo.NonNegativeReals), ("whole", pyo.NonNegativeIntegers)):
        block = NearOptimalRobustLowerLevel(delta=1.5)
        m.add_component(name, block)
        block.z = pyo.Var(domain=domain, bounds=(0, 9))
        block.cost = pyo.Objective(expr=block.z)
    m.limit.set_value(m.follower.y + m.linear.z + m.whole.z + m.x**2 <= 9.5)
    assert optimum(m, "auto") == pytest.approx(2, abs=1e-5)  # x + 1 + 1.5 + 1 + x^2


def test_the_heuristic():
    info = solve(tracking(), method="heuristic")
    assert (info.status, info.bound) == ("feasible", pytest.approx(4)) and info.objective == pytest.approx(
        3.5, abs=1e-5
    )
    m = disc(spelling="squares")
    m.x.setub(5)
    info = solve(m, method="heuristic")
    assert info.status == "feasible" and 4 < info.objective <= 4.25 and verify(m).ok


@pytest.mark.parametrize("solver", [None, "ipopt"])
@pytest.mark.parametrize(("build", "expected"), [(tracking, 3.5), (disc, 4.25)])
def test_the_local_method(build, expected, solver, nlp_solver):
    m = build()
    info = solve(m, method="local", solver=solver and nlp_solver())
    assert (info.status, info.bound) == ("local", math.inf) and "Local" in info.message
    assert info.objective == pytest.approx(expected, abs=1e-4) and verify(m).ok


def test_epsilon_replaces_the_disjunctions():
    m = tracking(None)
    m.follower.y.setub(3)
    m.gain.set_value(-m.follower.y - 10 * (m.x - 5) ** 2)
    transform(m, "nrb.kkt", epsilon=0.5)
    solver = pyo.SolverFactory("scip_direct")
    solver.solve(m, options=SCIP)
    assert 2.8 < m.follower.y.value < 2.95 and not verify(m).ok
    m.nrb_reformulation.epsilon = 1e-7
    solver.solve(m, options=SCIP)
    assert m.follower.y.value == pytest.approx(3, abs=1e-5)


def test_analysis():
    m = tracking()
    assert radius(m).value == pytest.approx(16, rel=1e-4)
    assert [record["objective"] for record in sweep(m, [0, 1, 4])] == pytest.approx([4, 3, 2])
    m.x.value = m.follower.y.value = 1
    assert (decision_radius(m).value, decision_radius(m).row) == (pytest.approx(9, rel=1e-5), "limit")
    m.limit.set_value(m.follower.y <= 20)
    assert decision_radius(m).value == math.inf


def test_the_report():
    m = tracking(4)
    m.follower.y.bounds = None, None
    m.x.value, m.follower.y.value = 1, 1.5
    report = verify(m)
    (follower,), (row,) = report.followers, report.constraints
    assert (follower.ok, follower.gap, follower.near_optimal_set_bounded) == (False, pytest.approx(0.25), True)
    assert (row.worst_case, row.response["follower.y"], row.safe_distance) == pytest.approx((3, 3, 2.5))
    m.follower.z = pyo.Var(initialize=0, bounds=(0, None))
    m.limit.set_value(m.follower.y + m.follower.z <= 4)
    assert (verify(m).constraints[0].margin, verify(m).followers[0].near_optimal_set_bounded) == (-math.inf, False)


def test_a_nonlinear_protected_row_is_not_reformulated_but_verified():
    m = tracking(4)
    m.limit.set_value((m.follower.y - 2) ** 2 <= 8)
    actions = [lambda m, name=name: transform(m, name) for name in ("nrb.dual_bilinear", "nrb.adversary_kkt")]
    for action in (lambda m: solve(m, method="responses"), *actions):
        with pytest.raises(UnsupportedModelError, match=r"'limit' is protected, but nonlinear.*verify"):
            action(m)
    m.x.value = m.follower.y.value = 1
    report = verify(m)
    assert not report.ok and report.constraints[0].worst_case == pytest.approx(9, abs=1e-6)
    m.x.value = m.follower.y.value = 2
    assert verify(m).ok
