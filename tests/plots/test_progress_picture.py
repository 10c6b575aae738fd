"""The picture of a solve's progress."""

import math
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from problems import bounded_example
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

from pyomo_nrb import OptionError, plot_progress


def drawn(results):
    ax = plot_progress(results, Figure().subplots())
    return ax, {line.get_gid(): line.get_xydata() for line in ax.lines}, [t.get_text() for t in ax.get_legend().texts]


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_both_lines_end_at_the_optimum(factory):
    results = factory("nrb").solve(bounded_example())
    for source in (results, results.extra_info):
        _, lines, _ = drawn(source)
        assert [lines["solution"][-1, 1], lines["bound"][-1, 1]] == pytest.approx([results.extra_info.objective] * 2)


def test_a_far_root_bound_stays_outside_the_window():
    history = (1, None, -math.inf, "start"), (2, None, -1e9, ""), (3, 120, -1e9, "rounding"), (5, 100, 90, "")
    ax, lines, _ = drawn(SimpleNamespace(history=history, status="time_limit", gap=0.1))
    assert ax.get_title() == "Time limit: gap 10.00%" and ax.get_ylim() == pytest.approx((87, 123))
    assert lines["rounding"].tolist() == [[3, 120]] and np.nanmin(lines["bound"][:, 1]) == -1e9


def test_a_solve_with_nothing_to_show():
    _, lines, legend = drawn(SimpleNamespace(history=((0, None, math.inf, ""),), status="infeasible", gap=None))
    assert not lines and legend == ["no solution", "no bound"]


def test_a_model_is_refused():
    with pytest.raises(OptionError, match="Pass the results"):
        plot_progress(bounded_example())


def test_the_manuals_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["progress.py", str(tmp_path / "a.png"), "0.1"])
    info = runpy.run_path(str(Path(__file__).parents[2] / "examples/progress.py"))["results"].extra_info
    assert info.report.ok and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
