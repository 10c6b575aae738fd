"""The follower block behaves as any Block."""

import math
import pickle

import pyomo.environ as pyo
import pytest
from problems import bounded_example
from routes import ROUTES, optimum, printed, solve, transform

from pyomo_nrb import NearOptimalRobustLowerLevel, verify

ROBUST = pytest.approx(-73 / 3)
BOTH = pytest.mark.parametrize("route", ["auto", "extended+bigm"])


def fill(block, x):
    block.y = pyo.Var(bounds=(0, None))
    block.cost = pyo.Objective(expr=block.y)
    block.demand = pyo.Constraint(expr=2 * x + block.y >= 5)
    block.supply = pyo.Constraint(expr=5 * x - 4 * block.y <= 30)


def lead(block, x, y):
    block.capacity = pyo.Constraint(expr=-x + 4 * y <= 11)
    block.budget = pyo.Constraint(expr=x + 2 * y <= 13)
    block.cost = pyo.Objective(expr=x - 10 * y)


def leader():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    return m


@BOTH
@pytest.mark.parametrize(
    ("upper", "expected"),
    [
        (lambda m: m.upper, ROBUST),
        (lambda m: m, ROBUST),
        (lambda m: [m.upper.budget], pytest.approx(-29)),
        (lambda m: [], pytest.approx(-29)),
    ],
)
def test_existing_submodels(route, upper, expected):
    m = leader()
    m.lower, m.upper = pyo.Block(), pyo.Block()
    fill(m.lower, m.x)
    lead(m.upper, m.x, m.lower.y)
    m.nrb = NearOptimalRobustLowerLevel(delta=0.5, lower=m.lower, upper=upper(m))
    assert m.lower.parent_block() is m
    assert optimum(m.clone(), route) == expected


@BOTH
def test_nested_sub_blocks_and_references(route):
    m = leader()
    m.follower = NearOptimalRobustLowerLevel(delta=0.5)
    m.follower.part = pyo.Block([1], rule=lambda b, _: fill(b, m.x))
    m.follower.seen = pyo.Reference(m.x)  # still the leader's
    m.again = pyo.Reference(m.follower.part[:].demand)  # still the follower's
    lead(m, m.x, m.follower.part[1].y)
    assert optimum(m, route) == ROBUST


@BOTH
def test_a_rule_may_return_a_block(route):
    m = leader()

    def rule(_):
        block = pyo.Block(concrete=True)
        fill(block, m.x)
        return block

    m.follower = NearOptimalRobustLowerLevel(delta=0.5, rule=rule)
    lead(m, m.x, m.follower.y)
    assert optimum(m, route) == ROBUST


@BOTH
def test_abstract_model_with_data(route):
    a = pyo.AbstractModel()
    a.groups = pyo.Set()
    a.tolerance = pyo.Param(a.groups)
    a.x = pyo.Var(bounds=(0, 10))

    def rule(b, _):
        b.need = pyo.Param()
        b.y = pyo.Var(bounds=(0, 20))
        b.cost = pyo.Objective(expr=b.y)
        b.demand = pyo.Constraint(expr=b.y >= b.need - b.model().x)

    a.follower = NearOptimalRobustLowerLevel(a.groups, delta=a.tolerance, rule=rule)
    a.total = pyo.Constraint(rule=lambda m: sum(f.y for f in m.follower.values()) <= 9)
    a.cost = pyo.Objective(rule=lambda m: m.x)
    needs = {"a": {"need": {None: 6}}, "b": {"need": {None: 8}}}
    m = a.create_instance({None: {"groups": {None: ["a", "b"]}, "tolerance": {"a": 1, "b": 2}, "follower": needs}})
    assert optimum(m, route) == pytest.approx(4)  # (6 - x + 1) + (8 - x + 2) <= 9


