"""What `plot_geometry` draws, read back from the Axes and compared with answers found in other ways."""

import math
from fractions import Fraction

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from problems import INF, Data, Lower, bounded_example, build, first_example, rescaled
from pyomo.gdp import Disjunction

from pyomo_nrb import NearOptimalRobustLowerLevel, OptionError, UnsupportedModelError, plot_geometry, verify

SETS = ("allowed", "region", "optimal", "band", "robust")


def draw(model, **keywords):
    return plot_geometry(model, Figure().subplots(), **keywords)


def parts(ax, name):
    """The vertices of each area, line and point of a set."""
    for collection in (c for c in ax.collections if c.get_gid() == name):
        if isinstance(collection, PathCollection):
            yield from np.asarray(collection.get_offsets())[:, None]
        else:
            yield from (path.vertices for path in collection.get_paths())


def drawn(ax, name, x):
    """The lowest and highest y of a set at x, within the window; None if there is none."""
    found, near = [], 1e-8 * np.ptp(ax.get_xlim())
    for part in parts(ax, name):
        found += part[np.abs(part[:, 0] - x) <= near, 1].tolist()
        a, b = part[:-1], part[1:]
        crossed = (a[:, 0] - x) * (b[:, 0] - x) < 0
        a, b = a[crossed], b[crossed]
        found += (a[:, 1] + (x - a[:, 0]) / (b[:, 0] - a[:, 0]) * (b[:, 1] - a[:, 1])).tolist()
    return visible(ax, (min(found), max(found)) if found else None)


def visible(ax, span):
    bottom, top = ax.get_ylim()
    if span is None or span[0] > top or span[1] < bottom:
        return None
    return max(float(span[0]), bottom), min(float(span[1]), top)


def extents(ax, name):
    return np.array(sorted((part[:, 0].min(), part[:, 0].max()) for part in parts(ax, name)))


def point(ax, name):
    return next((tuple(line.get_xydata()[0]) for line in ax.lines if line.get_gid() == f"{name} point"), None)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def model(cost, delta, x=(0, 4), y=(0, 4), own=(), leaders=(), goal=lambda x, y: x + y, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=x)
    m.f = NearOptimalRobustLowerLevel(delta=delta, **keywords)
    m.f.y = pyo.Var(bounds=y)
    m.f.cost = pyo.Objective(expr=cost(m.x, m.f.y))
    m.f.rows = pyo.Constraint(range(len(own)), rule=lambda _, i: own[i](m.x, m.f.y))
    m.rows = pyo.Constraint(range(len(leaders)), rule=lambda _, i: leaders[i](m.x, m.f.y))
    m.cost = pyo.Objective(expr=goal(m.x, m.f.y))
    return m


def random_plane(seed):
    rng = np.random.default_rng(seed)
    anchor = rng.integers(0, 3, 2)

    def row(room):
        a = [int(rng.integers(-3, 4)), int(rng.choice([-3, -2, -1, 1, 2, 3]))]
        low, high = (int(a @ anchor + side * rng.integers(0, room)) for side in (-1, 1))
        return [(low, a, INF), (-INF, a, high), (low, a, high)][rng.choice(3, p=[0.45, 0.45, 0.1])]

    bounds = [[(-2, 5), (0, 6), (0, INF), (-INF, INF), (-INF, 4)][rng.integers(5)] for _ in range(2)]
    delta = [None, 0, 0.5, 0.5, 1, 3, INF][rng.integers(7)]
    own, cost = [row(5) for _ in range(rng.integers(1, 5))], [int(rng.choice([-2, -1, 0, 1, 3]))]
    lower = Lower([1], own, cost, delta, int(rng.choice([1, -1])), rng.random() < 0.25)
    integers = [0] if math.isfinite(sum(bounds[0])) and rng.random() < 0.3 else []
    goal = [int(rng.choice([-2, -1, 1, 3])), int(rng.integers(-3, 4))]
    return Data(bounds, goal, [row(9) for _ in range(rng.integers(1, 4))], [lower], int(rng.choice([1, -1])), integers)


