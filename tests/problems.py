"""Small problems as plain data, the Pyomo models that state them, and a seeded generator."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import oracle
import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel

INF = math.inf


@dataclass
class Lower:
    columns: list
    rows: list  # (lower, coefficients over all columns, upper)
    cost: list  # over `columns`
    delta: float | None
    sense: int = 1
    robust_objective: bool = False


@dataclass
class Data:
    bounds: list
    cost: list
    rows: list
    followers: list
    sense: int = 1
    integers: list = field(default_factory=list)


def finite(bound):
    return float(bound) if math.isfinite(bound) else None


def build(data):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(len(data.bounds)), bounds=lambda _, j: tuple(map(finite, data.bounds[j])))
    for j in data.integers:
        m.w[j].domain = pyo.Integers

    def total(coefficients, columns=m.w):
        return sum(float(a) * m.w[j] for a, j in zip(coefficients, columns, strict=True) if a)

    def constraints(rows):
        def rule(_, i):
            lower, coefficients, upper = rows[i]
            body = total(coefficients)
            return body == float(upper) if lower == upper else (finite(lower), body, finite(upper))

        return pyo.Constraint(range(len(rows)), rule=rule)

    m.rows = constraints(data.rows)
    m.cost = pyo.Objective(expr=total(data.cost), sense=data.sense)
    for j, lower in enumerate(data.followers):
        block = NearOptimalRobustLowerLevel(
            delta=lower.delta,
            variables=[m.w[c] for c in lower.columns],
            robust_objective=lower.robust_objective,
        )
        m.add_component(f"follower{j}", block)
        block.rows = constraints(lower.rows)
        block.cost = pyo.Objective(expr=total(lower.cost, lower.columns), sense=lower.sense)
    return m


def random_data(seed, bounded=True):
    """Small integer data, so that ties and degenerate vertices are the rule."""
    rng = np.random.default_rng(seed)
    leaders = int(rng.integers(1, 3))
    sizes = [int(rng.integers(1, 4))] if rng.random() < 0.75 else [int(rng.integers(1, 3)), 1]
    width = leaders + sum(sizes)
    anchor = rng.integers(0, 3, width)  # every row admits it, so the high-point relaxation is feasible
    shapes = [(-2, 5), (0, 4), (0, 6)] + ([] if bounded else [(0, INF), (0, INF), (-INF, INF), (-INF, 4)])
    bounds = [shapes[rng.integers(len(shapes))] for _ in range(width)]
    integers = [j for j in range(leaders) if rng.random() < 0.25 and math.isfinite(sum(bounds[j]))]

    def row(columns, room, equality):
        coefficients = np.zeros(width)
        while not coefficients.any():
            coefficients[columns] = rng.integers(-2, 3, len(columns))
        at, kind = coefficients @ anchor, rng.random()
        low, high = at - rng.integers(0, room), at + rng.integers(0, room)
        if kind < equality:
            return at, coefficients, at
        return (low if kind < 0.55 else -INF), coefficients, (INF if 0.25 < kind < 0.55 else high)

    followers, start = [], leaders
    for size in sizes:
        columns = list(range(start, start + size))
        start += size
        rows = [row([*range(leaders), *columns], 4, 0.12) for _ in range(rng.integers(1, 4))]
        rows += rows[:1] * (rng.random() < 0.15)
        delta = [None, 0, 0, 0.25, 0.5, 1, 1, 3, INF][rng.integers(9)]
        cost = rng.integers(-2, 3, size).tolist()
        followers.append(Lower(columns, rows, cost, delta, int(rng.choice([1, -1])), rng.random() < 0.2))
    rows = [row(list(range(width)), 9, 0.03) for _ in range(rng.integers(1, 4))]
    return Data(bounds, rng.integers(-3, 4, width).tolist(), rows, followers, int(rng.choice([1, -1])), integers)


@functools.cache
def solved_case(seed, bounded):
    """Random data, and the oracle's answer."""
    data = random_data(seed, bounded)
    return data, oracle.solve(data)


def rescaled(data, seed, spread):
    """The same problem in other units, each drawn from 10**-spread to 10**spread."""
    rng = np.random.default_rng(seed)

    def unit():
        return 10 ** rng.uniform(-spread, spread)

    units = np.array([1.0 if j in data.integers else unit() for j in range(len(data.bounds))])

    def rows(original):
        factors = [unit() for _ in original]
        return [(lo * f, np.array(a) * units * f, hi * f) for (lo, a, hi), f in zip(original, factors, strict=True)]

    followers = []
    for lower in data.followers:
        factor = unit()
        delta = None if lower.delta is None else lower.delta * factor
        cost = np.array(lower.cost) * units[lower.columns] * factor
        followers.append(Lower(lower.columns, rows(lower.rows), cost, delta, lower.sense, lower.robust_objective))
    bounds = [(lo / u, hi / u) for (lo, hi), u in zip(data.bounds, units, strict=True)]
    return Data(bounds, np.array(data.cost) * units, rows(data.rows), followers, data.sense, data.integers)