def test_abstract_scalar_follower():
    a = pyo.AbstractModel()
    a.d = pyo.Param()
    a.x = pyo.Var(bounds=(0, 10))
    a.follower = NearOptimalRobustLowerLevel(delta=a.d)
    a.follower.y = pyo.Var(bounds=(0, None))
    a.follower.cost = pyo.Objective(rule=lambda b: b.y)
    a.follower.demand = pyo.Constraint(rule=lambda b: b.y >= 6 - b.model().x)
    a.limit = pyo.Constraint(rule=lambda m: m.follower.y <= 3)
    a.cost = pyo.Objective(rule=lambda m: m.x)
    assert [solve(a.create_instance({None: {"d": {None: d}}})).objective for d in (1, 2)] == pytest.approx([4, 5])


def two_followers(**keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.y = pyo.Var([1, 2], bounds=(0, 20))
    m.follower = NearOptimalRobustLowerLevel([1, 2], variables=m.y, **keywords)
    for i, f in m.follower.items():
        f.cost = pyo.Objective(expr=m.y[i])
        f.demand = pyo.Constraint(expr=m.y[i] >= 4 + 2 * i - m.x)
    m.total = pyo.Constraint(expr=m.y[1] + m.y[2] <= 9)
    m.cost = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("delta", "expected"), [({1: 1, 2: 2}, 4), (lambda _, i: 2 * i, 5.5), ({1: None, 2: 2}, 3.5)])
def test_worst_cases_of_several_followers_add_up(route, delta, expected):
    assert optimum(two_followers(delta=delta), route) == pytest.approx(expected, rel=1e-6)


def test_targets_transform_one_follower_at_a_time():
    m = two_followers(delta={1: 1, 2: 2})
    transform(m, "nrb.extended", "gdp.bigm", targets=m.follower[1])
    assert m.follower[2].cost.active
    with pytest.raises(ValueError, match="This is a bilevel model"):
        pyo.SolverFactory("highs").solve(m)
    transform(m, "nrb.adversary_kkt", "gdp.bigm", targets=[m.follower[2]])
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == pytest.approx(4)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("steps", [(), ("nrb.kkt",), ("nrb.extended",)])
def test_copies_are_independent(copy, steps):
    original = transform(bounded_example(), *steps)
    before = printed(original)
    m = copy(original)
    m.delta = 1
    assert solve(m).objective == pytest.approx(-59 / 3)
    assert optimum(m, "extended+bigm") == pytest.approx(-59 / 3)
    assert printed(original) == before


def test_changes_count_in_the_next_solve():
    m = bounded_example()
    m.weight = pyo.Param(mutable=True, initialize=1)
    m.follower.cost.expr = m.weight * m.follower.y
    assert solve(m).objective == ROBUST
    m.weight = 0.5  # the same tolerance now allows twice the deviation
    assert solve(m).objective == pytest.approx(-59 / 3)
    m.follower.delta = 0.25
    assert (m.follower.delta, solve(m).objective) == (0.25, ROBUST)
    m.follower.delta = m.delta
    assert m.delta.parent_block() is m
    assert solve(m).objective == pytest.approx(-59 / 3)


def test_delta_of_indexed_followers_can_be_assigned():
    m = two_followers(delta=1)
    m.follower[2].delta = 2
    assert solve(m).objective == pytest.approx(4)
    m.follower.delta = 0
    assert solve(m).objective == pytest.approx(2.5)


def test_a_follower_may_name_a_variable_delta():
    m = bounded_example()
    m.follower.delta = pyo.Var(bounds=(1, 2))
    assert solve(m).objective == ROBUST
    assert m.follower.delta.value == 1


@BOTH
def test_fixed_variables_and_deactivated_constraints(route):
    m = bounded_example()
    m.follower.extra = pyo.Var(domain=pyo.Integers)
    m.follower.extra.fix(1)
    m.follower.demand.set_value(2 * m.x + m.follower.extra * m.follower.y >= 6 - m.follower.extra)
    m.never = pyo.Constraint(expr=m.follower.y <= -1)
    m.never.deactivate()
    m.follower.off = pyo.Block(rule=lambda b: fill(b, 0))
    m.follower.off.deactivate()
    assert optimum(m.clone(), route) == ROBUST
    m.x.fix(2)
    assert optimum(m.clone(), route) == pytest.approx(-8)