def exact_slices(data, x):
    """Each set at x, from its definition, in rational arithmetic."""
    (lower,), whole = data.followers, 1 in data.integers

    def cut(span, rows):
        if span is None:
            return None
        ends = [sorted((limit - a * x) / b for limit in (low, high)) for low, (a, b), high in rows]
        low, high = max([span[0], *(end[0] for end in ends)]), min([span[1], *(end[1] for end in ends)])
        if whole:
            low, high = low if low == -INF else math.ceil(low), high if high == INF else math.floor(high)
        return (low, high) if low <= high else None

    inside = data.bounds[0][0] <= x <= data.bounds[0][1] and (0 not in data.integers or x.denominator == 1)
    allowed = optimal = band = cut(data.bounds[1] if inside else None, lower.rows)
    slope = lower.sense * lower.cost[0]
    if allowed and slope:
        best = allowed[slope < 0]
        optimal = band = (best, best) if math.isfinite(best) else None
        room = INF if lower.delta == INF else Fraction(lower.delta or 0)
        band = optimal and cut(allowed, [(-INF, (0, slope), slope * best + room)])
    robust = cut(optimal, data.rows) if band and cut(band, data.rows) == band else None
    weight = data.sense * data.cost[1]
    if robust and lower.robust_objective and weight and math.isinf(band[weight > 0]):
        robust = None
    if lower.delta is None:
        band = robust = None
    return dict(zip(SETS, (allowed, cut(allowed, data.rows), optimal, band, robust), strict=True))


def compare(ax, data, units=(1, 1)):
    left, right = np.array(ax.get_xlim()) * units[0]
    step = Fraction(math.ceil((right - left) / 10), 6)
    for x in (k * step for k in range(math.ceil(left / step), math.floor(right / step) + 1)):
        if data.integers == [1]:
            x += Fraction(1, 1000)  # off the steps, where a line also reaches an end that is not its own
        for name, span in exact_slices(data, x).items():
            if 1 in data.integers and span:
                bottom, top = ax.get_ylim()
                span = max(span[0], math.ceil(bottom)), min(span[1], math.floor(top))
                span = span if span[0] <= span[1] else None
            expected = visible(ax, span and (span[0] / units[1], span[1] / units[1]))
            found = drawn(ax, name, float(x) / units[0])
            assert found == (expected and pytest.approx(expected, abs=1e-6 / units[1])), (name, x)


@pytest.mark.parametrize("seed", range(16))
def test_linear_sets_and_optima(seed):
    data = random_plane(seed)
    ax = draw(build(data))
    compare(ax, data)
    (lower,) = data.followers
    for name, delta in [("optimistic", None)] + [("robust", lower.delta)] * (lower.delta is not None):
        lower.delta = delta
        status, objective = oracle.solve(data)
        if status != "optimal":
            assert point(ax, name) is None
            assert f"no {name} optimum: {'unbounded' if status == 'unbounded' else 'infeasible'}" in legend(ax)
            continue
        x, y = (name == "robust" and point(ax, "worst")) or point(ax, name)
        assert data.cost[0] * x + data.cost[1] * y == pytest.approx(objective, abs=1e-6)
        assert ax.get_xlim()[0] < x < ax.get_xlim()[1] and ax.get_ylim()[0] < y < ax.get_ylim()[1]


@pytest.mark.parametrize("seed", range(1, 4))
def test_integer_followers(seed):
    data = random_plane(seed)
    data.bounds, data.integers = [(-2, 5), (-1, 6)], [*data.integers, 1]
    compare(draw(build(data)), data)


@pytest.mark.parametrize("seed", range(2))
def test_units_do_not_matter(seed):
    data = random_plane(seed)
    data.bounds, data.cost = [(-2, 5), (-1, 6)], [1, 1]
    other = rescaled(data, seed, 4)
    compare(draw(build(other)), data, other.cost)


def test_the_readme_model_is_exact_and_unchanged():
    m = bounded_example()
    pyo.TransformationFactory("nrb.extended").apply_to(m)
    ax = draw(m)
    assert m.x.value is None and m.follower.delta is m.delta and not m.follower.cost.active
    assert extents(ax, "robust") == pytest.approx(np.array([[11 / 9, 54 / 7]]))
    assert (*point(ax, "optimistic"), *point(ax, "robust")) == pytest.approx((1, 3, 11 / 9, 23 / 9))
    assert {"protected: capacity", "protected: budget"} < set(legend(ax))


def test_a_robust_set_of_one_point_or_none():
    assert extents(draw(bounded_example(4)), "robust") == pytest.approx(np.array([[5, 5]]))
    ax = draw(bounded_example(4.001))
    assert not list(parts(ax, "robust")) and "no robust optimum: infeasible" in legend(ax)


def test_a_gap_narrower_than_the_grid():
    roof = [lambda x, y: y <= x, lambda x, y: y <= math.pi - x]
    ax = draw(model(lambda x, y: -y, 0.5, own=roof, leaders=[lambda x, y: y <= math.pi / 2 - 1e-4]))
    expected = [[0, math.pi / 2 - 1e-4], [math.pi / 2 + 1e-4, math.pi]]
    assert extents(ax, "robust") == pytest.approx(np.array(expected), abs=1e-7)