def permuted(data, seed):
    """The same problem with its variables, rows and followers in another order."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(data.bounds))
    place = np.argsort(order).tolist()

    def shuffled(items):
        return [items[i] for i in rng.permutation(len(items))]

    def rows(original):
        return [(lower, np.array(row)[order], upper) for lower, row, upper in shuffled(original)]

    followers = [replace(f, columns=[place[c] for c in f.columns], rows=rows(f.rows)) for f in shuffled(data.followers)]
    bounds, integers = [data.bounds[j] for j in order], [place[j] for j in data.integers]
    return Data(bounds, np.array(data.cost)[order], rows(data.rows), followers, data.sense, integers)


def duplicated(data, seed):
    """The same problem with each row up to three times, as it is or as a multiple."""
    rng = np.random.default_rng(seed)

    def rows(original):
        copies = [(row, rng.choice([1, 1, 3, 0.1])) for row in original for _ in range(rng.integers(3))]
        return original + [(lower * f, np.array(row) * f, upper * f) for (lower, row, upper), f in copies]

    return replace(data, rows=rows(data.rows), followers=[replace(f, rows=rows(f.rows)) for f in data.followers])


def flipped(data, seed):
    """The same problem with some rows and variables negated, and each objective negated with its sense."""
    rng = np.random.default_rng(seed)
    signs = rng.choice([1, -1], len(data.bounds))

    def rows(original):
        turned = [(lower, np.array(row) * signs, upper) for lower, row, upper in original]
        return [(-upper, -row, -lower) if rng.random() < 0.5 else (lower, row, upper) for lower, row, upper in turned]

    followers = [
        replace(f, rows=rows(f.rows), cost=-np.array(f.cost) * signs[f.columns], sense=-f.sense) for f in data.followers
    ]
    bounds = [(lo, hi) if sign > 0 else (-hi, -lo) for (lo, hi), sign in zip(data.bounds, signs, strict=True)]
    return Data(bounds, -np.array(data.cost) * signs, rows(data.rows), followers, -data.sense, data.integers)


def first_example(delta=0.1, x_bound=None):
    """The paper's opening example: x = 0.5 and y = 1.05 at delta = 0.1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, x_bound))
    m.follower = f = NearOptimalRobustLowerLevel(delta=delta)
    f.y = pyo.Var()
    f.gain = pyo.Objective(expr=f.y, sense=pyo.maximize)
    f.ceiling = pyo.Constraint(expr=f.y <= 1 + m.x / 10)
    m.floor = pyo.Constraint(expr=f.y >= 1 - m.x / 10)
    m.cost = pyo.Objective(expr=m.x)
    return m


def bounded_example(delta=0.5, scale=1, **keywords):
    """The paper's bounded example: x = 11/9 and y = 23/9 at delta = 0.5."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.delta = pyo.Param(mutable=True, within=pyo.Any, initialize=0 if delta is None else delta)
    m.follower = f = NearOptimalRobustLowerLevel(delta=None if delta is None else m.delta, **keywords)
    f.y = pyo.Var(bounds=(0, None))
    f.cost = pyo.Objective(expr=f.y)
    f.demand = pyo.Constraint(expr=2 * m.x + f.y >= 5 * scale)
    f.supply = pyo.Constraint(expr=5 * m.x - 4 * f.y <= 30 * scale)
    m.capacity = pyo.Constraint(expr=-m.x + 4 * f.y <= 11 * scale)
    m.budget = pyo.Constraint(expr=m.x + 2 * f.y <= 13 * scale)
    m.cost = pyo.Objective(expr=m.x - 10 * f.y)
    return m


def market_split():
    """Solutions come at once, and the proof takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    m = bounded_example()
    m.pick = pyo.Var(range(50), domain=pyo.Binary)
    m.miss = pyo.Var(range(6), [1, -1], bounds=(0, 5000))
    m.split = pyo.ConstraintList()
    for i, row in enumerate(weights.tolist()):
        total = sum(a * m.pick[j] for j, a in enumerate(row))
        m.split.add(total + m.miss[i, 1] - m.miss[i, -1] == sum(row) // 2)
    m.cost.set_value(m.cost.expr + sum(m.miss.values()))
    return m
