"""The paper's two examples, by every route."""

import math

import pytest
from problems import bounded_example, first_example
from routes import ROUTES, close, optimum

from pyomo_nrb import verify


@pytest.mark.parametrize("route", ROUTES)
def test_first_example(route):
    m = first_example(x_bound=100)
    assert optimum(m, route) == pytest.approx(0.5, abs=1e-6)
    assert m.follower.y.value == pytest.approx(1.05, abs=1e-6)
    assert verify(m).ok


@pytest.mark.parametrize("route", ["auto", "extended", "bilinear", "adversary_kkt", "extended+indicator"])
def test_first_example_needs_no_bound_without_a_big_m(route):
    assert optimum(first_example(), route) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("delta", "expected"),
    [
        (None, -29),
        (-1, -29),
        (0, -29),
        (0.5, -73 / 3),
        (1, -59 / 3),
        (3, -1),
        (4, 5),
        (4.01, None),
        (math.inf, None),
    ],
)
def test_bounded_example(route, delta, expected):
    m = bounded_example(delta)
    assert optimum(m, route) == close(expected, 1e-6)
    assert expected is None or verify(m).ok


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("scale", [10.0**power for power in range(-3, 8)])
def test_bounded_example_at_any_scale(route, scale):
    m = bounded_example(0.5 * scale, scale)
    assert optimum(m, route) == pytest.approx(-73 / 3 * scale, rel=1e-6)
    assert m.x.value == pytest.approx(11 / 9 * scale, rel=1e-6)
    assert verify(m).ok
