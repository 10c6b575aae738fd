"""Reformulations of models with loose bounds, mixed units, far origins, a big M or a flat cost."""

import logging
import random

import pyomo.environ as pyo
import pytest
from disguises import OPTIMA, Disguise, Writer, disc, fixed_charge, linear, market, prices, quadratic, switched_linear
from routes import printed, solve, transform

from pyomo_nrb import NearOptimalRobustLowerLevel, verify
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._methods import responses
from pyomo_nrb._methods.progress import Progress
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._solver.config import new_config

MIXED = (-4, -2, 0, 3, 6)
DISGUISES = {
    "loose": Disguise(no_bound=1e9),
    "infinite": Disguise(no_bound=1e20),
    "far": Disguise(origin=1.7e9),
    "units": Disguise(3, MIXED),
    "units, loose": Disguise(5, MIXED, no_bound=1e17),
}


def by_itself(model):
    """What the method finds, before any heuristic can put it right."""
    reading, clock = read_model(model), Clock()
    scaled, log = scale(reading.problem), lambda _: None
    task = Task(reading, scaled, new_config(), clock, log, Progress(scaled.problem, clock, log))
    return responses.solve(task), reading.problem


def near(optimum):
    return pytest.approx(optimum, rel=1e-4, abs=1e-6)


CASES = [(model, name) for model in OPTIMA if model is not disc for name in ("far", "units, loose")]
CASES += [(model, name) for model in (prices, market, quadratic) for name in ("loose", "infinite", "units")]


@pytest.mark.parametrize(("model", "disguise"), CASES, ids=lambda part: getattr(part, "__name__", part))
def test_the_optimum_is_proven_in_any_disguise(model, disguise):
    m, factor = model(DISGUISES[disguise])
    outcome, problem = by_itself(m)
    assert problem.objective(outcome.bound) / factor == near(OPTIMA[model]), outcome.detail
    for variable, x in zip(read_model(m).variables, outcome.point.tolist(), strict=False):
        variable.set_value(x, skip_validation=True)
    assert verify(m).ok and pyo.value(m.goal) / factor == near(OPTIMA[model])


def test_a_term_that_vanishes_needs_no_value():
    m, _ = quadratic(Disguise(no_bound=1e9))
    m.f.cost.expr += 0 * (m.f.y - m.f.z) ** 2
    assert solve(m, method="responses").objective == near(OPTIMA[quadratic])


def test_a_curved_row_in_other_units():
    m, factor = disc(Disguise(7, (-2, 2), origin=1e6))
    info = solve(m, method="responses")
    assert (info.status, info.objective / factor) == ("optimal", near(OPTIMA[disc]))


@pytest.mark.parametrize("method", ["extended", "lazy", "bilinear", "adversary_kkt", "heuristic", "local"])
def test_every_method_restates_the_model_and_leaves_it_alone(method):
    model = switched_linear
    m, factor = model(Disguise(7, (-2, 0, 2), origin=1e6, no_bound=1e17))
    before = printed(m)
    info = solve(m, method=method, load_solutions=False)
    assert printed(m) == before
    assert info.bound / factor <= OPTIMA[model] + 1e-4 and info.objective / factor >= OPTIMA[model] - 1e-4
    assert info.status == "optimal" or method in ("heuristic", "local")


@pytest.mark.parametrize("big", [1e6, 1e8, 1e12])
def test_a_fixed_charge_of_any_size(big):
    info = solve(fixed_charge(Disguise(), big)[0], method="responses")
    assert (info.status, info.objective) == ("optimal", pytest.approx(4))


def test_multipliers_come_back_in_the_users_units():
    m, _ = market(Disguise(3, MIXED))
    solve(m, method="responses")
    assert verify(m).ok and pyo.value(m.goal) == near(18 * Writer(Disguise(3, MIXED), 1).objective_factor)


def test_a_bound_that_cannot_be_shown_to_be_idle_is_named():
    outcome, problem = by_itself(disc(Disguise(no_bound=1e9))[0])
    assert (problem.cost @ outcome.point, outcome.bound) == (near(OPTIMA[disc]), -float("inf"))
    assert "-1e+09 on 'f.y'" in outcome.detail


@pytest.mark.parametrize("level", ["leader", "follower"])
def test_a_huge_bound_that_binds_is_kept(level):
    w = Writer(Disguise(), None)
    x, y, z = (
        w.variable(w.m, "x", 0, 1),
        w.variable(w.f, "y", 0, 1),
        w.variable(w.m if level == "leader" else w.f, "z", 0, 1e9),
    )
    w.at_most(w.f, "demand", x, y)
    w.at_most(w.m if level == "leader" else w.f, "least", 1, z + y)
    m, _ = w.finished(y - z if level == "follower" else y, x - z)
    info = solve(m, method="lazy")
    assert (info.status, info.objective) == ("optimal", pytest.approx(-1e9, abs=1e-3))


