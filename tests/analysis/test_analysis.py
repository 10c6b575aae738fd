"""The radius, sweeps and the relative tolerance."""

import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from problems import bounded_example, build, first_example, random_data
from routes import close, printed, solve, transform

from pyomo_nrb import ModelError, OptionError, decision_radius, radius, relative_delta, sweep, verify


def with_delta(data, delta):
    for lower in data.followers:
        lower.delta, lower.robust_objective = delta, False
    return build(data)


@pytest.mark.parametrize("options", [{}, {"method": "extended"}, {"method": "adversary_kkt"}])
@pytest.mark.parametrize("delta", [None, 0.5, 9])
def test_radius_of_the_bounded_example(delta, options):
    m = bounded_example(delta)
    before = printed(m)
    found = radius(m, **options)
    assert (found.status, found.value, found.point[m.x]) == ("optimal", pytest.approx(4), pytest.approx(5))
    assert found.point == pytest.approx({"x": 5, "follower.y": 0}, abs=1e-7)
    assert printed(m) == before


def test_radius_of_a_transformed_model():
    assert radius(transform(bounded_example(robust_objective=True), "nrb.extended", "gdp.bigm")).value == pytest.approx(
        4
    )


def test_an_infinite_radius_may_or_may_not_be_attained():
    m = first_example()
    assert (radius(m).value, radius(m).point) == (math.inf, None)  # x must grow with delta
    m.follower.y.setlb(0)
    found = radius(m)
    assert found.value == math.inf and found.point["x"] >= 10 - 1e-9


def test_no_radius():
    m = bounded_example()
    m.wish = pyo.Constraint(expr=m.follower.y >= 3.5)
    found = radius(m)
    assert (found.value, found.point, found.status) == (None, None, "infeasible")


@pytest.mark.parametrize("seed", range(36))
def test_the_radius_is_where_feasibility_ends(seed):
    data = random_data(seed)
    found = radius(build(data))
    if found.value is None:
        assert solve(with_delta(data, 0)).status == "infeasible"
        return
    m = with_delta(data, found.value)
    for variable in m.w.values():
        variable.set_value(found.point[variable], skip_validation=True)
    assert verify(m).ok
    assert decision_radius(m).value == pytest.approx(found.value, abs=1e-6)
    if found.value < math.inf:
        assert solve(with_delta(data, found.value + 1e-3)).status == "infeasible"


def test_radius_of_a_fixed_decision():
    m = bounded_example()
    m.x.value, m.follower.y.value = 2, 1
    found = decision_radius(m)
    assert (found.value, found.row, found.rows) == (2.25, "capacity", {"capacity": 2.25, "budget": 4.5})
    m.follower.y.setub(4)
    assert decision_radius(m).rows["budget"] == math.inf
    m.follower.cost.set_value(0)
    assert (decision_radius(m).value, decision_radius(m).row) == (None, "capacity")


def test_a_decision_must_be_bilevel_feasible():
    m = bounded_example()
    m.x.value, m.follower.y.value = 2, 2
    with pytest.raises(ModelError, match="not bilevel feasible, because of 'follower'"):
        decision_radius(m)


def test_one_followers_delta_may_vary_alone():
    seed = next(s for s in range(200) if len(random_data(s).followers) == 2 and _has_finite_radius(s))
    m = with_delta(random_data(seed), 0)
    m.follower0.delta = value = radius(m, m.follower0).value
    assert solve(m).status == "optimal"
    assert [r["status"] for r in sweep(m, [value, value + 1e-3], m.follower0)] == ["optimal", "infeasible"]
    with pytest.raises(OptionError, match="several followers"):
        relative_delta(m, 0.1)


def _has_finite_radius(seed):
    m = with_delta(random_data(seed), 0)
    return 0 < (radius(m, m.follower0).value or 0) < math.inf


def test_sweep():
    m = bounded_example()
    before = printed(m)
    frame = pd.DataFrame(sweep(m, [3, 0, 0.5, 6, 5, 4]))
    assert printed(m) == before
    assert list(frame.delta) == [3, 0, 0.5, 6, 5, 4]
    assert list(frame.objective.dropna()) == pytest.approx([-1, -29, -73 / 3, 5])
    assert list(frame.price.dropna()) == pytest.approx([28, 0, 14 / 3, 34])
    assert list(frame.status[3:5]) == ["infeasible"] * 2
    assert list(frame.reused) == [False, True, False, True, False, False]
    assert frame["values"][2]["x"] == pytest.approx(11 / 9)


@pytest.mark.parametrize("seed", range(20))
def test_a_sweep_matches_separate_solves(seed):
    data, deltas = random_data(seed, bounded=seed % 2), [math.inf, None, 0, 0.01, 0.3, 1, 4]
    for delta, record in zip(deltas, sweep(build(data), deltas), strict=True):
        for lower in data.followers:
            lower.delta = delta
        info = solve(build(data))
        assert (record["status"], record["reason"], record["objective"]) == (
            info.status,
            info.reason,
            close(info.objective, 1e-6),
        )
        assert record["price"] is None or record["price"] >= -1e-7


def test_a_sweep_refuses_nan():
    with pytest.raises(OptionError, match="nan"):
        sweep(bounded_example(), [1, math.nan])


def test_relative_delta():
    m = bounded_example()
    assert [relative_delta(m, 0.5), relative_delta(m, 0.01), relative_delta(m, 0.01, floor=0)] == pytest.approx(
        [1.5, 0.05, 0.03]
    )


def test_the_report_tells_boundedness_and_safe_distances():
    m = bounded_example()
    m.x.value, m.follower.y.value = 2, 1

    def bounded():
        return verify(m).followers[0].near_optimal_set_bounded

    assert [c.safe_distance for c in verify(m).constraints] == [9 / 4, 9 / 2]
    assert bounded() is True
    m.follower.delta = math.inf
    assert bounded() is False
    m.follower.delta = 1
    m.follower.a, m.follower.b = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.follower.line = pyo.Constraint(expr=m.follower.a == m.follower.b)
    assert bounded() is False
    m.follower.a.setlb(0)
    assert bounded() is False
    m.follower.cost.set_value(m.follower.y + m.follower.b)
    assert bounded() is True
