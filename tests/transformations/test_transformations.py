import inspect
import logging
import re
import textwrap

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import bounded_example, first_example
from pyomo.gdp import Disjunction, GDP_Error
from pyomo.repn import generate_standard_repn
from routes import optimum, printed, solve, transform

from pyomo_nrb import ModelError, NearOptimalRobustLowerLevel, OptionError, VertexLimitError, verify

NAMES = ["nrb.kkt", "nrb.extended", "nrb.disjunctive_extended", "nrb.dual_bilinear", "nrb.adversary_kkt"]


def highs(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return pyo.value(m.cost)


def dense_model(size, rows, leaders=3):
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(leaders), bounds=(0, 1))
    m.follower = f = NearOptimalRobustLowerLevel(delta=0.1)
    f.y = pyo.Var(range(size), bounds=(0, None))

    def total(variables, low=1):
        return sum(float(rng.uniform(low, 9)) * v for v in variables.values())

    f.cost = pyo.Objective(expr=-total(f.y))
    f.rows = pyo.Constraint(range(rows), rule=lambda *_: total(m.x) + total(f.y) <= 20)
    m.limit = pyo.Constraint(expr=total(f.y, -9) <= 100)
    m.cost = pyo.Objective(expr=total(m.x, -9) + total(f.y, -9))
    return m


def test_kkt_alone_is_the_optimistic_problem():
    m = transform(bounded_example(), "nrb.kkt", "gdp.bigm")
    assert highs(m) == pytest.approx(-29)
    assert not verify(m).ok
    assert highs(transform(m, "nrb.disjunctive_extended", "gdp.bigm")) == pytest.approx(-73 / 3)


@pytest.mark.parametrize("name", NAMES)
def test_create_using_leaves_the_original(name):
    m = bounded_example()
    before = printed(m)
    copy = pyo.TransformationFactory(name).create_using(m, targets=[m.follower])
    assert printed(m) == before
    assert not copy.follower.cost.active
    assert list(copy.component_data_objects(Disjunction, active=True))


@pytest.mark.parametrize("name", NAMES)
def test_applying_twice_changes_nothing(name):
    m = transform(bounded_example(), name)
    before = printed(m)
    assert printed(transform(m, name)) == before


def test_a_second_formulation_is_refused():
    m = transform(bounded_example(), "nrb.extended")
    with pytest.raises(ModelError, match=r"already transformed by nrb\.disjunctive_extended"):
        transform(m, "nrb.dual_bilinear")


def test_names_map_back():
    m = transform(bounded_example(), "nrb.extended")
    source = pyo.TransformationFactory("nrb.extended").get_source
    optimality, row = m.nrb_reformulation.optimality["follower"], m.nrb_reformulation.robustness["capacity"]
    assert source(optimality) is m.follower
    assert source(optimality.multiplier["follower.demand"]) is m.follower.demand
    assert source(optimality.complementarity["follower.y.lb"]) is m.follower.y
    assert source(optimality.binding["follower.supply"].zero) is m.follower.supply
    assert source(row.against["follower"].some_vertex) is source(row.fits) is m.capacity
    with pytest.raises(OptionError, match="does not stand for"):
        source(m.x)


def test_the_users_variables_keep_their_bounds():
    m = transform(bounded_example(), "nrb.extended")
    assert m.x.bounds == m.follower.y.bounds == (0, None)


def test_the_output_block_takes_a_free_name():
    m = bounded_example()
    m.nrb_reformulation = pyo.Block()
    assert optimum(m, "extended+bigm") == pytest.approx(-73 / 3)


@pytest.mark.parametrize("encoding", ["gdp.bigm", "gdp.hull"])
def test_delta_and_the_leaders_cost_stay_mutable(encoding):
    m = bounded_example()
    m.weight = pyo.Param(mutable=True, initialize=10)
    m.cost.set_value(m.x - m.weight * m.follower.y)
    transform(m, "nrb.extended", encoding)
    solver = pyo.SolverFactory("highs")
    for m.delta, m.weight, expected in [(0.5, 10, -73 / 3), (4, 10, 5), (0, 10, -29), (0, 1, -2)]:
        solver.solve(m)
        assert pyo.value(m.cost) == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["gdp.bigm", "gdp.hull"])