def test_a_loose_bound_on_what_the_adversary_wants_stays():
    """More of y costs the follower nothing, so only its bound limits the threat."""
    w = Writer(Disguise(no_bound=1e9), 1)
    x, y, z = w.variable(w.m, "x", 0, 1), w.variable(w.f, "y", 0, None), w.variable(w.f, "z", 0, 1, integer=True)
    w.at_most(w.f, "demand", x, y + z)
    w.at_most(w.m, "limit", y, 5)
    assert solve(w.finished(z, x)[0], method="responses").objective is None


def test_the_leader_gains_nothing_from_a_power_among_other_terms():
    w = Writer(Disguise(), None)
    x, y, z = w.variable(w.m, "x", 0, 15), w.variable(w.f, "y", 0, 20), w.variable(w.f, "z", 0, 20)
    m, _ = w.finished((x + 2 * y - 15) ** 4 + (z - y) ** 2, (10 - x) ** 3 + (10 - y) ** 3)
    info = solve(m, method="responses")
    assert info.objective == pytest.approx(230.267692, rel=1e-6) and info.bound <= 230.267692


@pytest.mark.parametrize("bound", [1e9, 1e17, 1e20])
@pytest.mark.parametrize("model", [linear, quadratic], ids=lambda model: model.__name__)
def test_a_transformation_sees_through_a_followers_loose_bounds(model, bound):
    m, _ = model(Disguise(no_bound=bound))
    m.x.setub(10)
    m.f.y.setlb(0)
    pyo.SolverFactory("scip_direct").solve(transform(m, "nrb.adversary_kkt", "nrb.indicator"))
    assert pyo.value(m.goal) == near(OPTIMA[model])


@pytest.mark.parametrize(
    ("model", "disguise", "culprit"),
    [
        (prices, Disguise(no_bound=1e9), "1e+09 on 'x'"),
        (linear, Disguise(origin=1.7e9), "values of about"),
        (linear, Disguise(exponents=(6,)), "values of about"),
        (switched_linear, Disguise(), "'limit'"),
    ],
)
def test_a_transformation_warns_of_numbers_that_it_must_keep(model, disguise, culprit, caplog):
    with caplog.at_level(logging.WARNING):
        transform(model(disguise)[0], "nrb.kkt", derive_bounds=False)
    assert "may miss the optimum" in caplog.text and culprit in caplog.text


def charging(count, seed):
    """Cars charge in the hours that are cheapest for them, under one feeder. The retailer sets 24 prices."""
    wholesale = [6, 5, 5, 4, 4, 5, 8, 12, 13, 11, 9, 8, 7, 7, 8, 9, 12, 17, 19, 16, 12, 10, 8, 7]
    draw, hours, m = random.Random(seed), range(24), pyo.ConcreteModel()
    m.price = pyo.Var(hours, bounds=(5, 40))
    m.fair = pyo.Constraint(expr=sum(m.price.values()) <= 480)
    m.car = NearOptimalRobustLowerLevel(range(count), delta=None)
    for car in m.car.values():
        favourite, impatience = draw.gauss(18, 3), draw.uniform(0.5, 2)
        energy, power = round(draw.uniform(6, 14), 1), draw.choice([2.3, 3.7])
        wait = [round(impatience * abs((t - favourite + 12) % 24 - 12), 2) for t in hours]
        car.charge = pyo.Var(hours, bounds=(0, power))
        car.full = pyo.Constraint(expr=sum(car.charge.values()) == energy)
        car.bill = pyo.Objective(expr=sum((m.price[t] + wait[t]) * car.charge[t] for t in hours))
    half = sum(car.charge[0].ub for car in m.car.values()) / 2
    m.feeder = pyo.Constraint(hours, rule=lambda m, t: sum(car.charge[t] for car in m.car.values()) <= half)
    margins = ((m.price[t] - wholesale[t]) * car.charge[t] for car in m.car.values() for t in hours)
    m.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("count", "seed", "profit"), [(5, 0, 720.3138333), (4, 1, 606.2065)])
def test_scip_keeps_the_optimum_of_a_tariff(count, seed, profit):
    """Its own cuts for SOS1 sets remove it."""
    info = solve(charging(count, seed), method="responses", solver="scip_direct")
    assert (info.status, info.objective) == ("optimal", pytest.approx(profit, rel=1e-7))
