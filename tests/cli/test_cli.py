"""The `pyomo-nrb` command, and `pyomo solve`."""

import configparser
import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import highspy
import pyscipopt
import pytest
from instances import INTERDICTION, KNAPSACK, LP, MPS
from routes import solve

from pyomo_nrb import __version__, random_instance, read_instance, write_instance
from pyomo_nrb._cli import main, progress

ROOT = Path(__file__).parents[2]


def test_json_from_a_separate_process(files):
    command = [sys.executable, "-m", "pyomo_nrb", "solve", files(), "--delta", "0.5", "--json", "--quiet"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    document = json.loads(result.stdout)
    assert (document["format_version"], document["status"], document["verified"]) == (1, "optimal", True)
    assert document["objective"] == pytest.approx(-73 / 3)
    assert document["values"] == pytest.approx({"x": 11 / 9, "y": 23 / 9})
    assert result.stderr == ""


@pytest.mark.parametrize(
    ("arguments", "code", "expected"),
    [
        (["--delta", "none"], 0, {"objective": -29, "delta": None}),
        (["--delta", "1", "--method", "adversary_kkt"], 0, {"status": "optimal", "method": "adversary_kkt"}),
        (
            ["--delta", "5"],
            0,
            {"status": "infeasible", "reason": "not_robust", "rows": ["rows[capacity]"], "values": {}},
        ),
        (["--delta", "inf"], 0, {"status": "infeasible", "delta": "inf", "objective": None}),
        (
            ["--delta", "1", "--time-limit", "0"],
            3,
            {"status": "time_limit", "bound": None, "verified": False},
        ),
    ],
)
def test_statuses_and_exit_codes(files, capfd, arguments, code, expected):
    assert main(["solve", files(), "--json", *arguments]) == code
    document = json.loads(capfd.readouterr().out)
    assert {key: document[key] for key in expected} == expected
    assert main(["solve", files(), *arguments]) == code
    assert document["message"] in capfd.readouterr().out


def test_an_error_is_one_line(files, capfd):
    path = files(MPS.replace("ENDATA", "BOUNDS\n UI B y 9\nENDATA"))
    assert main(["solve", path, "--delta", "1", "--method", "lazy", "-q"]) == 2
    output = capfd.readouterr()
    assert output.out == ""
    assert output.err.count("\n") == 1 and "--relax-integrality" in output.err


@pytest.mark.parametrize("arguments", [[], ["--delta", "nan"], ["--delta", "1", "--time-limit", "-1"]])
def test_bad_arguments(files, arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", files(), *arguments])


@pytest.mark.parametrize("command", ["", "solve", "verify", "radius", "sweep", "export"])
def test_help(capfd, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert "exit codes" in capfd.readouterr().out


def test_version(capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capfd.readouterr().out == f"pyomo-nrb {__version__}\n"


def test_progress_is_for_long_runs(files, run, monkeypatch):
    command = ("solve", files(), "--delta", 1, "--json")
    monkeypatch.setattr(progress, "_PATIENCE", 3600)
    assert run(*command).err == "" and "incumbent" in run(*command, "--verbose").err
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    output = run(*command)
    assert all(word in output.err for word in ("nodes", "incumbent", "bound", "gap")) and json.loads(output.out)
    assert run(*command, "--quiet").err == ""


def test_a_solvers_log_is_for_long_steps(monkeypatch):
    shown, now = [], [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    stream = progress.Progress(quiet=False, verbose=False, show=shown.append)
    for now[0], write, text in [
        (0.0, stream.write_own, "start "),
        (0.5, stream.write, "short step "),
        (1.5, stream.write_own, "round "),
        (2.0, stream.write, "long "),
        (9.0, stream.write, "step"),
    ]:
        write(text)
    assert "".join(shown) == "start round long step"


def test_another_solvers_log_stays_off_standard_output(files, run):
    flags = ("--method", "lazy", "--solver", "highs", "--encoding", "hull", "--solver-option", "mip_rel_gap=1e-9")
    output = run("solve", files(), "--delta", 0.5, "--json", "-v", *flags)
    assert json.loads(output.out)["objective"] == pytest.approx(-73 / 3)
    assert "encoding hull" in output.err and "HiGHS" in output.err


def test_verify_a_saved_solution(files, run, tmp_path):
    path, saved = files(MPS.replace("ENDATA", "BOUNDS\n UI B x 9\nENDATA")), tmp_path / "saved.json"
    run("solve", path, "--delta", 0.5, "--relax-integrality", "-o", saved)
    assert run("verify", path, saved).out.startswith("Verified")
    assert "'rows[capacity]' breaks" in run("verify", path, saved, "--delta", 1, code=1).out
    report = json.loads(run("verify", path, saved, "--delta", "inf", "--json", code=1).out)
    assert (report["verified"], report["delta"], report["constraints"][0]["margin"]) == (False, "inf", None)

    document = json.loads(saved.read_text())
    saved.write_text(json.dumps(document | {"relax_integrality": False, "objective": -99}), encoding="utf-16")
    output = run("verify", path, saved, code=1).out
    assert "integrality of x[x]" in output and "states the objective -99" in output
    saved.write_text('{"values": {"x": 1, "y": 3}}')
    run("verify", path, saved, "--delta", "none")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"delta": 1,\n"values": {"x": 1', "json:2: is not JSON"),
        ("[" * 100_000, "json"),
        ("[1]", 'has no "values"'),
        ('{"status": "infeasible", "values": {}}', "holds no solution; its status is 'infeasible'"),
        ('{"format_version": 2, "values": {"x": 1}}', "format version"),
        ('{"values": {"x": 1, "y": 3}}', "Pass --delta"),
        ('{"delta": 1, "values": {"x": 1}}', "no value for 'y'"),
        ('{"delta": 1, "values": {"x": 1, "y": 3, "z": 0}}', "'z', which the instance lacks"),
        ('{"delta": 1, "values": {"x": 1, "y": 3, "y": 0}}', "gives 'y' twice"),
        ('{"delta": 1, "values": {"x": NaN, "y": 3}}', "'x' is not a finite number"),
        ('{"delta": 1, "values": {"x": 1, "y": "1+2"}}', "'y' is not a finite number"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_solution_files(files, run, tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    output = run("verify", files(), tmp_path / "a.json", code=2)
    assert message in output.err and output.err.count("\n") == 1 and output.out == ""


def test_radius(files, run, tmp_path):
    saved = tmp_path / "saved.json"
    assert "Radius: 4\n" in run("radius", files(), "-o", saved).out
    run("verify", files(), saved)
    run("solve", files(), "--delta", 0.5, "-o", saved)
    document = json.loads(run("radius", files(), "--solution", saved, "--json").out)
    assert (document["radius"], document["row"]) == (pytest.approx(0.5), "rows[capacity]")


def test_sweep(files, run, tmp_path):
    output = run("sweep", files(), "--deltas", "none,0:0.3:0.1", "0.5", "inf", "-o", tmp_path / "a.json").out
    points = json.loads((tmp_path / "a.json").read_text())["points"]
    assert [point["delta"] for point in points] == [None, 0, 0.1, 0.2, 0.3, 0.5, "inf"]
    assert points[5]["values"] == pytest.approx({"x": 11 / 9, "y": 23 / 9}) and points[6]["values"] == {}
    assert len(output.splitlines()) == 8 and "-24.333333" in output and "not_robust" in output
    run("sweep", files(), "--deltas", 1, "--time-limit", 0, code=3)


@pytest.mark.parametrize("deltas", ["1:0:1", "0:1:0", "0:inf:1", "0:1:1e-9", "0:1", "0:nan:1", "1,,2", "two"])
def test_bad_deltas(files, deltas):
    with pytest.raises(SystemExit, match="2"):
        main(["sweep", files(), "--deltas", deltas])


@pytest.mark.parametrize(
    ("name", "heading"),
    [("=1+1", "'=1+1"), ("@SUM(1,2)", "'@SUM(1,2)"), ("-a;+b", "'-a;'+b"), ("status", "status_2")],
)
def test_csv_has_no_live_formula(files, run, name, heading):
    output = run("sweep", files(MPS.replace(" x ", f" {name} ")), "--deltas", "0.5,5", "--csv").out
    robust, infeasible = csv.DictReader(io.StringIO(output))
    assert (float(robust["objective"]), float(robust[heading])) == pytest.approx((-73 / 3, 11 / 9))
    assert (infeasible["status"], infeasible["bound"], infeasible[heading]) == ("infeasible", "", "")


def by_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip.getObjVal()


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError  # it warns of Pyomo's 10E20 for no bound
    highs.run()
    return highs.getObjectiveValue()


@pytest.mark.parametrize("form", ["lp", "mps"])
@pytest.mark.parametrize(
    "flags", [(), ("--formulation", "adversary_kkt"), ("--encoding", "sos1"), ("--vertex-limit", 1)], ids=str
)
def test_other_solvers_reach_the_optimum_of_an_export(run, tmp_path, form, flags):
    m = random_instance("small", 3, delta=0.05, signed_costs=True)
    m.objective.set_value(7 - m.objective.expr)
    m.objective.sense = -1
    write_instance(m, tmp_path / "a.mps")
    note = run("export", tmp_path / "a.mps", "--delta", 0.05, "-o", tmp_path / f"b.{form}", *flags).err
    assert ("SOS1" in note) == ("sos1" in flags or "--vertex-limit" in flags)
    sign = -1 if form == "mps" else 1
    for solver in [by_scip] + [by_highs] * ("SOS1" not in note):
        assert solver(tmp_path / f"b.{form}") == pytest.approx(sign * solve(m).objective, abs=1e-6)


@pytest.mark.parametrize("form", ["lp", "mps"])
@pytest.mark.parametrize(("x", "y"), [("1+é", "1-é"), ("end", "inf"), ("BOUND", "RHS")])
def test_export_of_awkward_names_and_an_integer_leader(files, run, tmp_path, form, x, y):
    path = files(MPS.replace("ENDATA", "BOUNDS\n LI B x 0\nENDATA").replace(" x ", f" {x} ").replace(" y ", f" {y} "))
    (tmp_path / f"b.{form}").write_text(run("export", path, "--delta", 0.5, "--format", form).out)
    assert by_scip(tmp_path / f"b.{form}") == pytest.approx(-8) == by_highs(tmp_path / f"b.{form}")


def test_export_without_bounds(files, run, tmp_path):
    path = files(
        LP.replace(" budget: x + 2 y <= 13\n", "").replace("5 x - 4 y", "- y").replace("x - 10", "5 x - 10"),
        name="a.lp",
    )
    command = ("export", path, "--delta", 0.5, "-o", tmp_path / "b.lp.gz")
    assert "--encoding sos1" in run(*command, "--encoding", "bigm", code=2).err
    assert not (tmp_path / "b.lp.gz").exists()
    note = run(*command).err
    assert "SOS1" in note and "warning" not in note
    assert by_scip(tmp_path / "b.lp.gz") == pytest.approx(solve(read_instance(path, delta=0.5)).objective)


def test_bad_outputs_and_models(files, run, tmp_path):
    path, delta = files(), ("--delta", 1)
    for arguments, message in (
        (("export", path, *delta, "-o", path), "is also an input"),
        (("solve", path, *delta, "-o", path.replace(".mps", ".aux")), "is also an input"),
        (("solve", path, *delta, "-o", tmp_path / "absent/a.json"), "cannot be written"),
        (("radius", path, "-o", tmp_path), "is a folder"),
        (("sweep", path, "--deltas", 1, "-o", tmp_path / "a.xlsx"), ".csv or .json"),
        (("export", path, *delta, "-o", tmp_path / "a.nl"), ".lp or .mps"),
        (("export", files(KNAPSACK, INTERDICTION, "k.mps"), *delta), "--relax-integrality"),
        (("solve", path, *delta, "--solver", "absent"), "absent"),
    ):
        output = run(*arguments, "--quiet", code=2)
        assert message in output.err and output.err.count("\n") == 1 and output.out == ""
    assert Path(path).read_text() == MPS and len(os.listdir(tmp_path)) == 4


def test_a_console_that_cannot_show_a_name(files, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["solve", files(MPS.replace(" x ", " δ ")), "--delta", "1"]) == 0
    assert rb"\u03b4" in sys.stdout.buffer.getvalue()


def test_pyomo_solve(tmp_path):
    # The entry points as an installation would record them, so that the test needs no fresh one.
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    (tmp_path / "nrb-1.dist-info").mkdir()
    (tmp_path / "nrb-1.dist-info/METADATA").write_text("Name: nrb\nVersion: 1\n")
    points = setup["options.entry_points"]["pyomo.command"]
    (tmp_path / "nrb-1.dist-info/entry_points.txt").write_text(f"[pyomo.command]{points}\n")
    (tmp_path / "model.py").write_text(
        f"from pyomo_nrb import read_instance\nmodel = read_instance({str(ROOT / 'examples/capacity.lp')!r}, delta=0.5)"
    )
    command = [sys.executable, "-c", "from pyomo.scripting.pyomo_main import main; main()", "solve", "model.py"]
    command += ["--solver=nrb", "--solver-options=method=heuristic timelimit=600", "--stream-output", "--json"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(tmp_path)])}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert "method heuristic" in result.stdout
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Variable"]["x[x]"]["Value"] == pytest.approx(11 / 9)