def test_a_mutable_delta_never_outgrows_the_big_m(encoding):
    m = dense_model(3, 3)
    m.delta = pyo.Param(mutable=True, initialize=0.001)
    m.follower.delta = m.delta
    m.limit.set_value(m.follower.y[0] + m.x[0] <= 2)
    transform(m, "nrb.extended", encoding)
    m.delta = 1000
    assert highs(m) == pytest.approx(solve(m).objective, rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.weight.set_value(2),
        lambda m: m.delta.set_value(-1),
        lambda m: setattr(m.follower, "delta", 1),
        lambda m: m.u.fix(1),
        lambda m: m.x.setlb(-1),
    ],
)
def test_changed_data_is_never_solved_stale(change):
    m = bounded_example()
    m.weight, m.u = pyo.Param(mutable=True, initialize=1), pyo.Var()
    m.u.fix(0)
    m.follower.cost.set_value(m.weight * m.follower.y)
    m.follower.demand.set_value(2 * m.x + m.follower.y >= 5 + m.u)
    solver = pyo.SolverFactory("highs")
    solver.solve(transform(m, "nrb.extended", "gdp.bigm"))
    change(m)
    with pytest.raises(ValueError, match="has changed since"):
        solver.solve(m)
    with pytest.raises(ModelError, match="has changed since"):
        transform(m, "nrb.extended")
    assert solve(m).objective == pytest.approx(solve(m, method="adversary_kkt").objective)


def test_a_missing_bound_names_the_variable_and_the_remedies(caplog):
    m = transform(first_example(), "nrb.extended")
    assert "'follower.ceiling', as 'x' is unbounded" in caplog.text
    with pytest.raises(GDP_Error, match=r"follower\.ceiling, as x is unbounded.*slack_bound=.*nrb\.indicator"):
        transform(m.clone(), "gdp.bigm")
    with pytest.raises(GDP_Error, match=r"slack_bound=.*nrb\.indicator.*follower\.ceiling"):
        transform(m.clone(), "gdp.hull")


def test_a_supplied_bound_is_reported_as_unproven(caplog):
    m = transform(first_example(), "nrb.extended", "gdp.hull", slack_bound=50)
    assert "unproven" in caplog.text
    assert highs(m) == pytest.approx(0.5)
    assert "unproven" in str(verify(m))


def test_a_supplied_big_m_is_reported_as_unproven():
    m = transform(transform(first_example(), "nrb.extended"), "gdp.bigm", bigM=50)
    assert highs(m) == pytest.approx(0.5)
    assert "unproven" in verify(m).notes[0]


def test_proven_bounds_win_over_supplied_ones(caplog):
    m = transform(bounded_example(), "nrb.extended", "gdp.bigm", slack_bound=1e-3, multiplier_bound=1e-3)
    assert highs(m) == pytest.approx(-73 / 3)
    assert not verify(m).notes
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_large_multipliers_are_not_cut_off():
    m = bounded_example()
    m.follower.demand.set_value(2e-7 * m.x + 1e-7 * m.follower.y >= 5e-7)
    transform(m, "nrb.kkt")
    assert m.nrb_reformulation.optimality["follower"].multiplier["follower.demand"].ub >= 1e7


def test_a_separable_follower_is_bounded_part_by_part():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.follower = f = NearOptimalRobustLowerLevel(delta=None)
    f.y = pyo.Var(range(40), bounds=(0, 1))  # 2**40 dual vertices as a whole
    f.need = pyo.Constraint(range(40), rule=lambda _, t: f.y[t] >= m.x - t / 40)
    f.cost = pyo.Objective(expr=sum(f.y.values()))
    m.cost = pyo.Objective(expr=10 * m.x - sum(f.y.values()))
    assert highs(transform(m, "nrb.kkt", "gdp.bigm")) == pytest.approx(10 - 20.5)


@pytest.mark.parametrize("steps", [(), ("nrb.kkt",)])
def test_a_runaway_enumeration_stops_and_leaves_the_model(steps):
    m = transform(dense_model(12, 12), *steps, derive_bounds=False)
    before = printed(m)
    with pytest.raises(VertexLimitError, match=r"'limit'.*vertex_limit=200\b.*method=\"branch\""):
        transform(m, "nrb.extended", derive_bounds=False, vertex_limit=200)
    assert printed(m) == before
    assert solve(m).status == "optimal"


