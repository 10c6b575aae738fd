import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import bounded_example, build, random_data
from routes import printed, solve
from scipy.optimize import linprog

from pyomo_nrb import ModelError, verify


def at(x, y, delta=0.5, scale=1):
    m = bounded_example(delta * scale, scale)
    m.x.value = x * scale
    m.follower.y.set_value(y * scale, skip_validation=True)
    return m


def test_an_optimistic_solution_shows_its_worst_response():
    m = at(1, 3)
    before = printed(m)
    report = verify(m)
    capacity, budget = report.constraints
    assert not report.ok and not report
    assert (capacity.name, capacity.value, capacity.worst_case, capacity.margin, capacity.ok) == (
        "capacity",
        11,
        13,
        -2,
        False,
    )
    assert capacity.response == {"follower.y": 3.5}
    assert (budget.margin, budget.ok) == (5, True)
    assert report.followers[0].ok
    assert "'capacity' breaks at follower.y = 3.5" in str(report)
    assert printed(m) == before


def test_near_optimality_is_measured_from_the_true_optimum():
    report = verify(at(2, 1.25))
    follower = report.followers[0]
    assert (follower.objective, follower.optimum, follower.gap, follower.ok) == (1.25, 1, 0.25, False)
    assert report.constraints[0].response == {"follower.y": 1.5}
    assert not report.ok


def test_infeasible_values():
    report = verify(at(3, -2))
    assert {v.name: v.amount for v in report.violations} == {"follower.y.lb": 2, "follower.demand": 1}
    assert report.followers[0].optimum == 0
    assert not report.followers[0].ok


def test_a_follower_without_an_optimum():
    m = at(1, 3)
    m.follower.cost.sense = pyo.maximize
    assert verify(m).followers[0].optimum == math.inf
    m.follower.y.setub(2)
    assert math.isnan(verify(m).followers[0].optimum)
    assert not verify(m).ok


def test_an_unbounded_adversary():
    capacity = verify(at(5, 0, math.inf)).constraints[0]
    assert (capacity.worst_case, capacity.margin, capacity.response, capacity.ok) == (
        math.inf,
        -math.inf,
        None,
        False,
    )


def test_integrality():
    m = at(1.5, 2)
    assert verify(m).ok
    m.x.domain = pyo.Integers
    assert [v.name for v in verify(m).violations] == ["integrality of x"]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
def test_the_tolerance_follows_the_scale(scale):
    def ok(error, **options):
        x = 11 / 9 - error
        return verify(at(x, 5 - 2 * x, scale=scale), **options).ok

    assert ok(1e-8) and not ok(1e-4) and ok(1e-4, tolerance=1e-3)


def test_a_missing_value_is_named():
    with pytest.raises(ModelError, match="has no finite value"):
        verify(bounded_example())


@pytest.mark.parametrize("seed", range(40))
def test_margins_match_primal_adversaries(seed):
    data = random_data(seed)
    deltas = [lower.delta for lower in data.followers]
    m = build(data)
    blocks = [m.component(f"follower{j}") for j in range(len(deltas))]
    for block in blocks:
        block.delta = None
    if solve(m).status != "optimal":
        m.rows.deactivate()
        solve(m)
        m.rows.activate()
    for block, delta in zip(blocks, deltas, strict=True):
        block.delta = delta
    point = np.array([m.w[j].value for j in m.w])

    def rise(direction, lower):
        bounds = [data.bounds[j] if j in lower.columns else (x, x) for j, x in enumerate(point)]
        cost = np.zeros(len(point))
        cost[lower.columns] = lower.sense * np.array(lower.cost)
        sides = [(s * a, s * b) for low, a, high in lower.rows for s, b in ((-1, low), (1, high))]
        sides = [(a, b + 1e-9) for a, b in [*sides, (cost, cost @ point + lower.delta)] if math.isfinite(b)]
        return -linprog(-direction, *zip(*sides, strict=True), bounds=bounds).fun - direction @ point

    report = verify(m)
    assert all(follower.ok for follower in report.followers)
    for check in report.constraints:
        lower, row, upper = data.rows[int(check.name[5:-1])]
        direction, limit = (row, upper) if check.sense == "<=" else (-row, -lower)
        worst = direction @ point + sum(rise(direction, f) for f in data.followers if f.delta is not None)
        assert check.margin == pytest.approx(limit - worst, abs=1e-6)