@BOTH
@pytest.mark.parametrize(("fixed", "expected"), [("y", -8), ("xy", -7)])
def test_a_level_may_have_no_free_variable(route, fixed, expected):
    m = bounded_example()
    m.follower.y.fix(1)
    if "x" in fixed:
        m.x.fix(3)
    assert optimum(m, route) == pytest.approx(expected)


@pytest.mark.parametrize("route", ROUTES)
def test_senses_ranges_equalities_and_constants(route):
    m = leader()
    m.follower = f = NearOptimalRobustLowerLevel(delta=1)
    f.y, f.twin = pyo.Var(bounds=(0, None)), pyo.Var()
    f.gain = pyo.Objective(expr=7 - 2 * f.twin + 3 * m.x, sense=pyo.maximize)
    f.same = pyo.Constraint(expr=f.twin + 1 == f.y + 1)
    f.again = pyo.Constraint(expr=2 * f.twin == 2 * f.y)  # puts a line in every dual polyhedron
    f.demand = pyo.Constraint(expr=pyo.inequality(6, 2 * m.x + f.twin + 1, 100))
    f.supply = pyo.Constraint(expr=4 * f.y >= 5 * m.x - 30)
    m.capacity = pyo.Constraint(expr=pyo.inequality(-11, m.x - 4 * f.twin, 50))
    m.budget = pyo.Constraint(expr=m.x + 2 * f.y <= 13)
    m.gain = pyo.Objective(expr=100 + 10 * f.y - m.x, sense=pyo.maximize)
    assert optimum(m, route) == pytest.approx(100 + 73 / 3, rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_integer_leader(route):
    m = bounded_example()
    m.x.domain = pyo.NonNegativeIntegers
    assert optimum(m, route) == pytest.approx(-8)  # x = 1 gives -29 and x = 8 gives -17, but neither is robust


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("delta", "robust_objective", "expected"),
    [(0, False, 15), (0, True, 9), (1, True, 8), (math.inf, True, 5), (None, True, 15)],
)
def test_robust_objective(route, delta, robust_objective, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta, robust_objective=robust_objective)
    f.a, f.b = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.gain = pyo.Objective(expr=f.a + f.b, sense=pyo.maximize)  # indifferent between a and b
    f.share = pyo.Constraint(expr=f.a + f.b <= m.x)
    m.gain = pyo.Objective(expr=5 + 2.5 * f.a + f.b, sense=pyo.maximize)
    assert optimum(m, route) == pytest.approx(expected, rel=1e-6)
    report = verify(m)
    assert report.ok
    if robust_objective and delta is not None:
        assert report.worst_objective == pytest.approx(expected, rel=1e-6)


def test_the_pessimistic_response_is_the_one_loaded():
    m = pyo.ConcreteModel()
    m.follower = f = NearOptimalRobustLowerLevel(delta=0, robust_objective=True)
    f.y = pyo.Var(bounds=(1, 3))
    f.cost = pyo.Objective(expr=0)
    m.cost = pyo.Objective(expr=f.y)
    assert solve(m).objective == pyo.value(m.cost) == 3


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "scip_direct", "scip_persistent"])
def test_an_ordinary_solver_says_what_to_do(solver):
    m = bounded_example()
    with pytest.raises(
        (ValueError, NotImplementedError),
        match=r"SolverFactory\(nrb\), or apply TransformationFactory\(nrb.extended\)",
    ):
        pyo.SolverFactory(solver).solve(m)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "scip_direct"])
def test_a_forgotten_encoding_says_what_to_do(solver):
    with pytest.raises(ValueError, match=r"Apply gdp\.bigm"):
        pyo.SolverFactory(solver).solve(transform(bounded_example(), "nrb.extended"))


@pytest.mark.parametrize("name", ["model.lp", "model.nl", "model.gms"])
def test_a_writer_says_what_to_do(tmp_path, name):
    m, path = bounded_example(), str(tmp_path / name)
    with pytest.raises((ValueError, RuntimeError), match=r"nrb.extended"):
        m.write(path)
    transform(m, "nrb.extended", "gdp.bigm").write(path, io_options={"symbolic_solver_labels": name != "model.gms"})
