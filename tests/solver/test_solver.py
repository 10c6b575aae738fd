import dataclasses
import itertools
import math
import pickle

import pyomo.environ as pyo
import pytest
from problems import bounded_example, first_example
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.gdp import Disjunction
from routes import printed, solve, transform

from pyomo_nrb import NearOptimalRobustLowerLevel, NumericalError, OptionError, UnsupportedModelError, verify
from pyomo_nrb._engines.lp import LinearProgram
from pyomo_nrb._search.tree import Search
from pyomo_nrb._solver.config import METHODS

EXACT = pytest.mark.parametrize("method", ["branch", "extended", "adversary_kkt"])


def test_legacy_results():
    m = bounded_example()
    results = pyo.SolverFactory("nrb").solve(m)
    pyo.assert_optimal_termination(results)
    assert (m.x.value, m.follower.y.value) == pytest.approx((11 / 9, 23 / 9))
    assert (results.problem.lower_bound, results.problem.upper_bound) == pytest.approx((-73 / 3, -73 / 3))
    assert results.extra_info.report.ok
    assert not m.x.stale
    assert pickle.loads(pickle.dumps(results)).extra_info.status == "optimal"


def test_modern_results():
    results = SolverFactory("nrb").solve(bounded_example(), method="branch")
    assert results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status == SolutionStatus.optimal
    assert (results.incumbent_objective, results.objective_bound) == pytest.approx((-73 / 3, -73 / 3))
    assert SolverFactory("nrb").solve(bounded_example(5)).termination_condition == TerminationCondition.provenInfeasible


@EXACT
def test_the_model_is_left_alone_until_a_solution_is_loaded(method):
    m = bounded_example()
    before = printed(m)
    modern = SolverFactory("nrb").solve(m, method=method, load_solutions=False)
    legacy = pyo.SolverFactory("nrb").solve(m, method=method, load_solutions=False)
    assert printed(m) == before
    assert modern.solution_loader.get_vars()[m.x] == pytest.approx(11 / 9)
    m.solutions.load_from(legacy)
    assert m.x.value == pytest.approx(11 / 9)


def test_options_last_for_one_call_unless_set_on_the_solver():
    solver = pyo.SolverFactory("nrb")
    assert solver.solve(bounded_example(), timelimit=0).extra_info.status == "time_limit"
    assert solver.solve(bounded_example(), options={"method": "lazy"}).extra_info.method == "lazy"
    info = solver.solve(bounded_example()).extra_info
    assert (info.status, info.method) == ("optimal", "branch")
    solver.options["method"] = "extended"
    assert solver.solve(bounded_example()).extra_info.method == "extended"


def test_tee(capsys):
    solve(bounded_example())
    assert capsys.readouterr().out == ""
    solve(bounded_example(), tee=True)
    output = capsys.readouterr().out
    assert "incumbent" in output and "Optimal: proven and verified. Objective -24.33" in output


@EXACT
def test_not_robust_names_the_row(method):
    m = bounded_example(5)
    m.x.value = 7
    info = solve(m, method=method)
    assert (info.status, info.reason, info.rows) == ("infeasible", "not_robust", ("capacity",))
    assert "'capacity'" in info.message and "budget" not in info.message
    assert m.x.value == 7


@EXACT
def test_rows_that_conflict_only_together(method):
    info = solve(bounded_example(4.2), method=method)
    assert set(info.rows) == {"capacity", "budget"}
    assert "together" in info.message


@EXACT
def test_bilevel_infeasible(method):
    m = bounded_example()
    m.wish = pyo.Constraint(expr=m.follower.y >= 3.5)  # the high-point relaxation allows it
    info = solve(m, method=method)
    assert (info.status, info.reason, info.rows) == ("infeasible", "bilevel_infeasible", ())


@EXACT
def test_unbounded(method):
    m = first_example()
    m.cost.sense = pyo.maximize
    results = pyo.SolverFactory("nrb").solve(m, method=method)
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded
    assert results.problem.upper_bound == math.inf
    assert m.x.value is None


@EXACT
def test_robustness_can_bound_an_unbounded_problem(method):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.follower = f = NearOptimalRobustLowerLevel(delta=None)
    f.y = pyo.Var(bounds=(0, None))
    f.cost = pyo.Objective(expr=f.y)
    f.room = pyo.Constraint(expr=f.y <= m.x)
    m.limit = pyo.Constraint(expr=f.y <= 3)
    m.cost = pyo.Objective(expr=-m.x)
    assert solve(m, method=method).status == "unbounded"
    f.delta = 5
    assert solve(m, method=method).objective == pytest.approx(-3)


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e12, 1e30])
def test_stand_ins_for_infinity_do_not_set_the_scale(huge):
    m = bounded_example()
    m.x.setub(huge)
    m.follower.y.setub(huge)
    m.follower.far = pyo.Constraint(range(6), rule=lambda _, i: m.follower.y + i * m.x <= huge)
    assert solve(m).objective == pytest.approx(-73 / 3, rel=1e-9)


@pytest.mark.parametrize("delta", [1e-5, 1e-3])
def test_a_small_delta_still_counts(delta):
    assert solve(bounded_example(delta)).objective == pytest.approx(-29 + 28 / 3 * delta, abs=1e-8)


