"""The benchmark scripts run, agree with themselves, and resume."""

import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parent.parent / "benchmarks"


@pytest.fixture
def library(shared, tmp_path):
    for path in shared.glob("instances/general/**/miblp_20_20_50_0110_5_1.*"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    return tmp_path


def run(script, *arguments):
    command = [sys.executable, BENCHMARKS / script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_speed_benchmark(library):
    output = run("mips.py", library)
    assert "4/4" in output and "Disagreements: 0" in output


def test_the_reproduction_resumes(library):
    arguments = (library, "--out", library / "out", "--cap", "0.3", "--every", "2")
    assert "| ALTMIPS | branch |" in run("paper.py", *arguments)
    log = library / "out/runs.jsonl"
    lines = log.read_text().splitlines()
    log.write_text("\n".join(lines[:-1]) + "\n" + lines[-1][:20])
    run("paper.py", *arguments)
    resumed = log.read_text().splitlines()
    assert (resumed[:-1], len(resumed)) == (lines[:-1], len(lines))
    assert (library / "out/solved.png").read_bytes().startswith(b"\x89PNG")


def test_the_benchmarks_of_other_followers(library):
    assert "| QP | 2 |" in run("followers.py", "convex", "--sizes", "2", "--seeds", "1", "--cap", "2")
    assert "Disagreements: 0" in run("followers.py", "tolls", "--sizes", "6", "--seeds", "1", "--groups", "2")
    assert "| All | 1/1 |" in run("followers.py", "integer", library)
