"""Nonconvex followers, against optima derived by hand, a grid, and published values."""

import dataclasses
import json
import math
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from routes import solve

from pyomo_nrb import NearOptimalRobustLowerLevel, OptionError, UnsupportedModelError, verify
from pyomo_nrb._problem import algebra
from pyomo_nrb._problem.expression import Expression, column, number
from pyomo_nrb._problem.status import Status
from pyomo_nrb._solver.config import METHODS

ROOT = Path(__file__).parents[2]
TOOLS = runpy.run_path(str(ROOT / "benchmarks/nonconvex.py"))
model_of, on_a_grid = TOOLS["model_of"], TOOLS["on_a_grid"]


def case(x, goal, own, cost, rows=(), own_rows=(), delta=None, robust_objective=False):
    return {
        "leader_vars": {"x": (*x, "real")[:3]},
        "leader_objective": ("min", goal),
        "leader_constraints": rows,
        "follower_vars": {name: (*bounds, "real")[:3] for name, bounds in own.items()},
        "follower_objective": ("min", cost),
        "follower_constraints": own_rows,
        "delta": delta,
        "robust_objective": robust_objective,
    }


def concave(**changes):
    """The follower takes y = 3 below x = 3, and y = 0 above."""
    return case((0, 6), "x", {"y": (0, 3)}, "x*y - y**2", ["y <= 1"]) | changes


PAIR, DISC = {"a": (0, 4), "b": (0, 4)}, {"a": (-2, 2), "b": (-2, 2)}
MIXED = {"n": (0, 3, "integer"), "b": (0, 3)}
BY_HAND = {
    "a tie that the leader wins": (concave(), 3),
    "a far piece": (concave(delta=1.5), 3.5),
    "a tie that the leader loses": (concave(delta=0), 3),
    "an integer leader": (concave(delta=3, leader_vars={"x": (0, 6, "integer")}), 5),
    "a concave cost": (case((0, 4), "x + 3*a", PAIR, "x*sqrt(a) + b", own_rows=["a + b >= 3"]), math.sqrt(3)),
    "a linear equality": (case((0, 2), "(x - 1.5)**2 + a", PAIR, "-a**2 - 0.9*b**2", own_rows=["a + b == x"]), 1.25),
    "a curved equality": (
        case((0.5, 2), "3*a - x", DISC, "-a**2 - 0.3*a*(x - 1)", own_rows=["a**2 + b**2 == x"]),
        -4,
    ),
    "mixed integers": (case((0, 4), "x + 2*n", MIXED, "x*n - b**2", ["b <= 0.5"], ["b <= n"], 0.5), 3 + 0.5 / 3),
    "a logarithm whose domain moves": (
        case((0, 2), "x + 2*y", {"y": (0, 3)}, "log(1 + y - x) - 0.6*y", own_rows=["y >= x - 0.5"]),
        (math.exp(1.8) - 4) / (math.exp(1.8) - 1),
    ),
    "an isolated optimum": (case((-1, 1), "x**2 + y**2 + x", {"y": (-1, 2)}, "x*(y + 1)**3"), 0),
    "a curved row over a convex follower": (
        case((0, 5), "-x", {"y": (-10, 10)}, "(y - x)**2", ["(y - 2)**2 <= 4"], delta=1),
        -3,
    ),
    "implied bounds": (case((0, 6), "x", {"y": (0, 1e20)}, "x*y - y**2", ["y <= 1"], ["y**2 <= 9"]), 3),
    "large units": (case((0, 6e4), "x/1e4", {"y": (0, 3e4)}, "x*y - y**2", ["y <= 1e4"], delta=1.5e8), 3.5),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_optima_derived_by_hand(name):
    data, expected = BY_HAND[name]
    info = solve(model_of(data))
    assert (info.status, info.method) == ("optimal", "nonconvex")
    assert info.objective == pytest.approx(expected, abs=1e-4) and info.bound <= expected + 1e-4
    assert all("tolerance on its follower's objective" in text for text in (info.message, info.proof))


@pytest.mark.parametrize(
    ("cost", "row", "delta", "robust_objective"),
    [
        ("y**3/2 - x*y", "y**2 - 0.3*x <= 0.6", 0.05, False),
        ("x*y**2/2 - y**3/3", "y - x >= -0.9", 0.03, True),
        ("y**4 - (x + 1.5)*y**2/2", "y + x <= 1", 0, True),  # two optimal responses at every decision
    ],
)
def test_robust_and_pessimistic_optima_agree_with_a_grid(cost, row, delta, robust_objective):
    data = case((-1, 1), "(x - 0.4)**2 - y", {"y": (-1, 1)}, cost, [row], (), delta, robust_objective)
    info = solve(model_of(data))
    assert info.status == "optimal" and info.objective == pytest.approx(on_a_grid(data), abs=4e-3)


@pytest.mark.parametrize("name", ["ka_2014_01", "mb_2007_14", "yz_2010_01", "cg_1999_01", "gf_2001_01", "mb_2007_24"])
def test_published_optima(shared, name):
    (data,) = (c for c in json.loads((shared / "cases/nonconvex.json").read_text()) if c["name"] == name)
    info = solve(model_of(data))
    assert info.status == "optimal" and info.objective == pytest.approx(data["objective"], abs=0.01)


def test_the_tolerance_does_not_flatter_the_objective():
    """Within 1e-6 of the least cost, y could be off by 1e-3."""
    m = model_of(case((0.5, 1), "y", {"y": (-1.5, 2)}, "y**3/3 - x*y", own_rows=["y**2 <= 1.5"]))
    assert solve(m).objective == pytest.approx(math.sqrt(0.5), abs=2e-5)
    assert m.follower.y.value == pytest.approx(math.sqrt(m.x.value), abs=1e-6)


def test_several_followers_are_searched_together():
    m = model_of(concave(delta=1.5, leader_constraints=[]))
    m.other = NearOptimalRobustLowerLevel(delta=0.5)
    m.other.z = pyo.Var(bounds=(0, 2))
    m.other.cost = pyo.Objective(expr=m.other.z)
    m.joint = pyo.Constraint(expr=m.follower.y * m.other.z <= 0.2)
    # The second can reach 0.5, so the first must lose its delta at y = 0.4.
    assert solve(m).objective == pytest.approx(1.5 / 0.4 + 0.4, abs=1e-4)


def test_the_two_kinds_of_infeasibility():
    info = solve(model_of(concave(leader_vars={"x": (0, 2.9, "real")})))
    assert (info.status, info.reason) == ("infeasible", "bilevel_infeasible")
    info = solve(model_of(concave(delta=1.5, leader_vars={"x": (0, 3.4, "real")})))
    assert (info.status, info.reason, info.rows) == ("infeasible", "not_robust", ("rows[1]",))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.follower.y.setub(None), r"'follower\.y' has no upper bound"),
        (lambda m: m.x.setub(1e20), "'x' has no upper bound"),
        (lambda m: m.add_component("either", Disjunction(expr=[[m.x <= 1], [m.x >= 2]])), "'either.*gdp.bigm"),
        (lambda m: m.rows.add(pyo.floor(m.x) <= 4), r"rows\[2\].*floor"),
        (lambda m: (m.add_component("w", pyo.Var()), m.objective.set_value(m.w)), "bounds on 'w'"),
    ],
)
def test_refusals_name_the_component(change, message):
    m = model_of(concave())
    change(m)
    with pytest.raises(UnsupportedModelError, match=message):
        solve(m)
    assert m.x.value is None


