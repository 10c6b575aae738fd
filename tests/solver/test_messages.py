"""What the solver tells a new user."""

import io
import re

import pyomo.environ as pyo
import pytest
from problems import bounded_example, first_example
from routes import solve

from pyomo_nrb import ModelError, NearOptimalRobustLowerLevel, UnsupportedModelError


def rounds(model, **options):
    log = io.StringIO()
    info = solve(model, tee=log, **options)
    return info, re.findall(r" s  (round \d.*)", log.getvalue())


def test_each_round_shows_nodes_incumbent_bound_and_gap():
    _, lines = rounds(bounded_example(), method="lazy")
    assert re.search(r"1 row\(s\) broken; \d+ nodes, incumbent -, bound -29, gap -$", lines[0])
    assert re.search(r"incumbent -24.33333\d, bound -24.33333\d, gap 0.00%$", lines[-1])


def test_a_heuristic_round_claims_no_bound_of_its_own():
    assert ", bound -29, gap " in rounds(bounded_example(), method="heuristic")[1][-1]


def test_rounds_of_an_integer_follower_say_what_is_left():
    m = bounded_example(None)
    m.x.domain = m.follower.y.domain = pyo.Integers
    m.x.bounds = m.follower.y.bounds = (0, 10)
    info, lines = rounds(m, method="responses")
    assert "1 follower(s) can do better" in lines[0] and "protected" not in lines[0]
    assert f"incumbent {info.objective:g}," in lines[-1]


def forgetful(*sets, **keywords):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x - m.y)
    m.follower = NearOptimalRobustLowerLevel(*sets, delta=0.1, **keywords)
    for follower in m.follower.values():
        follower.cost = pyo.Objective(expr=m.y)
    return m


@pytest.mark.parametrize("sets", [(), ([1, 2],)])
def test_a_follower_without_variables_is_refused(sets):
    with pytest.raises(ModelError, match=r"has no variables: 'y' in its objective is the leader's.*variables="):
        solve(forgetful(*sets))


def test_a_follower_that_its_data_leave_no_choice_is_solved():
    fixed, listed, member, empty = forgetful(), forgetful(variables=lambda m: m.y), forgetful([1, 2]), forgetful()
    fixed.follower.z = pyo.Var()
    fixed.follower.z.fix(1)
    listed.y.fix(1)
    member.follower[1].z = pyo.Var(bounds=(0, 1))
    empty.follower.z = pyo.Var([])
    assert [solve(m).objective for m in (fixed, listed, member, empty)] == [-1] * 4


def test_missing_bounds_are_blamed_on_what_the_user_chose():
    with pytest.raises(UnsupportedModelError, match=r"^Solver 'highs' needs bounds.*scip_direct") as caught:
        solve(first_example(), solver="highs")
    assert "encoding" not in str(caught.value)
    with pytest.raises(UnsupportedModelError, match=r"^encoding='bigm' needs bounds"):
        solve(first_example(), encoding="bigm")
