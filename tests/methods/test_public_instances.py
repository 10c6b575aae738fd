"""Known optima of public instances and cases."""

import csv
import itertools
import json

import pyomo.environ as pyo
import pytest
from routes import close, optimum, solve

from pyomo_nrb import NearOptimalRobustLowerLevel, mips_instances, read_instance, verify
from pyomo_nrb._cli import main
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._files.sets import moved_rows


def instance(shared, name, moved, delta):
    path = next(shared.glob(f"instances/general/**/{name}.mps"))
    return moved_rows(path, moved, delta)


def optima(shared):
    with (shared / "instances/optima.csv").open() as file:
        for row in csv.DictReader(file):
            numbers = {key: float(row[key]) if row[key] else None for key in ("delta", "objective")}
            yield {**row, **numbers, "moved": int(row["moved"])}


@pytest.mark.parametrize("moved", [6, -6, 14, -14, 0])
def test_every_optimum(shared, moved):
    rows = [row for row in optima(shared) if row["moved"] == moved]
    assert rows
    for row in rows:
        info = solve(instance(shared, row["instance"], moved, row["delta"]))
        assert (info.status, info.objective) == (row["status"], close(row["objective"], 1e-7)), row


@pytest.mark.parametrize(("route", "larger"), [("extended+bigm", ("_6", "_8")), ("adversary_kkt", "")])
def test_reformulations_on_real_instances(shared, route, larger):
    """HiGHS takes seconds for each larger extended formulation, so one of each status stands for them."""
    rows = [row for row in optima(shared) if row["moved"] == 14 and row["delta"] and row["instance"].endswith(larger)]
    rows = [row for row in rows if "_20_20_50_0110_15_" in row["instance"]]
    assert {row["status"] for row in rows} == {"optimal", "infeasible"}
    rows += [row for row in optima(shared) if row["instance"].startswith("bmilplib_10_")]
    for row in rows:
        m = instance(shared, row["instance"], row["moved"], row["delta"])
        assert optimum(m, route) == close(row["objective"], 1e-4), row


def test_the_papers_sets(shared):
    known = {f"{row['instance']}{row['moved']:+d}": row for row in optima(shared) if row["delta"] == 0.1}
    for collection, moved in (("MIPS", 6), ("ALTMIPS", 14)):
        models = list(mips_instances(shared, collection, delta=0.1))
        assert len(models) == 100 and all(len(m.rows) == moved for m in models)
        for m in models[:4]:
            assert solve(m).objective == close(known[m.name]["objective"], 1e-7)


def test_strong_duality_proves_as_many_infeasible_as_in_the_paper(shared):
    rows = [row for row in optima(shared) if row["status"] == "infeasible" and row["delta"] is None]
    infos = [solve(instance(shared, row["instance"], row["moved"], None), strong_duality=True) for row in rows]
    assert {info.reason for info in infos} == {"bilevel_infeasible"}
    assert sum("strong-duality" in info.message for info in infos) == 12


def test_a_problem_that_plain_branching_leaves_open(shared):
    info = solve(instance(shared, "bmilplib_110_3", 0, 10))
    assert (info.status, info.objective) == ("optimal", close(-242.79578, 1e-7))


def test_a_time_limit_returns_a_verified_incumbent_and_a_bound(shared, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(Clock, "elapsed", lambda _: next(ticks))  # the same cut-off on any machine
    m = instance(shared, "miblp_20_20_50_0110_15_6", -6, 40)
    results = pyo.SolverFactory("nrb").solve(m, time_limit=1000)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert results.problem.lower_bound < results.problem.upper_bound == pytest.approx(pyo.value(m.objective))
    assert verify(m).ok


def case_model(case):
    m = pyo.ConcreteModel()
    m.follower = NearOptimalRobustLowerLevel(delta=case["delta"])
    names = {}
    for block, level in ((m, "leader"), (m.follower, "follower")):
        for name, (lower, upper, domain) in case[f"{level}_vars"].items():
            names[name] = pyo.Var(bounds=(lower, upper), domain=pyo.Integers if domain == "integer" else pyo.Reals)
            block.add_component(name, names[name])
    for block, level in ((m, "leader"), (m.follower, "follower")):
        sense, text = case[f"{level}_objective"]
        block.objective = pyo.Objective(expr=eval(text, {}, names), sense=1 if sense == "min" else -1)
        block.rows = pyo.ConstraintList()
        for text in case[f"{level}_constraints"]:
            block.rows.add(eval(text, {}, names))
    return m


@pytest.mark.parametrize("route", ["auto", "extended", "adversary_kkt"])
def test_linear_cases(shared, route):
    for case in cases(shared, "linear"):
        assert optimum(case_model(case), route) == close(case["objective"], 1e-6), case["name"]


def cases(shared, kind):
    found = [case for case in json.loads((shared / "cases/cases.json").read_text()) if case["class"] == kind]
    assert found
    return found


@pytest.mark.parametrize(
    ("kind", "route"), [*itertools.product(["convex", "pricing"], ["auto", "bilinear", "adversary_kkt"])]
)
def test_convex_and_pricing_cases(shared, kind, route):
    for case in cases(shared, kind):
        expected = close(case["objective"], case.get("tolerance", 1e-6))
        assert optimum(case_model(case), route) == expected, case["name"]


@pytest.mark.parametrize("solver", [None, "scip"])
def test_integer_cases(shared, solver):
    for case in cases(shared, "integer"):
        info = solve(case_model(case), solver=solver)
        if case["status"] == "not_attained":
            assert (info.status, info.margin) == ("feasible", 1e-4) and "not be attained" in info.message
            assert info.bound == close(case["objective"], 1e-7) and 0 < info.objective - info.bound < 1e-3
        else:
            assert (info.status, info.objective) == ("optimal", close(case["objective"], 1e-9)), case["name"]


def test_moore_and_bards_integer_problem_on_the_command_line(shared, capsys):
    assert main(["solve", str(shared / "instances/formats/moore90.mps"), "--delta", "none", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["status"], answer["objective"], answer["method"]) == ("optimal", -22, "branch")


@pytest.mark.parametrize("name", ["knapsack", "linderoth", "milp_4_20_10_0110", "moore90_2"])
def test_samples_from_other_libraries(shared, name):
    m = read_instance(shared / f"instances/formats/{name}.mps", delta=0.5, relax_integrality=True)
    assert optimum(m, "auto") == close(optimum(m, "adversary_kkt"), 1e-6)


@pytest.mark.parametrize("name", ["moore90", "moore90WithName", "moore90WithNameSection"])
def test_spellings_of_one_instance(shared, name):
    m = read_instance(shared / f"instances/formats/{name}.mps", relax_integrality=True)
    assert solve(m).objective == pytest.approx(-18)  # Moore and Bard's relaxed optimum, at (8, 1)