def test_a_cheap_variable_is_still_optimised():
    m = bounded_example()
    m.follower.z = pyo.Var(bounds=(0, 1))
    m.follower.cost.set_value(m.follower.y + 1e-7 * m.follower.z)
    m.cost.set_value(m.cost.expr - m.follower.z)
    assert solve(m).objective == pytest.approx(-73 / 3)


def test_a_nonlinear_leader_goes_to_scip():
    m = bounded_example()
    m.cost.set_value((m.x - 1) ** 2 + 0.01 * m.follower.y**2)
    info = solve(m)
    assert (info.method, info.status) == ("adversary_kkt", "optimal")
    assert m.x.value == pytest.approx(11 / 9, rel=1e-5)


def test_a_protected_row_may_be_nonlinear_in_the_leader():
    m = bounded_example()
    m.capacity.set_value(-(m.x**2) + 4 * m.follower.y <= 11)
    solve(m)
    assert m.x.value == pytest.approx(math.sqrt(27) - 4, rel=1e-5)  # 4 (5.5 - 2 x) = 11 + x**2


@pytest.mark.parametrize("options", [{}, {"solver": "highs"}])
def test_the_leaders_disjunctions_and_logic(options):
    m = bounded_example()
    m.x.setub(20)
    m.gap = Disjunction(expr=[[m.x <= 1.3], [m.x >= 2]])
    assert solve(m, **options).objective == pytest.approx(-73 / 3)
    m.high = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.high.land(m.high.implies(m.gap.disjuncts[1].indicator_var)))
    solve(m, **options)
    assert m.high.value and m.gap.disjuncts[1].indicator_var.value and m.gap.active
    assert m.x.value >= 2
    m.x.value, m.follower.y.value = 1.5, 2
    assert [violation.name for violation in verify(m).violations] == ["gap"]


@EXACT
def test_a_transformed_model_is_solved_as_declared(method):
    m = transform(bounded_example(robust_objective=True), "nrb.extended", "gdp.bigm")
    m.delta = 1
    assert solve(m, method=method).objective == pytest.approx(-59 / 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "method='magic'.*branch"),
        ({"time_limit": -1}, "time_limit=-1"),
        ({"timeout": 1}, "Unknown option 'timeout'"),
        ({"method": "branch", "solver": "highs"}, "takes no solver"),
        ({"solver": "nonesuch"}, "'nonesuch' is not a MILP solver"),
        ({"solver": "highs", "encoding": "indicator"}, "encoding='bigm'"),
        ({"solver": "highs", "method": "bilinear"}, "scip_direct"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        solve(bounded_example(), **options)


def test_a_big_m_method_names_the_missing_bound():
    with pytest.raises(UnsupportedModelError, match=r"'x' is unbounded.*solver='scip_direct'"):
        solve(first_example(), method="extended", solver="highs")


def test_a_solver_object_takes_options_and_keeps_its_own():
    highs = pyo.SolverFactory("highs")
    highs.options["presolve"] = "off"
    before = highs.config.value()
    info = solve(bounded_example(), solver=highs, solver_options={"mip_max_nodes": 1000}, time_limit=60)
    assert info.objective == pytest.approx(-73 / 3)
    assert highs.config.value() == before


def test_a_wrong_answer_is_never_optimal(monkeypatch):
    honest = METHODS["auto"]
    monkeypatch.setitem(
        METHODS,
        "auto",
        lambda task: dataclasses.replace(honest(task), point=honest(task).point * 0 + [1, 3]),
    )
    m = bounded_example()
    results = pyo.SolverFactory("nrb").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.error
    assert not results.extra_info.report.ok
    assert m.x.value is None


def test_an_answer_without_a_matching_bound_is_only_feasible(monkeypatch):
    honest = METHODS["auto"]
    monkeypatch.setitem(METHODS, "auto", lambda task: dataclasses.replace(honest(task), bound=-29))
    results = pyo.SolverFactory("nrb").solve(bounded_example())
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible


@pytest.mark.parametrize("failure", [NumericalError("no"), KeyboardInterrupt()])
def test_a_failure_in_any_lp_gives_no_false_verdict(failure, monkeypatch):
    honest, searching = LinearProgram.solve, Search.run
    statuses = set()
    for victim in range(14):
        calls = itertools.count()

        def flaky(self, *arguments, calls=calls, victim=victim):
            if next(calls) == victim:
                raise failure
            return honest(self, *arguments)

        def run(self, *arguments, flaky=flaky):
            with monkeypatch.context() as patch:
                patch.setattr(LinearProgram, "solve", flaky)
                return searching(self, *arguments)

        monkeypatch.setattr(Search, "run", run)
        info = solve(bounded_example())
        statuses.add(info.status)
        assert info.bound <= -73 / 3 + 1e-9
        assert info.status != "optimal" or info.objective == pytest.approx(-73 / 3)
    assert statuses - {"optimal"} == {"numerical_error" if isinstance(failure, NumericalError) else "interrupted"}


@pytest.mark.parametrize("keywords", [{"bounds": (2, 1)}, {"bounds": (0.2, 0.8), "domain": pyo.Integers}])
def test_an_unused_variable_without_a_possible_value(keywords):
    m = bounded_example()
    m.unused = pyo.Var(**keywords)
    assert solve(m).status == "infeasible"


def test_unbounded_integers_do_not_stall_the_default():
    m = bounded_example()
    m.a, m.b = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.difference = pyo.Constraint(expr=m.x == m.a - m.b)
    assert solve(m, time_limit=60).objective == pytest.approx(-8)
