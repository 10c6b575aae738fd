"""Cbc, GLPK, CPLEX and Xpress behind `solver=`, and as readers of exported files. Each is skipped where missing."""

import importlib.util
import re
import shutil
import subprocess

import pyomo.environ as pyo
import pytest
from problems import bounded_example, build, market_split, solved_case
from routes import close, solve

from pyomo_nrb import NearOptimalRobustLowerLevel, random_instance, verify, write_instance
from pyomo_nrb._backends import commands, vendors
from pyomo_nrb._engines import stopping
from pyomo_nrb._engines.clock import Clock, interruption

pytestmark = pytest.mark.filterwarnings("ignore:Using the Community license")
INSTALLED = {
    "cbc": shutil.which("cbc"),
    "glpk": shutil.which("glpsol"),
    "cplex": importlib.util.find_spec("cplex"),
    "xpress": importlib.util.find_spec("xpress"),
}


def where_installed(*names):
    keys = [next(key for key in INSTALLED if key in name) for name in names]
    marks = [pytest.mark.skipif(not INSTALLED[key], reason=f"needs {key}") for key in keys]
    return pytest.mark.parametrize("solver", [pytest.param(n, marks=m) for n, m in zip(names, marks, strict=True)])


each_solver = where_installed(*INSTALLED)


@each_solver
def test_random_models_agree_with_enumeration(solver, capfd):
    for seed in range(6):
        data, (_, expected) = solved_case(seed, True)
        info = solve(build(data), method=("extended", "lazy", "adversary_kkt")[seed % 3], solver=solver)
        assert info.status == ("infeasible" if expected is None else "optimal"), info.message
        assert info.objective == close(expected, 1e-7)
    assert capfd.readouterr().out == ""


@where_installed("cbc", "appsi_cbc", "cplex_direct", "cplex_persistent", "appsi_cplex", "xpress_direct")
def test_every_interface_gives_all_the_digits(solver):
    m = bounded_example()
    info = solve(m, method="extended", solver=solver)
    assert (info.status, m.x.value) == ("optimal", pytest.approx(11 / 9, abs=1e-12))


@each_solver
def test_a_large_constant_hides_no_better_solution(solver):
    """A default gap or cutoff of 1e-4 would take any packing for optimal."""
    weights, m = [23, 31, 29, 44, 53, 38, 63, 85, 89, 82], bounded_example()
    m.pick, m.fixed_cost = pyo.Var(range(10), domain=pyo.Binary), pyo.Var(bounds=(1e3, None))
    packed = sum(w * m.pick[i] for i, w in enumerate(weights))
    m.room = pyo.Constraint(expr=packed <= 165)
    m.cost.expr += m.fixed_cost - 1e-3 * packed
    info = solve(m, method="extended", solver=solver)
    assert (info.status, info.objective) == ("optimal", pytest.approx(1e3 - 73 / 3 - 0.165, abs=1e-6))


def knapsack_follower():
    m = pyo.ConcreteModel()
    m.ban = pyo.Var(range(3), domain=pyo.Binary)
    m.follower = f = NearOptimalRobustLowerLevel(delta=1)
    f.take = pyo.Var(range(3), domain=pyo.Binary)
    f.room = pyo.Constraint(expr=4 * f.take[0] + 3 * f.take[1] + 2 * f.take[2] <= 5)
    f.allowed = pyo.Constraint(range(3), rule=lambda f, i: f.take[i] <= 1 - m.ban[i])
    f.gain = pyo.Objective(expr=6 * f.take[0] + 4 * f.take[1] + 3 * f.take[2], sense=pyo.maximize)
    m.never = pyo.Constraint(expr=f.take[0] <= 0)
    m.cost = pyo.Objective(expr=5 * m.ban[0] + m.ban[1] + m.ban[2])
    return m


@pytest.mark.parametrize("solver", ["highs", *where_installed(*INSTALLED).args[1]])
def test_an_integer_follower_is_solved_in_silence(solver, capfd):
    info = solve(knapsack_follower(), method="responses", solver=solver)
    assert (info.status, info.objective, capfd.readouterr().out) == ("optimal", pytest.approx(5), "")


def test_highs_is_silent_between_its_solves(capfd):
    assert solve(bounded_example(), method="lazy", solver="highs").status == "optimal"
    assert capfd.readouterr().out == ""


@each_solver
def test_the_solver_itself_keeps_the_time_limit(solver, monkeypatch):
    """Our own clocks stand still, and the proof would take hours."""
    monkeypatch.setattr(Clock, "elapsed", lambda _: 0.0)
    m = market_split()
    info = solve(m, method="extended", solver=solver, time_limit=0.3)
    assert info.status == "time_limit" and info.bound < -24
    assert info.objective is None or verify(m).ok


@each_solver
def test_a_running_solver_is_interrupted(solver, monkeypatch, caplog):
    def natively(*arguments):
        interruption().ask()
        stopping.natively(*arguments)

    for module in (commands, vendors):
        monkeypatch.setattr(module, "natively", natively)
    assert (solve(market_split(), method="extended", solver=solver).status, caplog.text) == ("interrupted", "")


def optimum_of(path, solver):
    if solver == "cplex":
        import cplex

        problem = cplex.Cplex(str(path))
        problem.parameters.mip.tolerances.mipgap.set(0)
        problem.solve()
        return problem.solution.get_objective_value()
    if solver == "xpress":
        import xpress

        problem = xpress.problem()
        problem.readProb(str(path))
        problem.optimize()
        return problem.attributes.objval
    answer = path.with_suffix(".out")
    glpk = ["glpsol", "--freemps" if path.suffix == ".mps" else "--lp", path, "-o", answer]
    subprocess.run(glpk if solver == "glpk" else ["cbc", path, "-solve", "-solu", answer], check=True)
    return float(re.search(r"(?:Optimal - objective value|Objective: .* =) +(\S+)", answer.read_text())[1])


@each_solver
@pytest.mark.parametrize("form", ["lp", "mps"])
def test_an_exported_maximisation_is_read_rightly(solver, form, run, tmp_path):
    m = random_instance("small", 3, delta=0.05, signed_costs=True)
    next(iter(m.x.values())).domain = pyo.NonNegativeIntegers
    m.objective.expr, m.objective.sense = 7 - m.objective.expr, pyo.maximize
    write_instance(m, tmp_path / "a.mps")
    expected = solve(m).objective * (-1 if form == "mps" else 1)
    for encoding in ["bigm"] + ["sos1"] * (solver != "glpk"):
        output = tmp_path / f"{encoding}.{form}"
        note = run("export", tmp_path / "a.mps", "--delta", 0.05, "--encoding", encoding, "-o", output).err
        assert ("negated" in note) == ("negated" in output.read_text()) == (form == "mps")
        assert optimum_of(output, solver) == pytest.approx(expected, rel=1e-5)
