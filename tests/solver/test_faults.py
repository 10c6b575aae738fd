"""A failure anywhere leaves the model as it was, and never turns into a verdict."""

import itertools
import signal
import sys
from contextlib import contextmanager

import pyomo.environ as pyo
import pytest
from problems import bounded_example
from pyomo.gdp import Disjunction
from routes import printed, solve, transform

from pyomo_nrb import NearOptimalRobustLowerLevel, NumericalError, OptionError
from pyomo_nrb._backends import external, interfaces
from pyomo_nrb._engines.lp import LinearProgram


def two_followers():
    """They share a protected row and the objective. One has a price, and one a range with a constant."""
    m = bounded_example(robust_objective=True)
    m.price = pyo.Var(bounds=(1, 2))
    m.second = f = NearOptimalRobustLowerLevel(delta=0.1)
    f.y = pyo.Var(bounds=(0, 3))
    f.need = pyo.Constraint(expr=pyo.inequality(2, f.y + 1, 9))
    f.cost = pyo.Objective(expr=m.price * f.y)
    m.shared = pyo.Constraint(expr=m.follower.y + f.y <= 9)
    m.income = pyo.Constraint(expr=m.price + f.dual(f.need) <= 9)
    return m


def with_logic():
    m = bounded_example()
    m.on = pyo.BooleanVar(range(2))
    m.either = Disjunction(expr=[[m.x <= 1], [m.x >= 2]])
    m.rule = pyo.LogicalConstraint(expr=pyo.atleast(1, *m.on.values(), m.either.disjuncts[0].indicator_var))
    return transform(m, "nrb.kkt")


def half_protected():
    m = two_followers()
    return transform(m, "nrb.extended", targets=[m.second])


CASES = {
    "nrb.kkt": two_followers,
    "nrb.extended": half_protected,
    "nrb.dual_bilinear": lambda: transform(bounded_example(), "nrb.kkt"),
    "nrb.adversary_kkt": lambda: bounded_example(robust_objective=True),
    "nrb.indicator": with_logic,
}


@contextmanager
def ctrl_c_at(victim):
    """Ctrl-C on the n-th call that the transformations' own code makes. Yields the counter of those calls."""
    calls = itertools.count()

    def profile(frame, event, _):
        if event == "call" and "_transformations" in frame.f_back.f_code.co_filename and next(calls) == victim:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(profile)
    try:
        yield calls
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("name", CASES)
def test_an_interrupted_transformation_leaves_the_model_as_it_was(name, caplog):
    m, clean = CASES[name](), CASES[name]()
    before = printed(m)
    with ctrl_c_at(None) as calls:
        transform(clean, name)
    count = next(calls)
    for step in range(1, 13):
        with pytest.raises(KeyboardInterrupt), ctrl_c_at(step * (count - 25) // 13):
            transform(m, name)
        assert printed(m) == before, step
    assert "ERROR" not in caplog.text
    assert printed(transform(m, name)) == printed(clean)
    assert printed(transform(m, name)) == printed(clean)  # a second time


def failing_at(victim, honest, failure):
    calls = itertools.count()

    def flaky(*arguments, **keywords):
        if next(calls) == victim:
            raise failure
        return honest(*arguments, **keywords)

    return flaky


def test_a_failed_lp_in_a_transformation_is_reported(monkeypatch):
    m, honest = bounded_example(), LinearProgram.solve
    before = printed(m)
    for victim in range(0, 12, 2):
        monkeypatch.setattr(LinearProgram, "solve", failing_at(victim, honest, NumericalError("no")))
        with pytest.raises(NumericalError):
            transform(m, "nrb.extended")
        assert printed(m) == before


@pytest.mark.parametrize("method", ["extended", "lazy", "heuristic", "bilinear", "adversary_kkt", "responses"])
@pytest.mark.parametrize(
    ("owner", "failure", "victims"),
    [(LinearProgram, NumericalError("no"), range(0, 40, 7)), (interfaces.Scip, Exception("LP solver"), range(2))],
)
def test_a_failed_solve_gives_no_false_verdict(method, owner, failure, victims, monkeypatch):
    honest, statuses = owner.solve, set()
    for victim in victims:
        monkeypatch.setattr(owner, "solve", failing_at(victim, honest, failure))
        info = solve(bounded_example(), method=method)
        statuses.add(info.status)
        assert info.bound <= -73 / 3 + 1e-5
        assert info.status != "optimal" or info.objective == pytest.approx(-73 / 3)
    assert "numerical_error" in statuses and statuses <= {"numerical_error", "feasible", "optimal"}


@pytest.mark.parametrize(
    ("solver", "remedy"),
    [
        ("highs", "pip install highspy"),
        ("scip", "pip install PySCIPOpt"),
        ("gurobi", "pip install gurobipy"),
        ("cplex", "pip install cplex"),
        ("cbc", "conda install -c conda-forge coincbc"),
        ("glpk", "conda install -c conda-forge glpk"),
        ("ipopt", "conda install -c conda-forge ipopt"),
        ("baron", "put it on the PATH"),
    ],
)
def test_a_missing_solver_says_how_to_install_it(solver, remedy, monkeypatch):
    monkeypatch.setattr(external, "_available", lambda _: False)
    with pytest.raises(OptionError, match=f"'{solver}' is not available.*{remedy}"):
        solve(bounded_example(), solver=solver)
