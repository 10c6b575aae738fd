"""Integer followers, against enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, printed, solve, transform
from scipy.optimize import linprog
from seeds import seeds

from pyomo_nrb import NearOptimalRobustLowerLevel, UnsupportedModelError, decision_radius, radius, verify

DELTAS = [None, 0, 1, 2.5, math.inf]


def dot(a, b):
    return sum(float(p) * q for p, q in zip(a, b, strict=True))


class Random:
    """Two leader variables in 0..3, and three follower variables in 0..2; with `mixed`, the last is continuous."""

    def __init__(self, seed, kind):
        rng = np.random.default_rng(seed)
        self.kind = kind
        self.rows, self.limits = rng.integers(-3, 5, (2, 5)), rng.integers(3, 10, 2)
        self.costs, self.value = rng.integers(-4, 3, 3), rng.integers(-5, 5, 5)
        self.normal, self.limit = np.append(rng.integers(-2, 3, 2), rng.integers(1, 4, 3)), int(rng.integers(5, 11))
        if kind == "fractional":
            self.rows, self.costs = self.rows + rng.random((2, 5)), self.costs + rng.random(3)

    def cost(self, x, y):
        prices = x[0] * y[0] - x[1] * y[1] if self.kind == "priced" else 0
        return dot(self.costs, y) + prices + ((y[0] - x[0]) * (y[1] - 1) if self.kind == "quadratic" else 0)

    def responses(self, x):
        """Finitely many that hold every extreme one, given a cap on the cost."""
        for y in itertools.product(range(3), repeat=3):
            if (self.rows @ [*x, *y] <= self.limits + 1e-9).all():
                yield y

    def extreme(self, x, direction, cap, robust=False):
        """The largest `direction @ y` over the responses that cost at most `cap`."""
        if self.kind != "mixed":
            return max((dot(direction, y) for y in self.responses(x) if self.cost(x, y) <= cap + 1e-9), default=None)
        rows, limits = self.rows[:, 2:], self.limits - self.rows[:, :2] @ x
        if cap < math.inf:
            rows, limits = np.vstack([rows, self.costs]), [*limits, cap + 1e-9]
        found = linprog(
            -np.array(direction), rows, limits, bounds=(0, 2), integrality=[1, 1, 0], options={"mip_rel_gap": 0}
        )
        return None if found.fun is None else -found.fun

    def optimum(self, delta, pessimistic):
        values = []
        for x in itertools.product(range(4), repeat=2):
            if self.kind == "mixed":
                best = self.extreme(x, -self.costs, math.inf)
                best = None if best is None else -best
            else:
                best = min((self.cost(x, y) for y in self.responses(x)), default=None)
            if best is None:
                continue
            if self.extreme(x, self.normal[2:], best + delta) + self.normal[:2] @ x <= self.limit + 1e-6:
                own = (
                    self.extreme(x, self.value[2:], best + delta)
                    if pessimistic
                    else -self.extreme(x, -self.value[2:], best)
                )
                values.append(self.value[:2] @ x + own)
        return min(values, default=None)

    def optimistic(self):
        values = []
        for x in itertools.product(range(4), repeat=2):
            best = min((self.cost(x, y) for y in self.responses(x)), default=math.inf)
            points = [(*x, *y) for y in self.responses(x) if self.cost(x, y) <= best + 1e-9]
            values += [self.value @ point for point in points if self.normal @ point <= self.limit]
        return min(values, default=None)

    def model(self, delta, pessimistic=False):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 3))
        m.follower = f = NearOptimalRobustLowerLevel(delta=delta, robust_objective=pessimistic)
        f.y = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 2))
        if self.kind == "mixed":
            f.y[2].domain = pyo.Reals
        point = [*m.x.values(), *f.y.values()]
        f.cost = pyo.Objective(expr=self.cost(point[:2], point[2:]))
        f.rows = pyo.Constraint([0, 1], rule=lambda _, i: dot(self.rows[i], point) <= float(self.limits[i]))
        m.limit = pyo.Constraint(expr=dot(self.normal, point) <= self.limit)
        m.cost = pyo.Objective(expr=dot(self.value, point))
        return m


@pytest.mark.parametrize("seed", seeds(5))
@pytest.mark.parametrize("kind", ["whole", "fractional", "priced", "quadratic", "mixed"])
def test_against_enumeration(kind, seed):
    problem = Random(seed, kind)
    options = [{}, {"solver": "scip"}, {"encoding": "hull"}][seed % 3]
    for delta, pessimistic in [*((delta, False) for delta in DELTAS[kind == "mixed" :]), (0, True), (1, True)]:
        expected = problem.optimistic() if delta is None else problem.optimum(delta, pessimistic)
        info = solve(problem.model(delta, pessimistic), **options)
        status = "infeasible" if expected is None else "optimal"
        assert (info.status, info.objective) == (status, close(expected, 1e-5)), (delta, pessimistic)


def booking(delta, price_domain=pyo.Reals):
    """A customer books at the leader's price, or pays 10. The leader needs the booking."""
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 20), domain=price_domain)
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.books = pyo.Var(domain=pyo.Binary)
    f.cost = pyo.Objective(expr=m.price * f.books + 10 * (1 - f.books))
    m.booked = pyo.Constraint(expr=f.books >= 1)
    m.revenue = pyo.Objective(expr=m.price * f.books, sense=pyo.maximize)
    return m


