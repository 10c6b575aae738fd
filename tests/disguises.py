"""Small models of every class with known optima, and ways to write them that must not change the answer."""

import random
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_nrb import NearOptimalRobustLowerLevel


@dataclass(frozen=True)
class Disguise:
    seed: int = 0
    exponents: tuple = (0,)
    """Of 10: each continuous variable, row and cost draws its factor from these."""
    origin: float = 0
    no_bound: float | None = None


class Writer:
    def __init__(self, disguise, delta, **keywords):
        self._disguise, self._random = disguise, random.Random(disguise.seed)
        self.cost_factor, self.objective_factor = self._factor(), self._factor()
        self.m = pyo.ConcreteModel()
        self.m.f = self.f = NearOptimalRobustLowerLevel(delta=delta and delta * self.cost_factor, **keywords)

    def _factor(self):
        return 10.0 ** self._random.choice(self._disguise.exponents)

    def variable(self, block, name, lower, upper, integer=False):
        binary, far = integer and (lower, upper) == (0, 1), self._disguise.no_bound
        factor, origin = 1 if integer else self._factor(), 0 if binary else self._disguise.origin
        ends = [far and side * far if x is None else origin + factor * x for side, x in ((-1, lower), (1, upper))]
        block.add_component(name, pyo.Var(bounds=tuple(ends), domain=pyo.Integers if integer else pyo.Reals))
        variable = block.component(name)
        return variable if (factor, origin) == (1, 0) else (variable - origin) / factor

    def at_most(self, block, name, left, right):
        """Returns what turns the row's multiplier into that of the plain model."""
        factor = self._factor()
        block.add_component(name, pyo.Constraint(expr=factor * (left - right) <= 0))
        return factor / self.cost_factor

    def finished(self, cost, objective):
        self.f.cost = pyo.Objective(expr=self.cost_factor * cost)
        self.m.goal = pyo.Objective(expr=self.objective_factor * objective)
        return self.m, self.objective_factor


def _capacity(w):
    x, y = w.variable(w.m, "x", 0, None), w.variable(w.f, "y", 0, None)
    w.at_most(w.f, "demand", 5, 2 * x + y)
    w.at_most(w.f, "supply", 5 * x - 4 * y, 30)
    w.at_most(w.m, "capacity", 4 * y - x, 11)
    w.at_most(w.m, "budget", x + 2 * y, 13)
    return x, y


def linear(disguise):
    x, y = _capacity(w := Writer(disguise, 0.5))
    return w.finished(y, x - 10 * y)


def curved_leader(disguise):
    x, y = _capacity(w := Writer(disguise, 0.5))
    return w.finished(y, x - 10 * y + 0.01 * x**2)


def disjunctive_leader(disguise):
    x, y = _capacity(w := Writer(disguise, 0.5))
    w.m.either = Disjunction(expr=[[x <= 1], [x >= 2]])
    return w.finished(y, x - 10 * y)


def prices(disguise):
    w = Writer(disguise, 0.5)
    x, a, b = w.variable(w.m, "x", 0, None), w.variable(w.f, "a", 0, None), w.variable(w.f, "b", 0, None)
    w.at_most(w.f, "demand", 2, a + b)
    w.at_most(w.m, "rival", b, 0.5)
    return w.finished(x * a + 6 * b, -x * a)


def market(disguise):
    w = Writer(disguise, 1)
    x, p = w.variable(w.m, "x", 0, None), w.variable(w.m, "p", 0, None)
    a, b, c = (w.variable(w.f, name, 0, None) for name in "abc")
    factor = w.at_most(w.f, "demand", 6, a + b + c)
    for name, left, right in (("offer", a, x), ("second", b, 3), ("third", c, 20)):
        w.at_most(w.f, name, left, right)
    for name, left, right in (("emissions", c, 7), ("size", x, 3), ("cap", p, 3)):
        w.at_most(w.m, name, left, right)
    price = -factor * w.f.dual(w.f.demand)
    return w.finished((1 + 2 * p) * a + 4 * b + 10 * c, 3 * price + 3 * x - 4 * p + 2 * (a + b - c))


