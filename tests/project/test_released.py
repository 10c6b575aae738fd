"""The public surface of release 0.1.0, listed and run. Add to it with each release, and never take from it."""

import csv
import dataclasses
import inspect
import io
import json
from pathlib import Path

import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_nrb as nrb
from pyomo_nrb._cli import main

FILE = str(Path(__file__).parents[2] / "examples/capacity.lp")
AUX = FILE[:-2] + "aux"
ROBUST, OPTIMISTIC = pytest.approx(-73 / 3, rel=1e-5), pytest.approx(-29)

# fmt: off
SIGNATURES = {
    "decision_radius": lambda model, follower=None: 0,
    "exponential_cone": lambda x, y, z: 0,
    "mips_instances": lambda folder, collection="MIPS", delta=None: 0,
    "plot_geometry": lambda model, ax=None, *, xlim=None, ylim=None, **options: 0,
    "plot_margins": lambda report_or_model, ax=None, *, rows=25: 0,
    "plot_sweep": lambda records, radius=None, ax=None, *, deltas=None, **options: 0,
    "power_cone": lambda x, y, z, alpha: 0,
    "radius": lambda model, follower=None, **options: 0,
    "random_instance": lambda size="small", seed=0, delta=None, signed_costs=False: 0,
    "read_instance": lambda path, aux=None, delta=None, relax_integrality=False: 0,
    "relative_delta": lambda model, ratio, floor=0.05, follower=None, **options: 0,
    "solve_many": lambda items, *, executor=None, progress=False, delta=..., relax_integrality=False, **options: 0,
    "sweep": lambda model, deltas, follower=None, *, executor=None, progress=False, **options: 0,
    "verify": lambda model, tolerance=1e-6: 0,
    "write_instance": lambda model, path, aux=None: 0,
}
ERRORS = {
    "NRBError": "", "NumericalError": "NRBError", "VertexLimitError": "NRBError", "ModelError": "NRBError ValueError",
    "OptionError": "NRBError ValueError", "InstanceFileError": "NRBError ValueError",
    "UnsupportedModelError": "ModelError", "FollowerNotConvexError": "UnsupportedModelError",
}
FIELDS = {
    "ConstraintCheck": "name sense bound value worst_case margin response safe_distance ok",
    "DecisionRadius": "value row rows",
    "FollowerCheck": "name delta objective optimum gap near_optimal_set_bounded ok duals",
    "Radius": "value point status bound message",
    "Report": "followers constraints violations objective worst_objective worst_objective_response notes",
    "Violation": "name amount",
}
METHODS = ["auto", "branch", "extended", "lazy", "heuristic", "bilinear", "adversary_kkt", "responses", "local"]
SHARED = {"vertex_limit": 100_000, "primal_rows": True, "strong_duality": False, "margin": 1e-4}
SOLVER_DEFAULTS = {
    "tee": [], "working_dir": None, "load_solutions": True, "raise_exception_on_nonoptimal_result": False,
    "symbolic_solver_labels": False, "timer": None, "threads": None, "time_limit": None, "solver_options": {},
    "method": "auto", "solver": None, "encoding": None, "batch_size": None, "seed": None, "tolerance": 1e-6,
    "rel_gap": 0, **SHARED,
}
TRANSFORMATION_DEFAULTS = {
    "targets": None, "derive_bounds": True, "slack_bound": None, "multiplier_bound": None, "epsilon": None,
    "linear_certificate": True, **SHARED,
}
INFO = "status reason rows message objective bound gap margin method nodes solver_time report"
SWEPT = "delta status reason message objective bound values reused seconds price relative_price"
SOLVED = "delta status reason rows message objective bound margin method nodes values follower_variables seconds"
INSTANCE_FLAGS = ["--aux", AUX, "--relax-integrality"]
SOLVER_FLAGS = [
    "--method", "lazy", "--time-limit", 600, "--solver", "highs", "--encoding", "bigm", "--solver-option",
    "mip_rel_gap=0", "--tolerance", 1e-6, "--rel-gap", 0, "--margin", 1e-3, "--vertex-limit", 99, "--batch-size", 1,
    "--seed", 1, "--strong-duality",
]
# fmt: on


def example(delta=0.5):
    return nrb.read_instance(FILE, aux=AUX, delta=delta, relax_integrality=False)


def lacking(found, names):
    return set(names.split()) - set(found)


def test_names():
    names = [*SIGNATURES, *ERRORS, *FIELDS, "NearOptimalRobustLowerLevel", "__version__"]
    assert [name for name in names if name not in nrb.__all__ or not hasattr(nrb, name)] == []
    for name, bases in ERRORS.items():
        assert not lacking([base.__name__ for base in getattr(nrb, name).__mro__], f"Exception {bases}")
    for name, fields in FIELDS.items():
        assert [f.name for f in dataclasses.fields(getattr(nrb, name))][: len(fields.split())] == fields.split()


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_places_and_defaults(name):
    now = inspect.signature(getattr(nrb, name)).parameters
    for place, was in enumerate(inspect.signature(SIGNATURES[name]).parameters.values()):
        assert (now[was.name].kind, now[was.name].default) == (was.kind, was.default)
        assert was.kind is not was.POSITIONAL_OR_KEYWORD or list(now)[place] == was.name