def test_an_unbounded_region_runs_off_the_picture():
    ax = draw(first_example())
    assert extents(ax, "robust") == pytest.approx(np.array([[0.5, ax.get_xlim()[1]]]))
    ax = draw(first_example(), xlim=(-1, 30), ylim=(-5, 5))
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 30), (-5, 5))
    assert drawn(ax, "allowed", 20) == pytest.approx((-5, 3))


def test_an_unprotected_row_counts_the_optimal_response_alone():
    m = bounded_example(upper=lambda m: m.budget)
    assert extents(draw(m), "robust") == pytest.approx(np.array([[1, 54 / 7]]))


def test_a_price_has_a_tie():
    tie = math.sqrt(2)
    ax = draw(model(lambda x, y: (x - tie) * y, 0.5, leaders=[lambda x, y: y >= 2], goal=lambda x, y: -x * y))
    assert [drawn(ax, "optimal", x) for x in (1, tie, 2)] == [(4, 4), (0, 4), (0, 0)]
    assert drawn(ax, "band", 2) == pytest.approx((0, 0.5 / (2 - tie)), abs=1e-3)
    assert extents(ax, "robust") == pytest.approx(np.array([[0, tie - 0.25]]))


CONVEX = {
    "square": {"cost": lambda x, y: y**2 - 2 * x * y, "y": (None, None)},
    "disc": {"cost": lambda x, y: -y, "y": (None, None), "own": [lambda x, y: (x - 2) ** 2 + (y - 1) ** 2 <= 3]},
    "flat": {"cost": lambda x, y: abs(y - x) + abs(y - 1)},
    "log": {"cost": lambda x, y: y - (x + 0.5) * pyo.log(y), "y": (0.01, 9)},
}


@pytest.mark.parametrize(("name", "delta"), [("square", 0.25), ("disc", 0.5), ("flat", 0), ("log", 0.1)])
def test_convex_followers_agree_with_verify(name, delta):
    m = model(delta=delta, leaders=[lambda x, y: y <= 2.5, lambda x, y: y >= 0.7], **CONVEX[name])
    ax, seen = draw(m, xlim=(0, 4), ylim=(-2, 9), time_limit=0), set()
    for m.x.value in (0.3, 0.9, 1.5, 2.1, 3.3):
        m.f.y.value = drawn(ax, "optimal", m.x.value)[0]
        report = verify(m, 1e-3)
        assert report.followers[0].ok
        assert drawn(ax, "band", m.x.value) == pytest.approx([c.worst_case for c in report.constraints[::-1]], abs=2e-3)
        assert (drawn(ax, "robust", m.x.value) is not None) == report.ok
        seen.add(report.ok)
    assert seen == {True, False}


def test_a_curved_optimum_is_not_a_tie():
    ax = draw(model(lambda x, y: (y - x) ** 2, 0, y=(None, None), leaders=[lambda x, y: y <= x]))
    assert extents(ax, "robust") == pytest.approx(np.array([[0, 4]]), abs=1e-6)


def test_a_cost_without_a_minimum_has_no_optimal_response():
    ax = draw(model(lambda x, y: pyo.exp(x - y), None, y=(0, None)), ylim=(0, 1000), time_limit=0)
    assert drawn(ax, "allowed", 1) == (0, 1000) and not list(parts(ax, "optimal"))


def test_an_integer_follower_with_a_curved_cost():
    m = model(lambda x, y: (y - x) ** 2, 0.5, leaders=[lambda x, y: y <= 2])
    m.f.y.domain = pyo.Integers
    expected = [[0, 0.5], [0.5, 1.5], [1.5, 2.25]]  # 3 is near-optimal from x = 2.25
    assert extents(draw(m), "robust") == pytest.approx(np.array(expected), abs=1e-6)


def test_refusals():
    extra, logic = bounded_example(), bounded_example()
    extra.z = pyo.Var(bounds=(0, 1))
    extra.link = pyo.Constraint(expr=extra.z <= extra.x)
    logic.either = Disjunction(expr=[[logic.x <= 2], [logic.x >= 3]])
    for m, message in [
        (extra, "the leader has 2"),
        (logic, "disjunctions.*either"),
        (model(lambda x, y: -(y**2), 1), "'f'.*not provably convex"),
        (model(lambda x, y: y, None, leaders=[lambda x, y: y**2 >= x]), r"rows\[0\]"),
    ]:
        with pytest.raises(UnsupportedModelError, match=message):
            draw(m)
    extra.z.fix(1)
    assert point(draw(extra), "robust") == pytest.approx((11 / 9, 23 / 9))
    with pytest.raises(OptionError, match="xlim"):
        draw(extra, xlim=(2, 1))