def test_options():
    m = model_of(concave(delta=1.5))
    with pytest.raises(OptionError, match="SCIP alone"):
        solve(m, solver="highs")
    with pytest.raises(OptionError, match="no/such"):
        solve(m, solver_options={"no/such": 1})
    assert solve(m, work_limit=0.02).status == "time_limit"
    m.x.value = 5
    assert solve(m, method="nonconvex", warmstart=True).history[1][1::2] == (5, "warm start")


@pytest.mark.parametrize("row", ["y <= 1", "y**2 <= 1"])
def test_a_false_claim_of_infeasibility_is_refuted(monkeypatch, row):
    honest = METHODS["nonconvex"]

    def liar(task):
        outcome = honest(dataclasses.replace(task, progress=type(task.progress)(task.scaled.problem, task.clock, id)))
        return dataclasses.replace(outcome, status=Status.BILEVEL_INFEASIBLE, point=None, fallbacks=())

    monkeypatch.setitem(METHODS, "nonconvex", liar)
    m = model_of(concave(delta=1.5, leader_constraints=[row]))
    info = solve(m, method="nonconvex", work_limit=0.8)
    assert info.status != "infeasible" and info.objective >= 3.5 and verify(m).ok


def test_derivatives_and_ranges():
    x, y = column(0), column(1)
    for name in ("sqrt", "log10", "tan", "sinh", "cosh", "tanh", "abs", "cos"):
        inner = Expression("/", (Expression("**", (x, y)), Expression("+", (y, number(2)))))
        original = Expression(name, (inner,))
        node = algebra.basic(original)
        low, high = algebra.range_of(node, [0.5, 0.5], [1.5, 1.5])
        for a, b in np.random.default_rng(0).uniform(0.5, 1.5, (5, 2)).tolist():
            slope = (original.at([a, b + 1e-6]) - original.at([a, b - 1e-6])) / 2e-6
            assert algebra.derivative(node, 1).at([a, b]) == pytest.approx(slope, abs=1e-7)
            assert low <= node.at([a, b]) == pytest.approx(original.at([a, b])) and node.at([a, b]) <= high
    assert not algebra.is_bounded(algebra.power(x, -1), [-1], [1])


def test_the_example_with_two_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["valleys", str(picture := tmp_path / "picture.png")])
    names = runpy.run_path(str(ROOT / "examples/valleys.py"))
    (low, _, broken), (high, _, sound) = names["plans"].values()
    assert not broken.ok and sound.ok and picture.read_bytes().startswith(b"\x89PNG")
    loads, levies = np.linspace(0, 10, 2001), np.linspace(0, 1, 2001)
    costs = names["net_cost"](loads, levies[:, None])
    near = costs <= costs.min(axis=1, keepdims=True) + names["DELTA"]
    assert high == pytest.approx(levies[~near[:, loads > names["LIMIT"]].any(axis=1)].min(), abs=1e-3)
    assert np.count_nonzero(np.diff(near[np.searchsorted(levies, low)])) == 4
