"""The paper's methods, encodings and valid inequalities, on each solver."""

import importlib.util
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import bounded_example, build, first_example, random_data, solved_case
from pyomo.gdp import Disjunct, Disjunction
from routes import close, solve, transform
from seeds import seeds

from pyomo_nrb import OptionError, random_instance, verify
from pyomo_nrb._backends import interfaces
from pyomo_nrb._transformations import disjunctive

NEEDS_GUROBI = pytest.mark.skipif(importlib.util.find_spec("gurobipy") is None, reason="gurobipy is not installed")
PAIRINGS = [
    *(("highs", encoding) for encoding in (None, "hull")),
    *(("scip_direct", encoding) for encoding in (None, "bigm", "hull")),
    *(pytest.param("gurobi", encoding, marks=NEEDS_GUROBI) for encoding in (None, "bigm")),
]


def agrees(info, expected):
    return (info.reason or info.status, info.objective) == (expected[0], close(expected[1], 1e-5))


@pytest.mark.parametrize(("solver", "encoding"), PAIRINGS)
@pytest.mark.parametrize("method", ["extended", "lazy", "adversary_kkt"])
def test_every_pairing_agrees_with_brute_force(method, solver, encoding):
    for seed in seeds(10):
        data, expected = solved_case(seed, True)
        assert agrees(solve(build(data), method=method, solver=solver, encoding=encoding, batch_size=1), expected), seed


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("seed", seeds(30))
def test_valid_inequalities_change_no_answer(seed, bounded):
    data, expected = solved_case(seed, bounded)
    assert agrees(solve(build(data), method="lazy", strong_duality=True), expected)
    assert agrees(
        solve(build(data), method="extended", primal_rows=False, solver="highs" if bounded else None), expected
    )


@pytest.mark.parametrize("solver", ["scip_direct", pytest.param("gurobi_direct", marks=NEEDS_GUROBI)])
def test_the_indicator_form_solves_through_pyomos_own_interfaces(solver):
    m = transform(transform(first_example(), "nrb.extended", derive_bounds=False), "nrb.indicator")
    assert len(m.nrb_reformulation.optimality["follower"].nrb_indicator.exclusive) == 1  # one pair, one SOS1
    pyo.SolverFactory(solver).solve(m)
    assert m.x.value == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("name", "interface", "count"),
    [
        ("scip_direct", interfaces.Scip, lambda scip: sum(c.getConshdlrName() == "indicator" for c in scip.getConss())),
        pytest.param("gurobi_direct", interfaces.Gurobi, lambda g: g.update() or g.NumGenConstrs, marks=NEEDS_GUROBI),
    ],
)
def test_indicators_are_native(name, interface, count, monkeypatch):
    counts, create = [], interface._create_solver_model

    def counting(*arguments):
        created = create(*arguments)
        counts.append(count(created[0]))
        return created

    monkeypatch.setattr(interface, "_create_solver_model", counting)
    info = solve(bounded_example(), method="extended", solver=pyo.SolverFactory(name), encoding="indicator")
    assert (info.objective, counts) == (pytest.approx(-73 / 3), [2])


@NEEDS_GUROBI
def test_gurobi_takes_the_bilinear_form_but_not_a_logarithm():
    m = bounded_example()
    assert solve(m, method="bilinear", solver="gurobi").objective == pytest.approx(-73 / 3, rel=1e-6)
    m.cost.set_value(pyo.log(1 + m.x))
    with pytest.raises(OptionError, match=r"'cost', which is not quadratic.*scip_direct"):
        solve(m, solver="gurobi")


@pytest.mark.parametrize("xor", [True, False])
def test_nested_disjunctions_of_the_users(xor):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.only = pyo.Constraint(expr=m.x == -1)
    m.high.inner = Disjunction(expr=[[m.x == 3], [pyo.inequality(7, m.x, 8)]], xor=xor)
    m.outer = Disjunction(expr=[m.low, m.high])
    m.target = pyo.Param(mutable=True, initialize=0)
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2)
    transform(m, "nrb.indicator")
    for m.target, nearest in [(0, -1), (4, 3), (20, 8)]:
        pyo.SolverFactory("scip_direct").solve(m)
        assert m.x.value == pytest.approx(nearest, abs=1e-4)


@pytest.mark.parametrize("method", ["extended", "lazy", "heuristic", "bilinear", "adversary_kkt"])
def test_methods_log_and_honour_the_time_limit(method, capsys):
    solve(bounded_example(), method=method, tee=True)
    assert "rows protected: optimal" in capsys.readouterr().out
    assert solve(bounded_example(), method=method, time_limit=0).status == "time_limit"


def test_an_empty_dual_polyhedron_stops_before_any_enumeration(monkeypatch):
    monkeypatch.delattr(disjunctive, "dual_vertices")
    info = solve(bounded_example(math.inf), method="extended")
    assert (info.reason, info.rows) == ("not_robust", ("capacity", "budget"))
    assert "dual polyhedron is empty" in info.message


@pytest.mark.parametrize(("batch_size", "solves"), [(1, 3), (2, 2)])
def test_the_batch_size_sets_the_number_of_solves(batch_size, solves, capsys):
    m = bounded_example(3.5)
    assert solve(m, method="lazy", batch_size=batch_size, tee=True).objective == pytest.approx(solve(m).objective)
    assert capsys.readouterr().out.count("rows protected:") == solves