def test_a_continuous_price_keeps_a_margin():
    assert solve(booking(None)).status == "optimal"
    info = solve(booking(2), margin=0.01, solver="highs")
    assert (info.status, info.objective, info.bound, info.margin) == ("feasible", pytest.approx(7.99), 8, 0.01)
    info = solve(booking(2, pyo.Integers))
    assert (info.status, info.objective, info.margin) == ("optimal", 7, None)


def test_infeasibility_has_a_reason():
    info = solve(booking(11))
    assert (info.status, info.reason, info.rows) == ("infeasible", "not_robust", ("booked",))
    m = booking(1)
    m.price.setlb(11)
    assert solve(m).reason == "bilevel_infeasible"


def plant(delta):
    """The follower covers 5 - x by units of 2 at 3 each, or continuously at 2. At most 1.5 may be continuous."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.units, f.rest = pyo.Var(domain=pyo.Integers, bounds=(0, 3)), pyo.Var(bounds=(0, 9))
    f.cost = pyo.Objective(expr=3 * f.units + 2 * f.rest)
    f.cover = pyo.Constraint(expr=2 * f.units + f.rest >= 5 - m.x)
    m.limit = pyo.Constraint(expr=f.rest <= 1.1)
    m.cost = pyo.Objective(expr=m.x)
    return m


def test_a_continuous_leader_in_a_mixed_integer_followers_row():
    """The follower may buy delta / 2 more than it needs."""
    assert solve(plant(None)).objective == pytest.approx(0)
    info = solve(plant(0.6))
    assert (info.status, info.objective) == ("optimal", pytest.approx(0.2))


def test_a_price_on_a_continuous_variable():
    m = plant(0.5)
    f = m.follower
    m.x.bounds = 1.6, 3
    f.cover.set_value(2 * f.units + f.rest >= 5)
    f.cost.set_value(3 * f.units + m.x * f.rest)
    m.limit.set_value(f.rest <= 1.25)
    info = solve(m)
    assert info.status in ("optimal", "feasible") and info.objective == pytest.approx(2, abs=2e-3)
    f.cover.set_value(2 * f.units + f.rest >= 7 - m.x)
    with pytest.raises(UnsupportedModelError, match="integer multiples"):
        solve(m)


@pytest.mark.parametrize("name", ["nrb.kkt", "nrb.extended", "nrb.dual_bilinear", "nrb.adversary_kkt"])
def test_integrality_is_never_dropped(name):
    m = booking(1)
    before = printed(m)
    with pytest.raises(UnsupportedModelError, match=r"'follower.books'.*method=\"responses\""):
        transform(m, name)
    with pytest.raises(UnsupportedModelError, match="is integer"):
        solve(m, method="lazy")
    assert printed(m) == before


def test_an_unbounded_follower_is_refused():
    m = booking(None)
    m.follower.books.domain = pyo.NonNegativeIntegers
    m.price.setub(5)
    m.revenue.set_value(m.price - m.follower.books)
    with pytest.raises(UnsupportedModelError, match="Bound its variables"):
        solve(m)


def test_verify_solves_integer_adversaries():
    m = plant(0.9)
    m.x.value, m.follower.units.value, m.follower.rest.value = 0, 2, 1
    assert verify(m).constraints[0].worst_case == pytest.approx(1.45)
    m.follower.delta = 1  # just enough to drop a unit
    assert verify(m).constraints[0].response == pytest.approx({"follower.units": 1, "follower.rest": 3})
    m.follower.units.value, m.follower.rest.value = 2.5, 0
    assert [violation.name for violation in verify(m).violations] == ["integrality of follower.units"]


def test_radii():
    m = booking(1)
    assert radius(m).value == pytest.approx(10, abs=1e-2)
    m.price.value, m.follower.books.value = 7, 1
    assert decision_radius(m).value == pytest.approx(3, abs=1e-5)
