"""Spellings from other systems, and refusals in the user's own words."""

import pyomo.environ as pyo
import pytest
from routes import close, solve, transform

from pyomo_nrb import FollowerNotConvexError, NearOptimalRobustLowerLevel, verify


def frame(delta=0.25):
    """The leader raises x, which y follows, and y must stay below 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.f = f = NearOptimalRobustLowerLevel(delta=delta)
    f.y, f.loss, f.error = pyo.Var(bounds=(-20, 20)), pyo.Var(), pyo.Var([1, 2], domain=pyo.NonNegativeReals)
    m.limit = pyo.Constraint(expr=f.y <= 4)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m, f


def squared(m, f):
    f.defined = pyo.Constraint(expr=f.loss == (f.y - m.x) ** 2)
    f.cost = pyo.Objective(expr=f.loss)


def maximised(m, f):
    f.defined = pyo.Constraint(expr=(f.y - m.x) ** 2 + 2 * f.loss == 7)
    f.cost = pyo.Objective(expr=2 * f.loss, sense=pyo.maximize)


def absolute(m, f):
    f.cost = pyo.Objective(expr=abs(f.y - m.x) + abs(2 * m.x - 2 * f.y) + abs(f.y - m.x + 1))


def chained(m, f):
    f.each = pyo.Constraint([1, 2], rule=lambda _, i: f.error[i] == abs(i * (f.y - m.x)))
    f.defined = pyo.Constraint(expr=f.loss == f.error[1] + f.error[2] + abs(f.y - m.x + 1))
    f.cost = pyo.Objective(expr=f.loss)


@pytest.mark.parametrize("method", ["auto", "adversary_kkt"])
@pytest.mark.parametrize(
    ("spelling", "rise"), [(squared, 0.5), (maximised, 0.5), (absolute, 1 / 16), (chained, 1 / 16)]
)
def test_a_defined_loss_is_as_convex_as_its_definition(spelling, rise, method):
    m, f = frame()
    spelling(m, f)
    info = solve(m, method=method)
    assert (info.status, info.objective) == ("optimal", close(4 - rise, 1e-5)) and verify(m).ok
    assert f.y.value == close(m.x.value, 1e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda m, f: f.cost.set_value(-f.loss),
        lambda m, f: f.loss.setlb(1),
        lambda m, f: f.add_component("floor", pyo.Constraint(expr=f.loss >= f.y)),
        lambda m, f: m.limit.set_value(f.y + f.loss <= 4),
    ],
)
def test_an_equality_that_may_hold_the_loss_up_or_down_stays_one(change):
    m, f = frame()
    squared(m, f)
    change(m, f)
    with pytest.raises(FollowerNotConvexError, match=r"equality with the nonlinear term \(f.y - x\)\*\*2\."):
        transform(m, "nrb.kkt")


@pytest.mark.parametrize(
    ("term", "sense"),
    [
        (lambda y: y**3 / 3, pyo.minimize),
        (lambda y: 700 * y**2, pyo.maximize),
        (lambda y: 64 * pyo.sin(y), pyo.minimize),
    ],
)
def test_a_refusal_quotes_the_term_as_written(term, sense):
    m, f = frame()
    f.cost = pyo.Objective(expr=m.x * f.y + term(f.y), sense=sense)
    with pytest.raises(FollowerNotConvexError) as refusal:
        transform(m, "nrb.kkt")
    assert f"the term {term(f.y)}." in str(refusal.value)
