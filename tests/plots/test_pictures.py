"""The sweep and margin pictures, reports as HTML, and what all pictures share."""

import io
import math
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from problems import bounded_example, first_example

from pyomo_nrb import OptionError, decision_radius, plot_geometry, plot_margins, plot_sweep, radius, sweep, verify

matplotlib.use("agg")
ODD = "_$\\bad{$<b>&"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def axes():
    return Figure().subplots()


def marks(ax, gid):
    return np.array([xy for line in ax.lines if line.get_gid() == gid for xy in line.get_xydata()]).reshape(-1, 2)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def optimistic_plan(delta=0.5):
    m = bounded_example(delta)
    m.x.value, m.follower.y.value = 1, 3
    return m


def oddly_named():
    m = optimistic_plan()
    for block, name, new in ((m, "capacity", ODD), (m, "x", ODD + "x"), (m, "follower", ODD + "f")):
        component = block.component(name)
        block.del_component(component)
        block.add_component(new, component)
    return m


def test_sweep():
    m = bounded_example()
    records = sweep(m, [3, None, 0, math.inf, 5, 1])
    for source in (records, iter(records), pandas.DataFrame(records), pandas.DataFrame(records).set_index("delta")):
        ax = plot_sweep(source, 4, axes())
        assert marks(ax, "optimal") == pytest.approx(np.array([[0, -29], [1, -29 + 28 / 3], [3, -1]]))
        assert marks(ax, "infeasible")[:, 0].tolist() == [5, ax.get_xticks()[-1]]
        assert ax.get_xticklabels()[-1].get_text() == "∞"
        assert (marks(ax, "optimistic")[0, 1], marks(ax, "radius")[0, 0]) == pytest.approx((-29, 4))


def test_sweep_of_a_model():
    m = bounded_example()
    for ax in (plot_sweep(m, [0, 3], axes()), plot_sweep(m, ax=axes(), deltas=np.array([0, 3]), method="branch")):
        assert marks(ax, "optimal") == pytest.approx(np.array([[0, -29], [3, -1]]))
        assert marks(ax, "radius")[0, 0] == pytest.approx(4)
    assert marks(plot_sweep(m, ax=axes()), "optimal")[-1] == pytest.approx((4, 5))
    assert m.x.value is None and m.delta.value == 0.5
    with pytest.raises(OptionError, match="deltas="):
        plot_sweep(first_example())


def test_sweep_tells_proofs_from_guesses():
    rows = [(0, "optimal", 1, 1), (1, "time_limit", 3, 2), (2, "none_found", None, 2), (3, "unbounded", None, None)]
    records = [dict(zip(("delta", "status", "objective", "bound"), row, strict=True)) for row in rows]
    ax = plot_sweep(records, math.inf, axes())
    assert [marks(ax, gid).tolist() for gid in ("optimal", "unproven", "bound")] == [[[0, 1]], [[1, 3]], [[1, 2]]]
    assert [marks(ax, gid)[:, 0].tolist() for gid in ("unknown", "unbounded", "infeasible")] == [[2], [3], []]
    assert "radius = ∞" in legend(ax)
    assert "radius = 1000, beyond this range" in legend(plot_sweep(records, 1000, axes()))


def test_margins():
    m = optimistic_plan()
    for source in (m, verify(m)):
        ax = plot_margins(source, axes())
        assert [label.get_text() for label in ax.get_yticklabels()] == ["capacity ≤ 11", "budget ≤ 13"]
        found = [marks(ax, gid).tolist() for gid in ("current", "breaks", "holds")]
        assert found == [[[0, 0], [6, 1]], [[-2, 0]], [[5, 1]]]
    ax = plot_margins(pyo.SolverFactory("nrb").solve(m), axes())
    assert marks(ax, "holds")[:, 0] == pytest.approx([0, 17 / 3]) and not len(marks(ax, "breaks"))
    assert plot_margins(optimistic_plan(None), axes()).get_title() == "No constraint is protected"


def test_many_margins_and_infinite_ones():
    m = optimistic_plan(math.inf)
    m.floors = pyo.Constraint(range(60), rule=lambda m, i: m.follower.y >= -(1.3**i))
    ax = plot_margins(m, axes())
    assert marks(ax, "unbounded").tolist() == [[ax.get_xlim()[0], 0], [ax.get_xlim()[0], 1]]
    assert marks(ax, "holds")[:, 0] == pytest.approx(3 + 1.3 ** np.arange(23))
    assert "2 of 62 broken" in ax.get_title() and "25 tightest" in ax.get_title()
    assert len(marks(plot_margins(m, axes(), rows=None), "current")) == 62


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_sweep([]), "at least one record"),
        (lambda: plot_sweep([1, 2]), "at least one record"),
        (lambda: plot_sweep([], radius=-1), "radius=-1"),
        (lambda: plot_sweep([], time_limit=1), "time_limit="),
        (lambda: plot_margins("model.lp"), "cannot draw a str"),
        (lambda: plot_margins(optimistic_plan(), rows=0), "rows=0"),
        (lambda: plot_margins(pyo.SolverFactory("nrb").solve(bounded_example(5))), "no solution.*not robust"),
        (lambda: plot_geometry(bounded_example(), Figure()), "ax= takes"),
        (lambda: plot_geometry(bounded_example(), colour="red"), "colour"),
    ],
)
def test_bad_arguments_leave_no_figure(call, message):
    with pytest.raises(OptionError, match=message):
        call()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("plot", "count"), [(plot_geometry, 3), (plot_margins, 1)])
def test_names_stay_text(plot, count):
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(oddly_named()).figure.savefig(picture, format="svg")
    texts = ElementTree.fromstring(picture.getvalue()).itertext()
    assert sum("$<b>&" in text for text in texts) == count


def test_html():
    m = oddly_named()
    name = m.component(ODD).name
    for result, row in [
        (verify(m), [name, "11", "13", "<=", "11", "-2", "0", "FAILS"]),
        (decision_radius(m), [name, "0"]),
        (radius(m), [m.component(ODD + "x").name, "5"]),
    ]:
        page = ElementTree.fromstring(result._repr_html_())
        assert row in [[cell.text for cell in line] for line in page.iter("tr")]
        assert not list(page.iter("b"))


def test_matplotlib_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(OptionError, match=r'pip install "\.\[plot\]".*pip install matplotlib'):
        plot_sweep([])


def test_the_manuals_pictures(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["pictures.py", str(tmp_path)])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/pictures.py"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["geometry.png", "margins.png", "sweep.png"]