def quadratic(disguise):
    w = Writer(disguise, 2)
    x, y, z = w.variable(w.m, "x", 0, None), w.variable(w.f, "y", None, None), w.variable(w.f, "z", 0, 10)
    w.at_most(w.m, "ceiling", y + z, 5)
    return w.finished((y - x) ** 2 + (z - 1) ** 2, -x)


def disc(disguise):
    w = Writer(disguise, 0.4)
    x, y, z = w.variable(w.m, "x", 0, 5), w.variable(w.f, "y", None, None), w.variable(w.f, "z", -2, 2)
    w.at_most(w.f, "disc", (y - x) ** 2 + z**2, 1)
    w.at_most(w.m, "ceiling", y, 3)
    return w.finished(-z, -x)


def quartic(disguise):
    w = Writer(disguise, None)
    x, y = w.variable(w.m, "x", 0, 15), w.variable(w.f, "y", 0, None)
    return w.finished((x + 2 * y - 15) ** 4, (10 - x) ** 3 + (10 - y) ** 3)


def fixed_charge(disguise, big=1e9):
    w = Writer(disguise, None)
    x, z = w.variable(w.m, "x", 0, 10, True), w.variable(w.f, "z", 0, 1, True)
    y, bought = w.variable(w.f, "y", 0, None), w.variable(w.f, "bought", 0, None)
    w.at_most(w.f, "opened", y, big * z)
    w.at_most(w.f, "demand", 6, y + bought + x)
    return w.finished(y + 3 * bought + 5 * z, x + 10 * z)


def mixed_integer(disguise):
    w = Writer(disguise, None)
    x, z, y = w.variable(w.m, "x", 0, 6, True), w.variable(w.f, "z", 0, None, True), w.variable(w.f, "y", 0, 3)
    w.at_most(w.f, "demand", 6, z + y + x)
    return w.finished(z, x + 10 * z)


def deadline(disguise):
    w = Writer(disguise, 15)
    x, t = w.variable(w.m, "x", 0, None, True), w.variable(w.f, "t", 0, 600, True)
    w.at_most(w.m, "deadline", t, x)
    return w.finished(t, x)


def near_tie(disguise):
    w = Writer(disguise, None)
    x, a, b = w.variable(w.m, "x", 0, 1, True), w.variable(w.f, "a", 0, 1, True), w.variable(w.f, "b", 0, 1, True)
    w.f.one = pyo.Constraint(expr=a + b == 1)
    return w.finished(1000000 * a + 1000001 * b, x - 10 * b)


def switched_off(disguise, big=1e6):
    w = Writer(disguise, 2.5e-5)
    x, z, y = w.variable(w.m, "x", 0, 0.1), w.variable(w.m, "z", 0, 1, True), w.variable(w.f, "y", 0, 1)
    w.at_most(w.m, "limit", y, 0.02 + big * (1 - z))
    return w.finished((y - x) ** 2, 1 - z - x)


def switched_linear(disguise, big=1e9):
    w = Writer(disguise, 4)
    x, z, y = w.variable(w.m, "x", 0, 2), w.variable(w.m, "z", 0, 1, True), w.variable(w.f, "y", 0, None)
    w.at_most(w.f, "demand", x, y)
    w.at_most(w.m, "limit", y, 5 + big * (1 - z))
    return w.finished(y, 10 * (1 - z) - x)


OPTIMA = {
    linear: -73 / 3,
    curved_leader: -73 / 3 + 1.21 / 81,
    disjunctive_leader: -96 / 7,
    prices: -10,
    market: 18,
    quadratic: -2,
    disc: -2.2,
    quartic: 230.267692,
    fixed_charge: 4,
    mixed_integer: 3,
    deadline: 15,
    near_tie: 0,
    switched_off: -0.015,
    switched_linear: -1,
}
