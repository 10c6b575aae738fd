"""The commands that solve many times: `solve` with several files, and `sweep`."""

import csv
import io
import json
import os
import signal
import subprocess
import sys

import pytest
from problems import market_split
from test_parallel import CAPACITY, PATIENCE, answers, needs_fork, statuses

from pyomo_nrb import write_instance
from pyomo_nrb._cli import progress
from pyomo_nrb._plots import sweep as picture


def test_missing_extras_are_named_before_any_solve(run, monkeypatch, tmp_path):
    monkeypatch.delattr("pyomo_nrb._cli.sweep.sweep")
    for module in ("distributed", "matplotlib.axes"):
        monkeypatch.setitem(sys.modules, module, None)
    command = ["sweep", CAPACITY, "--deltas", 1]
    assert "pip install distributed" in run(*command, "--scheduler", "tcp://127.0.0.1:1", code=2).err
    assert "pip install matplotlib" in run(*command, "--plot", tmp_path / "a.png", code=2).err
    assert "not named as a picture" in run(*command, "--plot", tmp_path / "a.txt", code=2).err
    assert not list(tmp_path.iterdir())


def test_the_command_solves_several_files(run, tmp_path):
    broken = tmp_path / "=broken.lp"
    broken.write_text("nonsense")
    broken.with_suffix(".aux").write_text("N 1")
    command = ["solve", CAPACITY, broken, CAPACITY[:-2] + "aux", "--delta", 0.5]
    captured = run(*command, "--jobs", 1, "--csv", "-o", tmp_path / "all.json", code=2)
    assert statuses(csv.DictReader(io.StringIO(captured.out))) == ["optimal", "error", "optimal"]
    assert f"error: {broken}:1:" in captured.err
    results = json.loads((tmp_path / "all.json").read_text())["results"]
    assert answers(results) == answers(json.loads(run(*command, "--json", code=2).out)["results"])
    alone = json.loads(run("solve", CAPACITY, "--delta", 0.5, "--json").out)
    assert answers(results[:1], "file", "error") == answers([alone], "format_version")
    assert run(*command, code=2).out.count("optimal") == 2
    assert "one FILE" in run(*command, "--aux", broken, code=2).err
    assert (
        "also an input"
        in run("solve", CAPACITY, tmp_path / "all.json", "--delta", 1, "-o", tmp_path / "all.json", code=2).err
    )


def test_an_instance_may_be_named_by_both_its_files(run):
    assert run("solve", CAPACITY[:-2] + "aux", CAPACITY, "--delta", 0.5).out.startswith("Status:    optimal")


def test_the_command_draws_a_sweep_and_a_bar(run, tmp_path, monkeypatch):
    drawn, usual = [], picture.plot_sweep
    monkeypatch.setattr(picture, "plot_sweep", lambda *arguments: drawn.append(usual(*arguments)))
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    captured = run("sweep", CAPACITY, "--deltas", "0,2,5", "--plot", tmp_path / "a.svg")
    assert "4/4" in captured.err and "4/4" not in captured.out
    assert [line.get_xdata()[0] for line in drawn[0].lines if line.get_gid() == "radius"] == [pytest.approx(4)]
    assert [path.name for path in tmp_path.iterdir()] == ["a.svg"] and "<svg" in (tmp_path / "a.svg").read_text()
    assert run("sweep", CAPACITY, "--deltas", 1, "--quiet").err == ""


@needs_fork
def test_ctrl_c_in_a_terminal_ends_the_command_and_its_workers(tmp_path):
    write_instance(market_split(), tmp_path / "hard.mps")
    files = [CAPACITY, *[tmp_path / "hard.mps"] * 6]
    command = [sys.executable, "-m", "pyomo_nrb", "solve", *files, "--delta", "0.5", "--jobs", "1", "--json", "-v"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            next(line for line in process.stderr if "[1/7]" in line)
            os.killpg(process.pid, signal.SIGINT)
            out, err = process.communicate(timeout=PATIENCE)  # a worker that lived on would hold a pipe open
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in err
    assert statuses(json.loads(out)["results"]) == ["optimal"] + ["interrupted"] * 6