def test_the_followers_keywords():
    m = pyo.ConcreteModel()
    m.x, m.y, m.low = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 20)), pyo.Block()
    m.low.cost = pyo.Objective(expr=m.y)
    m.low.demand = pyo.Constraint(expr=m.x + m.y >= 6)
    m.limit = pyo.Constraint(expr=m.y <= 3)
    m.cost = pyo.Objective(expr=2 * m.x + m.y)
    m.f = nrb.NearOptimalRobustLowerLevel(
        delta=2, lower=m.low, upper=[m.limit], variables=[m.y], robust_objective=True, assume_convex=False
    )
    m.f.delta = 1
    assert pyo.SolverFactory("nrb").solve(m).extra_info.objective == pytest.approx(11)
    assert (m.f.delta, m.x.value, m.f.dual(m.low.demand).value) == pytest.approx((1, 4, 1))


@pytest.mark.parametrize("method", METHODS)
def test_methods(method):
    info = pyo.SolverFactory("nrb").solve(example(), method=method).extra_info
    assert info.status == {"heuristic": "feasible", "local": "local"}.get(method, "optimal") and info.report.ok
    assert info.objective == ROBUST or (method == "local" and info.objective > -73 / 3)


@pytest.mark.parametrize("encoding", ["indicator", "bigm", "hull"])
@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_options_and_results(factory, encoding, tmp_path):
    solver, m, log = factory("nrb"), example(), io.StringIO()
    assert SOLVER_DEFAULTS.items() <= solver.config.value().items()
    options = {"tee": log, "working_dir": tmp_path, "load_solutions": True, "symbolic_solver_labels": True}
    options |= {"raise_exception_on_nonoptimal_result": True, "timer": HierarchicalTimer(), "threads": 1}
    options |= {"time_limit": 600, "solver_options": {"limits/gap": 0}, "method": "lazy", "solver": "scip_direct"}
    options |= {"encoding": encoding, "batch_size": 1, "seed": 1, "tolerance": 1e-5, "rel_gap": 1e-9}
    options |= {"vertex_limit": 99, "primal_rows": False, "strong_duality": True, "margin": 1e-3}
    assert set(options) == set(SOLVER_DEFAULTS)
    results = solver.solve(m, **options)
    info = results.extra_info
    assert pyo.check_optimal_termination(results) and pyo.value(m.objective) == ROBUST and log.getvalue()
    assert not lacking(info, INFO) and all(info[name] is getattr(info, name) for name in INFO.split())
    assert (info.status, info.reason, info.rows, info.margin, info.method) == ("optimal", None, (), None, "lazy")
    assert (info.objective, info.bound, info.gap) == (ROBUST, ROBUST, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("name", ["kkt", "dual_bilinear", "disjunctive_extended", "extended", "adversary_kkt"])
def test_transformations(name):
    transformation, m = pyo.TransformationFactory(f"nrb.{name}"), example()
    assert {key: transformation.CONFIG[key] for key in TRANSFORMATION_DEFAULTS} == TRANSFORMATION_DEFAULTS
    changed = {"targets": [m.follower], "derive_bounds": False, "slack_bound": 99, "multiplier_bound": 99}
    transformation.apply_to(m, **TRANSFORMATION_DEFAULTS | changed)
    assert transformation.get_source(m.nrb_reformulation.optimality["follower"]) is m.follower
    pyo.TransformationFactory("nrb.indicator").apply_to(m, targets=[m])
    pyo.SolverFactory("scip_direct").solve(m)
    assert pyo.value(m.objective) == (OPTIMISTIC if name == "kkt" else ROBUST)
    assert transformation.create_using(example(), epsilon=0.5).nrb_reformulation.epsilon.value == 0.5


def test_analyses_and_pictures():
    m = example()
    pyo.SolverFactory("nrb").solve(m)
    report, found = nrb.verify(m, tolerance=1e-7), nrb.radius(m, follower=m.follower, time_limit=600)
    assert report and report.ok and report.objective == ROBUST and str(report).startswith("Verified")
    assert (found.value, found.point[m.x["x"]], found.point["x[x]"]) == pytest.approx((4, 5, 5))
    assert nrb.decision_radius(m, follower=m.follower).rows["rows[capacity]"] == pytest.approx(0.5)
    assert nrb.relative_delta(m, ratio=0.1, floor=0, follower=m.follower) == pytest.approx(0.3)
    records = nrb.sweep(m, deltas=[0.5], follower=m.follower, executor=None, progress=False)
    assert isinstance(records, list) and not lacking(records[0], SWEPT) and records[0]["objective"] == ROBUST
    (record,) = nrb.solve_many([(FILE, AUX)], delta=0.5, relax_integrality=True)
    assert not lacking(record, f"{SOLVED} name error") and record["objective"] == ROBUST
    axes = Figure().subplots(3)
    assert nrb.plot_geometry(m, ax=axes[0], xlim=(0, 9), ylim=(0, 5)) is axes[0]
    assert nrb.plot_sweep(m, radius=found, ax=axes[1], deltas=[0, 1]) is axes[1]
    assert nrb.plot_margins(report, ax=axes[2], rows=1) is axes[2]
    assert all(ax.lines for ax in axes)


def test_files_and_cones(tmp_path):
    m = nrb.random_instance(size="medium", seed=2, delta=0.1, signed_costs=True)
    names = nrb.write_instance(m, tmp_path / "miblp_20_a.mps", aux=tmp_path / "miblp_20_a.aux")
    assert names["x[x0]"] == "x0"
    assert [len(x.rows) for x in nrb.mips_instances(tmp_path, collection="MIPS", delta=1)] == [16, 16]
    assert nrb.exponential_cone(x=1, y=1, z=3) and not nrb.power_cone(x=4, y=1, z=3, alpha=0.5)


def test_commands_flags_and_json(run, tmp_path):
    def document(*arguments, keys):
        found = json.loads(run(*arguments, "--json").out)
        assert found["format_version"] == 1 and not lacking(found, f"{keys} relax_integrality")
        return found

    saved, instance = tmp_path / "saved.json", (FILE, *INSTANCE_FLAGS)
    solved = document("solve", *instance, "--delta", 0.5, *SOLVER_FLAGS, "-o", saved, "-q", keys=f"{SOLVED} verified")
    assert solved == json.loads(saved.read_text()) and solved["values"] == pytest.approx({"x": 11 / 9, "y": 23 / 9})
    keys = f"verified delta {FIELDS['Report']}"
    report = document("verify", *instance, saved, "--delta", 0.4, "--tolerance", 1e-5, "-v", keys=keys)
    assert not lacking(report["followers"][0], FIELDS["FollowerCheck"])
    assert not lacking(report["constraints"][0], FIELDS["ConstraintCheck"])
    keys = "status message radius bound delta values follower_variables"
    found = document("radius", *instance, "--output", tmp_path / "r.json", "--quiet", keys=keys)
    assert found["radius"] == pytest.approx(4)
    survived = json.loads(run("radius", FILE, "--solution", saved, "--json").out)
    assert (survived["radius"], survived["row"]) == (pytest.approx(0.5), "rows[capacity]")
    picture, keys = tmp_path / "a.svg", "follower_variables points"
    (point,) = document("sweep", *instance, "--deltas", 0.5, "--plot", picture, "--verbose", keys=keys)["points"]
    assert not lacking(point, SWEPT) and point["objective"] == ROBUST and picture.exists()
    first, _ = document("solve", FILE, FILE, "--delta", "none", keys="results")["results"]
    assert not lacking(first, f"{SOLVED} file error verified relax_integrality") and first["objective"] == OPTIMISTIC


def test_csv_columns(run):
    swept = run("sweep", FILE, "--deltas", 0.5, "--csv", *SOLVER_FLAGS).out
    assert swept.startswith("delta,status,reason,objective,bound,price,relative_price,reused,seconds,x,y")
    solved = run("solve", FILE, "--delta", 0.5, "--csv").out
    assert solved.startswith("file,delta,status,reason,objective,bound,method,nodes,seconds,message")
    assert [float(next(csv.DictReader(io.StringIO(text)))["objective"]) for text in (swept, solved)] == [ROBUST] * 2


@pytest.mark.parametrize(
    ("form", "formulation", "encoding"),
    [("lp", "auto", "auto"), ("mps", "extended", "bigm"), ("lp", "adversary_kkt", "sos1")],
)
def test_export(run, form, formulation, encoding):
    flags = "--format", form, "--formulation", formulation, "--encoding", encoding, "--vertex-limit", 99
    text = run("export", FILE, *INSTANCE_FLAGS, "--delta", 0.5, *flags).out
    assert text.split()[-1] == {"lp": "end", "mps": "ENDATA"}[form]


SOLVING = " ".join(flag for flag in map(str, SOLVER_FLAGS) if flag.startswith("--")) + " " + " ".join(METHODS)


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("solve", f"--delta --json --csv -o --output -j --jobs --scheduler {SOLVING}"),
        ("verify", "--delta --tolerance --json"),
        ("radius", f"--solution --json -o --output {SOLVING}"),
        ("sweep", f"--deltas --csv --json -o --output --plot -j --jobs --scheduler {SOLVING}"),
        ("export", "--delta -o --output --format --formulation --encoding --vertex-limit"),
    ],
    ids=lambda text: text[:6],
)
def test_each_command_has_its_flags(command, flags, capfd):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    words = capfd.readouterr().out.translate(str.maketrans("[]{},", "     ")).split()
    assert not lacking(words, f"{flags} --aux --relax-integrality -h --help -q --quiet -v --verbose")
