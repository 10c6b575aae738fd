"""Solutions come first, for every kind of follower, and the same work gives the same answer."""

import io
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import bounded_example
from routes import solve

from pyomo_nrb import NearOptimalRobustLowerLevel, sweep, verify
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._oracles.ensemble import Ensemble
from pyomo_nrb._presolve.scaling import scale

KINDS = ["linear", "quadratic", "integer", "conic"]


def charging(kind="linear", delta=0.3, homes=4, hours=6, highest=20):
    """Homes spread a need over some hours at the leader's prices, and share a line."""
    rng, m, times = np.random.default_rng(1), pyo.ConcreteModel(), range(hours)
    m.price = pyo.Var(times, bounds=(2, highest))
    m.average = pyo.Constraint(expr=sum(m.price.values()) <= 9 * hours)

    def home(b, _):
        b.use = pyo.Var(times, bounds=(0, 2), domain=pyo.Integers if kind == "integer" else pyo.Reals)
        b.need = pyo.Constraint(expr=sum(b.use.values()) == 3)
        bill = sum((m.price[t] + rng.uniform(0, 6)) * b.use[t] for t in times)
        squares = sum(x**2 for x in b.use.values())
        b.cost = pyo.Objective(expr=bill + {"quadratic": squares, "conic": pyo.sqrt(squares + 1)}.get(kind, 0))

    m.home = NearOptimalRobustLowerLevel(range(homes), delta=delta, rule=home)
    m.line = pyo.Constraint(
        times, rule=lambda _, t: sum(b.use[t] for b in m.home.values()) <= max(1.25, 3.4 / hours) * homes
    )
    m.profit = pyo.Objective(expr=sum((m.price[t] - t) * b.use[t] for b in m.home.values() for t in times), sense=-1)
    return m


@pytest.fixture
def without_a_tree(monkeypatch):
    monkeypatch.setattr(Portfolio, "branch", lambda self, pause: None)
    monkeypatch.setattr(Portfolio, "advance", lambda self, work: self.improve(math.inf))


@pytest.mark.parametrize("kind", KINDS)
def test_heuristics_alone_find_a_verified_solution(kind, without_a_tree):
    m = charging(kind, homes=2, hours=4)
    info = solve(m, work_limit=1.0 if kind == "conic" else 0.2)
    assert info.status == "time_limit" and verify(m).ok and info.objective > 0


def test_the_same_work_gives_the_same_answer():
    def run(seed):
        m = charging(homes=12, hours=12)
        info = solve(m, work_limit=0.3, seed=seed)
        return info.objective, info.bound, info.nodes, [p.value for p in m.price.values()]

    first = run(0)
    assert first == run(0) != run(1) and first[0] <= first[1] < math.inf


@pytest.mark.parametrize("method", ["auto", "branch", "adversary_kkt"])
def test_a_warm_start_is_tried_first(method):
    m = bounded_example()
    m.x.value = 2
    history = solve(m, method=method, warmstart=True).history
    assert next((event[1], event[3]) for event in history if event[1] is not None) == (pytest.approx(-8), "warm start")
    assert m.x.value == pytest.approx(11 / 9)
    assert "warm start" not in [event[3] for event in solve(m, method=method).history]


def test_a_warm_start_survives_a_limit_and_may_be_incomplete_or_bad():
    m = charging(homes=12, hours=12)
    best = solve(m, work_limit=0.3).objective
    assert solve(m, work_limit=0.01, warmstart=True).objective >= best - 1e-6 * best
    m.price[0].value = None
    m.price[1].set_value(1e9, skip_validation=True)
    assert solve(m, work_limit=0.3, warmstart=True).report.ok


def test_the_log_has_a_mip_solvers_columns():
    log = io.StringIO()
    info = solve(charging(delta=None), tee=log)
    header, *lines = log.getvalue().splitlines()[1:-1]
    assert header.split() == ["seconds", "nodes", "open", "incumbent", "bound", "gap", "found", "by"]
    found = [re.fullmatch(r" *[\d.]+ +\d+ +\d+ +(\S+) +\S+ +\S+  ([a-zA-Z ]+)", line) for line in lines]
    values = [float(match[1]) for match in found if match]
    assert values == sorted(values) and values[-1] == pytest.approx(info.objective, rel=1e-6)


def test_without_a_bound_the_message_names_what_to_bound():
    m = pyo.ConcreteModel()
    m.price, m.other = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    m.follower = f = NearOptimalRobustLowerLevel(delta=None)
    f.ours = pyo.Var(bounds=(1, 2))
    f.cost = pyo.Objective(expr=m.price * f.ours)
    m.revenue = pyo.Objective(expr=m.price * f.ours + m.other, sense=pyo.maximize)
    for method in ("auto", "branch"):
        info = solve(m, method=method, work_limit=0.5)
        assert info.bound == math.inf and info.report.ok and "bound 'price'." in info.message


def test_a_sweep_that_reuses_solutions_and_bounds_changes_no_answer():
    m = charging(homes=2, hours=2)
    deltas = [0.1, 1.0]
    records = sweep(m, deltas)
    alone = [solve(charging(delta=delta, homes=2, hours=2)) for delta in deltas]
    assert [(r["status"], r["objective"]) for r in records] == [(a.status, pytest.approx(a.objective)) for a in alone]


@pytest.mark.parametrize("delta", [0, 0.3, 5, math.inf])
def test_a_ceiling_is_never_below_the_worst_rise(delta):
    problem = scale(read_model(charging(delta=delta)).problem).problem
    oracles, rng = Ensemble(problem, Clock()), np.random.default_rng(0)
    normals = [problem.inequality(protected)[0] for protected in problem.protected]
    lower, upper = (np.where(problem.decisions, x[: problem.width], 0) for x in (problem.lower, problem.upper))
    for _ in range(10):
        point = rng.uniform(lower, upper)
        assert oracles.respond(point, np.zeros(len(point))) is not None
        oracles.assume(point)
        for k, normal in enumerate(normals):
            assert normal @ oracles.worst(k, normal).move <= oracles.ceiling(k, normal) + 1e-9 < 1e3