def test_the_heuristic_is_optimal_only_when_it_meets_its_bound():
    results = pyo.SolverFactory("nrb").solve(bounded_example(), method="heuristic")
    info = results.extra_info
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible
    assert (info.objective, info.bound, info.gap) == pytest.approx((-73 / 3, -29, 14 / 73))
    assert solve(bounded_example(0), method="heuristic").status == "optimal"


def test_the_heuristic_never_claims_infeasibility():
    results = pyo.SolverFactory("nrb").solve(bounded_example(5), method="heuristic")
    assert results.extra_info.status == "none_found"
    assert results.solver.termination_condition != pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("options", [{}, {"batch_size": 1, "seed": 3, "solver": "highs"}])
def test_heuristic_answers_verify_and_bracket_the_optimum(options):
    solvable = solved = 0
    for seed in range(40):
        data, (verdict, objective) = solved_case(seed, True)
        m = build(data)
        info = solve(m, method="heuristic", **options)
        solvable += verdict == "optimal"
        if info.objective is None:
            assert info.status == "none_found" or info.reason == verdict, seed
            continue
        solved += 1
        assert info.status in ("optimal", "feasible") and verify(m).ok, seed
        assert data.sense * info.bound - 1e-5 <= data.sense * objective <= data.sense * info.objective + 1e-5, seed
    assert solved >= 0.8 * solvable >= 8  # a heuristic that gives up would bracket nothing


def test_strong_duality_tightens_the_relaxation():
    def relaxation(**options):
        m = transform(transform(bounded_example(), "nrb.kkt", **options), "gdp.bigm")
        m.nrb_reformulation.optimality["follower"]._pyomo_gdp_bigm_reformulation.deactivate()  # no complementarity
        pyo.SolverFactory("highs").solve(m)
        return pyo.value(m.cost)

    assert relaxation() == pytest.approx(-35)
    assert -35 + 1 < relaxation(strong_duality=True) <= -29 + 1e-6


def test_strong_duality_can_prove_infeasibility():
    m = bounded_example()
    m.wish = pyo.Constraint(expr=m.follower.y >= 3.5)
    info = solve(m, method="extended", strong_duality=True)
    assert (info.reason, info.solver_time) == ("bilevel_infeasible", 0)
    assert "strong-duality" in info.message


def test_strong_duality_with_an_unbounded_leader():
    m = first_example()
    m.follower.steep = pyo.Constraint(expr=m.follower.y >= m.x - 100)
    m.follower.ceiling.set_value(m.follower.y <= 1 + m.x)
    assert solve(m, method="extended", strong_duality=True).objective == pytest.approx(solve(m).objective)


def test_primal_rows_can_be_left_out():
    m = transform(bounded_example(), "nrb.extended", "gdp.hull", primal_rows=False)
    assert not m.capacity.active
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(-73 / 3)
    assert len(verify(m).constraints) == 2


def test_auto_hands_a_hard_integer_leader_to_a_milp_solver():
    m = bounded_example()
    m.pick = pyo.Var(range(31), domain=pyo.Binary)
    m.odd = pyo.Constraint(expr=2 * sum(m.pick.values()) <= 31)  # plain branching needs 2**15 nodes
    m.cost.set_value(m.cost.expr - sum(m.pick.values()))
    info = solve(m)
    assert (info.method, info.status, info.objective) == ("adversary_kkt", "optimal", pytest.approx(-73 / 3 - 15))


@pytest.mark.parametrize("seed", range(30))
def test_protection_costs_more_as_it_grows(seed):
    data = random_data(seed)

    def cost(delta, robust_objective):
        for lower in data.followers:
            lower.delta, lower.robust_objective = delta, robust_objective
        objective = solve(build(data)).objective
        return math.inf if objective is None else data.sense * objective

    deltas = [None, 0, 0.1, 0.5, 2, math.inf]
    nominal, conservative = (np.array([cost(delta, robust) for delta in deltas]) for robust in (False, True))
    assert (nominal[:-1] <= nominal[1:] + 1e-7).all()
    assert (conservative[:-1] <= conservative[1:] + 1e-7).all()
    assert (nominal <= conservative + 1e-7).all()


@pytest.mark.parametrize(
    ("size", "shape"), [("small", (5, 5, 5, 5)), ("medium", (10,) * 4), ("large", (20, 10, 20, 20))]
)
def test_random_instances(size, shape):
    m = random_instance(size, seed=1, delta=0.1)
    assert tuple(len(c.index_set()) for c in (m.rows, m.follower.rows, m.follower.y, m.x)) == shape
    assert str(m.objective.expr) == str(random_instance(size, 1).objective.expr)
    assert str(m.objective.expr) != str(random_instance(size, 2).objective.expr)
    assert solve(random_instance(size, 1)).objective == 0


@pytest.mark.parametrize("seed", range(8))
def test_methods_agree_on_signed_random_instances(seed):
    m = random_instance("small", seed, delta=0.01, signed_costs=True)
    exact = solve(m)
    assert exact.status != "unbounded"
    assert agrees(solve(m, method="lazy"), (exact.reason or exact.status, exact.objective))
