"""A bad model gets an error that names the component, and stays as it was."""

import math

import pyomo.environ as pyo
import pytest
from problems import bounded_example
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from routes import printed, solve, transform

from pyomo_nrb import ModelError, NearOptimalRobustLowerLevel, UnsupportedModelError, verify


def second_follower(m, parent=None, **keywords):
    block = NearOptimalRobustLowerLevel(delta=1, **keywords)
    (m if parent is None else parent).other = block
    block.z = pyo.Var(bounds=(0, 1))
    block.cost = pyo.Objective(expr=block.z)
    return block


def valueless(m):
    m.p = pyo.Param(mutable=True)
    return m.p


def fixed_without_value(m):
    m.u = pyo.Var()
    m.u.fix()
    return m.u


def row(block, relation):
    block.bad = pyo.Constraint(expr=relation)


FAULTS = {
    "'follower' has no active objective": lambda m: m.follower.cost.deactivate(),
    "'follower.cost' and 'follower.more'": lambda m: setattr(m.follower, "more", pyo.Objective(expr=m.x)),
    "leader has 2 active objectives": lambda m: setattr(m, "more", pyo.Objective(expr=m.x)),
    "no active follower": lambda m: m.follower.deactivate(),
    "delta of 'follower' is NaN": lambda m: setattr(m.follower, "delta", math.nan),
    "delta of 'follower' uses Param 'p'": lambda m: setattr(m.follower, "delta", valueless(m)),
    "delta of 'follower' must be one number": lambda m: setattr(m.follower, "delta", m.x),
    "'bad' has a NaN or infinite coefficient on 'x'": lambda m: row(m, math.nan * m.x <= 1),
    "'follower.bad' has a NaN or infinite coefficient": lambda m: row(m.follower, math.inf * m.follower.y <= 1),
    "'follower.bad'.*(NaN|nan)": lambda m: row(m.follower, m.follower.y <= math.nan),
    "'follower.cost' has a NaN": lambda m: m.follower.cost.set_value(math.nan * m.follower.y),
    "'x'.*(NaN|nan)": lambda m: m.x.setub(math.nan),
    "'follower.bad' uses Param 'p'": lambda m: row(m.follower, valueless(m) * m.follower.y <= 1),
    "'bad' uses Param 'p'": lambda m: row(m, m.x <= valueless(m)),
    "variable 'x' uses Param 'p'": lambda m: m.x.setub(valueless(m)),
    "'cost' uses Param 'p'": lambda m: m.cost.set_value(valueless(m) * m.x),
    "'u', which is fixed without a value": lambda m: row(m, m.x + fixed_without_value(m) <= 1),
    "'follower.y' is owned twice": lambda m: second_follower(m, variables=[m.follower.y]),
    "'follower.other' is nested in follower 'follower'": lambda m: second_follower(m, m.follower),
    "'other.bad' .* uses 'follower.y'": lambda m: row(second_follower(m), m.other.z >= m.follower.y),
    "'other.cost' .* uses 'follower.y'": lambda m: second_follower(m).cost.set_value(m.other.z * m.follower.y),
    "upper= of 'other' names 'follower.demand'": lambda m: second_follower(m, upper=m.follower.demand),
    "robust_objective=True": lambda m: second_follower(m, upper=[m.cost]),
    "lower= of 'other' .* not an active block": lambda m: second_follower(m, lower=pyo.ConcreteModel()),
    "variables= of 'other' takes Var": lambda m: second_follower(m, variables=["y"]),
    "holds the Disjunct": lambda m: setattr(
        m.follower, "d", Disjunction(expr=[[m.follower.y <= 1], [m.follower.y >= 2]])
    ),
    "cannot be protected": lambda m: setattr(m, "d", Disjunction(expr=[[m.follower.y <= 1], [m.x >= 2]])),
}


@pytest.mark.parametrize(
    "action", [solve, verify, lambda m: transform(m, "nrb.kkt"), lambda m: transform(m, "nrb.extended")]
)
@pytest.mark.parametrize("message", FAULTS)
def test_refusal(message, action, caplog):
    m = bounded_example()
    FAULTS[message](m)

    def state():
        return [(c.name, c.active, getattr(c, "_value", None)) for c in m.component_objects(descend_into=True)]

    before = state()
    caplog.clear()
    with pytest.raises(ModelError, match=message):
        action(m)
    assert state() == before
    assert not caplog.records


def test_delta_is_required_and_numeric():
    with pytest.raises(ModelError, match="needs delta="):
        NearOptimalRobustLowerLevel()
    with pytest.raises(ModelError, match=r"not '0\.5'"):
        NearOptimalRobustLowerLevel(delta="0.5")


def test_an_abstract_model_needs_an_instance():
    with pytest.raises(ModelError, match="create_instance"):
        solve(pyo.AbstractModel())


def test_branching_names_what_it_cannot_take():
    m = bounded_example()
    m.cost.set_value(m.x**3)
    before = printed(m)
    with pytest.raises(UnsupportedModelError, match=r"cost is not quadratic.*auto"):
        solve(m, method="branch")
    assert printed(m) == before


def test_an_unknown_component_is_not_skipped():
    m = bounded_example()
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x >= 2))
    with pytest.raises(UnsupportedModelError, match="'pair' is a Complementarity"):
        solve(m)
