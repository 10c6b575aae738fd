"""The benchmark scripts run, agree with themselves, and resume."""

import importlib
import math
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def library(shared, tmp_path):
    for path in shared.glob("instances/general/**/miblp_20_20_50_0110_5_1.*"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    return tmp_path


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


@pytest.fixture
def output(script, monkeypatch, capsys):
    """Runs a script, which must succeed, in this process: a fresh one would spend seconds on imports."""

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *map(str, arguments)])
        assert script(name).main() == 0
        return capsys.readouterr().out

    return call


def test_the_speed_benchmark_checks_saves_and_reprints(library, script, monkeypatch, capsys):
    def speed(*arguments):
        monkeypatch.setattr(sys, "argv", ["speed.py", *map(str, arguments)])
        return script("speed").main(), capsys.readouterr().out

    # No answer can match this optimum, so the run must fail.
    (library / "optima.csv").write_text("instance,moved,delta,status,objective\nmiblp_20_20_50_0110_5_1,6,,optimal,1\n")
    status, output = speed(library, "--only", "optimistic", "--save", library / "saved.json")
    assert status == 1 and "_5_1+6: default is wrong" in output and "failed answers: 1 of 4" in output
    assert speed("--load", library / "saved.json", "--plot", library / "profile.png") == (status, output)
    assert (library / "profile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("source", [("xu_wang", 5, 5), ("network", 0, 16, 4, 2)])
def test_plain_region_branching_agrees_where_robustness_binds(script, monkeypatch, source):
    contenders = script("contenders")

    def optimum(method, delta):
        request = {"source": source, "delta": delta, "method": method, "cap": 60}
        return contenders.solve(contenders.build(request), request)[0].objective

    optimistic, robust = optimum("default", None), optimum("default", 2)
    monkeypatch.setitem(contenders.METHODS, "branch", script("plain").solve)
    assert optimum("plain", 2) == pytest.approx(robust, rel=1e-6) and robust > optimistic + 0.1


def test_a_verified_point_refutes_a_claim_and_a_cap_bounds_a_ratio(script):
    answers = {
        "right": [1, 1, True],
        "worse": [2, 2, True],
        "unchecked": [0, 0, False],
        "none": [None, math.inf, False],
    }
    runs = [{"method": method, "answers": [answer]} for method, answer in answers.items()]
    script("speed_runs").judge(runs, [None])
    assert [run["method"] for run in runs if not run["wrong"]] == ["right"]
    capped = {"status": "time_limit", "seconds": 20, "solver_seconds": 10}
    ratios = script("speed_summary").ratios([capped], [{"status": "optimal", "seconds": 1}])
    assert ratios == ["at least 20.0", "at least 10.0", "at least 20.0"]


def test_a_worker_that_hangs_is_stopped_and_replaced(script):
    code = (
        f"import sys, time; sys.path.insert(0, {str(BENCHMARKS)!r}); from workers import serve;"
        "serve(lambda r: None, lambda m, r: time.sleep(r['sleep']), lambda m, r: {'status': 'optimal'})"
    )
    brief = {"sleep": 0, "cap": 60}
    worker = script("workers").Worker([sys.executable, "-c", code], brief, grace=0)
    try:
        assert worker.run({"sleep": 600, "cap": 0.1})["status"] == "time_limit"
        assert worker.run(brief)["status"] == "optimal"
    finally:
        worker.close()


def test_the_reproduction_resumes(library, output):
    arguments = (library, "--out", library / "out", "--cap", "0.1", "--every", "2")
    assert "| ALTMIPS | branch |" in output("paper", *arguments)
    log = library / "out/runs.jsonl"
    lines = log.read_text().splitlines()
    log.write_text("\n".join(lines[:-1]) + "\n" + lines[-1][:20])
    output("paper", *arguments)
    resumed = log.read_text().splitlines()
    assert (resumed[:-1], len(resumed)) == (lines[:-1], len(lines))
    assert (library / "out/solved.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform == "win32", reason="it measures with the resource module")
def test_the_applications_benchmark_catches_a_bound_that_excludes_a_known_value(tmp_path, script, monkeypatch, capsys):
    (tmp_path / "cases.csv").write_text("case,known\nfamilies.toll_model nodes=10 seed=0 delta=None,1000\n")
    arguments = [tmp_path, "--only", "reach", "--save", tmp_path / "runs.jsonl"]
    monkeypatch.setattr(sys, "argv", ["applications.py", *map(str, arguments)])
    assert script("applications").main() == 1
    output = capsys.readouterr().out
    assert "| Proven optimal | 1 of 1 |" in output and "excludes the value 1000." in output
    assert (script("applications").main(), capsys.readouterr().out) == (1, output)


def test_the_benchmarks_of_other_followers(output):
    convex = output("convex", "qp:1", "--sizes", "1", "--cap", "600")
    assert "| qp | 1 | robust | 1/1 |" in convex and "Runs: 4 of 4. Disagreements: 0" in convex
    assert "Disagreements: 0" in output("followers", "tolls", "--sizes", "6", "--seeds", "1", "--groups", "2")


@pytest.mark.skipif(sys.platform == "win32", reason="it measures with the resource module")
def test_the_integer_benchmark_checks_a_rival_and_resumes(library, script, monkeypatch, capsys):
    rival, saved = library / "rival", library / "runs.jsonl"
    rival.write_text("#!/bin/sh\necho 'Optimal solution:'\necho 'Cost = -547'\n")
    rival.chmod(0o755)
    arguments = [library, "--mibs", rival, "--save", saved, "--only", "denegre", "denegre-robust"]
    monkeypatch.setattr(sys, "argv", ["integer.py", *map(str, arguments)])
    assert script("integer").main() == 1
    output, runs = capsys.readouterr().out, saved.read_text()
    assert "| DeNegre | 1/1 |" in output and "MibS has the optimum -547, but pyomo-nrb has -548" in output
    assert (script("integer").main(), capsys.readouterr().out, saved.read_text()) == (1, output, runs)