@pytest.mark.parametrize("name", [*NAMES, "nrb.indicator"])
def test_the_docstring_has_every_option_and_an_example_that_runs(name):
    transformation, m = pyo.TransformationFactory(name), bounded_example()
    text = inspect.getdoc(transformation)
    assert all(re.search(rf"^    {option}\b", text, re.MULTILINE) for option in transformation.CONFIG)
    example = re.search(r"Example::\n\n((?:    .*\n?)+)", text)[1]
    exec(textwrap.dedent(example), {**vars(pyo), "model": m})
    assert pyo.value(m.cost) == pytest.approx(-29 if name in ("nrb.kkt", "nrb.indicator") else -73 / 3, rel=1e-5)


def test_the_vertex_limit_is_adjustable():
    assert pyo.TransformationFactory("nrb.extended").CONFIG.vertex_limit == 100_000
    with pytest.raises(VertexLimitError, match="vertex_limit=3"):
        transform(dense_model(4, 4), "nrb.extended", vertex_limit=3)


def test_multipliers_beyond_the_limit_name_their_constraint():
    m = transform(dense_model(4, 4), "nrb.kkt", vertex_limit=3)
    with pytest.raises(GDP_Error, match=r"multiplier of follower\.rows.*multiplier_bound="):
        transform(m, "gdp.bigm")


def test_the_bilinear_form_has_one_product_per_row_and_one_more():
    m = transform(dense_model(4, 3, leaders=5), "nrb.dual_bilinear", derive_bounds=False)
    forms = [generate_standard_repn(c.body) for c in m.component_data_objects(pyo.Constraint) if "robustness" in c.name]
    assert sum(len(form.quadratic_vars) for form in forms) == 3 + 1


def test_the_leaders_own_content_is_left_alone():
    m = bounded_example()
    m.gap = Disjunction(expr=[[m.x <= 1], [m.x >= 2]])
    m.curve = pyo.Constraint(expr=m.x**2 + m.follower.y <= 40)
    transform(m, "nrb.extended")
    assert m.gap.active and m.curve.active and m.cost.active
    pyo.SolverFactory("scip_direct").solve(transform(m, "nrb.indicator"))
    assert m.x.value == pytest.approx(2)


def test_a_solver_for_disjunctions_needs_no_encoding():
    m = transform(bounded_example(), "nrb.extended")
    pyo.SolverFactory("gdpopt.enumerate").solve(m, mip_solver="highs")
    assert pyo.value(m.cost) == pytest.approx(-73 / 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"targets": m.capacity}, "'capacity' holds no active follower"),
        (lambda m: {"targets": [bounded_example().follower]}, "not a component of model"),
        (lambda m: {"bigM": 5}, "Unknown option 'bigM'"),
        (lambda m: {"slack_bound": -1}, "slack_bound=-1"),
    ],
)
def test_bad_options(options, message):
    m = bounded_example()
    with pytest.raises(OptionError, match=message):
        transform(m, "nrb.extended", **options(m))


@pytest.mark.parametrize("action", [verify, solve, lambda block: transform(block, "nrb.extended")])
def test_the_follower_is_not_taken_for_the_model(action):
    m = bounded_example()  # a block holds its parent weakly, so the model must stay referenced
    with pytest.raises(ModelError, match=r"outside that block.*targets="):
        action(m.follower)


@pytest.mark.parametrize("method", ["branch", "adversary_kkt"])
def test_edits_after_a_transformation_count_in_our_solver(method):
    m = bounded_example()
    m.follower.band = pyo.Constraint(expr=pyo.inequality(1, m.follower.y + 1, 2))
    transform(m, "nrb.extended")
    m.follower.band.deactivate()
    assert solve(m, method=method).objective == pytest.approx(-73 / 3)
    m.follower.halved = pyo.Objective(expr=m.follower.y / 2)
    assert solve(m, method=method).objective == pytest.approx(-59 / 3)


def test_sub_models_may_be_transformed_apart():
    m = pyo.ConcreteModel()
    m.a, m.b = bounded_example(), bounded_example(1)
    for part in (m.a, m.b):
        transform(part, "nrb.extended", "gdp.bigm").cost.deactivate()
    m.cost = pyo.Objective(expr=m.a.cost.expr + m.b.cost.expr)
    assert highs(m) == pytest.approx(-44) and verify(m).ok
    assert solve(m, method="adversary_kkt").objective == pytest.approx(-44)


def test_delta_may_be_set_between_the_two_steps():
    m = transform(bounded_example(None, robust_objective=True), "nrb.kkt")
    m.follower.delta = 0.5
    assert optimum(m, "extended+bigm") == pytest.approx(-73 / 3)
