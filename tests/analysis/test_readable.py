"""Results that people can read: summaries, short reports, and a constraint's worst scenario."""

import copy
import math
import pickle

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

from pyomo_nrb import (
    ModelError,
    NearOptimalRobustLowerLevel,
    OptionError,
    decision_radius,
    radius,
    sweep,
    verify,
    worst_response,
)


def towns(count, delta=1.0, sense=pyo.minimize):
    """Town i imports 4, and up to `delta` more. Its line has room for 4 + (count - i) / 10."""
    m = pyo.ConcreteModel()
    m.local = pyo.Var(bounds=(0, 10), initialize=6)

    def town(b, _):
        b.imports = pyo.Var(bounds=(0, None), initialize=4)
        b.bill = pyo.Objective(expr=b.imports)
        b.demand = pyo.Constraint(expr=m.local + b.imports >= 10)

    m.town = NearOptimalRobustLowerLevel(range(count), delta=delta, rule=town)
    m.line = pyo.Constraint(range(count), rule=lambda _, i: m.town[i].imports <= 4 + (count - i) / 10)
    m.cost = pyo.Objective(expr=int(sense) * m.local, sense=sense)
    return m


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_the_summary_of_a_solve(factory):
    results = factory("nrb").solve(towns(7))
    info = results.extra_info
    lines = str(info).splitlines()
    assert lines[0] == info.message and lines[1] == f"Proof: {info.proof}"
    assert lines[4].split()[:4] == ["optimal", "6.9", "6.9", "0.00%"]
    assert [line.split()[0] for line in lines[7:12]] == [f"line[{i}]" for i in (6, 5, 4, 3, 2)]
    assert lines[12:] == ["... and 2 more in report.constraints"]
    assert info._repr_html_().count("<tr") == 8
    for other in (pickle.loads(pickle.dumps(info)), copy.deepcopy(info)):
        assert (other.status, other["objective"], str(other)) == ("optimal", info.objective, str(info))
    assert dict(info.items())["method"] == info.method


def test_the_summary_without_a_solution():
    text = str(pyo.SolverFactory("nrb").solve(towns(1, delta=50)).extra_info)
    assert "no decision protects 'line[0]'" in text and text.splitlines()[-1].split()[:2] == ["infeasible", "-"]


def test_a_long_report_is_one_screen_with_the_worst_first():
    m = towns(60, delta=2.05)
    m.town[17].imports.value, m.town[33].imports.value = 7, 7.5
    for i in range(20, 30):
        m.town[i].imports.value = 4 - i / 100
    report = verify(m)
    lines = str(report).splitlines()
    names = [line.split()[0] for line in lines if line.startswith(("town", "line"))]
    assert len(lines) <= 36 and names[:2] == ["town[33]", "town[17]"]
    assert names[4:12] == [f"line[{i}]" for i in range(59, 51, -1)]
    assert "... and 52 more (12 failing) in constraints" in lines
    assert report._repr_html_().count("<tr") == 3 + 4 + 8 + 4
    assert all(f"line[{i}]" in report.full_text() for i in range(60))
    assert [c.name for c in report.constraints] == [f"line[{i}]" for i in range(60)]


def test_radii_are_short_too():
    m = towns(15)
    assert str(decision_radius(m)).splitlines()[3].split() == ["line[14]", "0.1"]
    assert str(radius(m)).endswith("... and 6 more in point")


def test_a_sweep_is_a_list_and_a_table():
    records = sweep(towns(1), [None, 1, 50])
    page = records._repr_html_()
    assert all(text in page for text in ("optimistic", "16.9%", "infeasible (not robust)"))
    assert pickle.loads(pickle.dumps(records)) == list(records) and len(pd.DataFrame(records)) == 3
    del records[0]["price"]
    assert records._repr_html_() is None


def test_the_worst_response_is_loaded_and_taken_back():
    m = towns(2)
    with pytest.raises(ZeroDivisionError), worst_response(m, m.line[1]) as response:
        assert [m.local.value, m.town[0].imports.value, m.town[1].imports.value] == pytest.approx([6, 4, 5])
        assert response == {"town[1].imports": response[m.town[1].imports]}
        raise ZeroDivisionError
    assert m.town[1].imports.value == 4


def test_the_worst_response_of_a_range_and_of_the_objective():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9), initialize=5)
    m.f = NearOptimalRobustLowerLevel(delta=4, robust_objective=True)
    m.f.y = pyo.Var(bounds=(-20, 20), initialize=5)
    m.f.cost = pyo.Objective(expr=(m.f.y - m.x) ** 2)
    m.band = pyo.Constraint(expr=(4, m.f.y, 10))
    m.cost = pyo.Objective(expr=m.f.y, sense=pyo.maximize)
    for arguments, wanted in [((m.band,), 3), (("band", "<="), 7), ((m.band, ">="), 3), ((m.cost,), 3)]:
        with worst_response(m, *arguments):
            assert m.f.y.value == pytest.approx(wanted, abs=1e-5)
    assert m.f.y.value == 5


@pytest.mark.parametrize(
    ("delta", "pick", "error", "message"),
    [
        (1, lambda m: (m.line,), OptionError, "pass a member"),
        (1, lambda m: (m.local,), OptionError, "one constraint, not 'local'"),
        (1, lambda m: (m.town[0].demand,), OptionError, "is not protected"),
        (1, lambda m: (m.cost,), OptionError, "robust_objective"),
        (1, lambda m: (towns(1).line[0],), OptionError, "in this model"),
        (1, lambda m: ("line[0]", ">="), OptionError, "no protected side"),
        (1, lambda m: ("line[0]", "up"), OptionError, "sense='up'"),
        (None, lambda m: (m.line[0],), OptionError, "with a delta"),
        (math.inf, lambda m: (m.line[0],), ModelError, "without limit"),
    ],
)
def test_no_worst_response(delta, pick, error, message):
    m = towns(1, delta)
    with pytest.raises(error, match=message), worst_response(m, *pick(m)):
        pass
    assert m.town[0].imports.value == 4
