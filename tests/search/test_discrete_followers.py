"""The tree on integer followers, against enumeration of every decision and response."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from routes import close, solve

from pyomo_nrb import NearOptimalRobustLowerLevel

KINDS = ["whole", "decimal", "irrational", "equality", "opposed", "max_min", "priced", "priced_alone", "mixed"]


def dot(a, b):
    return sum(float(p) * q for p, q in zip(a, b, strict=True))


class Random:
    """Three leader variables, and followers of three each. A mixed one's last variable is continuous."""

    def __init__(self, seed, kind, followers=1):
        rng = np.random.default_rng([seed, KINDS.index(kind), followers])
        self.kind, self.count = kind, followers
        self.low, self.high = -(seed % 2), 3 - seed % 2
        self.rows = rng.integers(-3, 6, (followers, 3, 6)) * (rng.random((followers, 3, 6)) < 0.8) * 1.0
        self.limits = rng.integers(2, 12, (followers, 3)) * 1.0
        self.costs = rng.integers(-6, 4, (followers, 3)) * 1.0
        self.prices = rng.integers(-2, 3, (followers, 3, 3)) * kind.startswith("priced")
        self.value = rng.integers(-5, 6, 3 + 3 * followers) * 1.0
        self.normals = rng.integers(-1, 4, (2, 3 + 3 * followers))
        self.caps = rng.integers(4, 12, 2) * followers
        if kind in ("decimal", "irrational"):
            digits = 1 if kind == "decimal" else 16
            self.rows += rng.random(self.rows.shape).round(digits)
            self.costs += rng.random(self.costs.shape).round(digits)
        if kind in ("opposed", "max_min"):
            self.value[3:] = -self.costs.ravel()
            self.value[:3] *= kind == "opposed"
        if kind == "priced_alone":
            self.rows[:, :, :3] = 0
        self.grid = np.array(list(itertools.product(range(self.low, self.high + 1), repeat=3)), dtype=float)

    def responses(self, j, x, cap=math.inf):
        """Every extreme one that costs at most `cap`."""
        slopes = self.costs[j] + self.prices[j] @ x
        rows = np.vstack([self.rows[j, :, 3:], slopes])
        limits = np.append(self.limits[j] - self.rows[j, :, :3] @ x, cap)
        found = [self.grid]
        for row, limit in zip(rows, limits, strict=True):
            if self.kind == "mixed" and row[2] and limit < math.inf:
                last = np.clip((limit - self.grid[:, :2] @ row[:2]) / row[2], self.low, self.high)
                found.append(np.column_stack([self.grid[:, :2], last]))
        points = np.concatenate(found)
        slacks = limits - points @ rows.T
        kept = (slacks >= -1e-9).all(axis=1) & ((slacks[:, 0] <= 1e-9) | (self.kind != "equality"))
        return points[kept], points[kept] @ slopes

    def optimum(self, delta, pessimistic):
        return min((v for x in self.grid if (v := self.at(x, delta, pessimistic)) is not None), default=None)

    def at(self, x, delta, pessimistic):
        least = [self.responses(j, x)[1].min(initial=math.inf) for j in range(self.count)]
        if math.inf in least:
            return None

        def points(slack):
            parts = [self.responses(j, x, least[j] + slack)[0] for j in range(self.count)]
            places = np.indices([len(part) for part in parts]).reshape(self.count, -1)
            chosen = [part[i] for part, i in zip(parts, places, strict=True)]
            return np.hstack([np.tile(x, (places.shape[1], 1)), *chosen])

        optimal = points(0)
        safe = (optimal @ self.normals.T <= self.caps + 1e-7).all(axis=1)
        if delta is None:
            return (optimal[safe] @ self.value).min() if safe.any() else None
        near = points(delta)
        if (near @ self.normals.T > self.caps + 1e-7).any():
            return None
        return (near @ self.value).max() if pessimistic else (optimal @ self.value).min()

    def model(self, delta, pessimistic):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), domain=pyo.Integers, bounds=(self.low, self.high))
        x = list(m.x.values())

        def follower(f, j):
            f.y = pyo.Var(range(3), domain=pyo.Integers, bounds=(self.low, self.high))
            if self.kind == "mixed":
                f.y[2].domain = pyo.Reals
            y = list(f.y.values())
            paid = sum(dot(row, x) * v for row, v in zip(self.prices[j], y, strict=True) if row.any())
            f.cost = pyo.Objective(expr=dot(self.costs[j], y) + paid)
            f.rows = pyo.ConstraintList()
            for i, (row, limit) in enumerate(zip(self.rows[j], self.limits[j].tolist(), strict=True)):
                body = dot(row, x + y)
                f.rows.add(
                    body == limit if self.kind == "equality" and not i else -body >= -limit if i % 2 else body <= limit
                )

        m.f = NearOptimalRobustLowerLevel(range(self.count), delta=delta, robust_objective=pessimistic, rule=follower)
        point = x + [v for j in range(self.count) for v in m.f[j].y.values()]
        m.first = pyo.Constraint(expr=dot(self.normals[0], point) <= int(self.caps[0]))
        m.second = pyo.Constraint(expr=dot(-self.normals[1], point) >= -int(self.caps[1]))
        m.cost = pyo.Objective(expr=dot(self.value, point))
        return m


SETTINGS = [(None, False), (0, False), (1, False), (2.5, False), (math.inf, False), (1, True)]


def check(problem, settings):
    for delta, pessimistic in settings:
        if delta is None and problem.kind == "mixed":
            continue  # the best of the optimal responses need not be an extreme one
        expected = problem.optimum(delta, pessimistic)
        info = solve(problem.model(delta, pessimistic), method="branch", work_limit=5)
        status = "infeasible" if expected is None else "optimal"
        assert (info.status, info.objective) == (status, close(expected, 1e-6)), (delta, pessimistic, info.message)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_one_follower(kind, seed):
    check(Random(seed, kind), SETTINGS)


@pytest.mark.parametrize("kind", KINDS)
def test_two_followers_share_the_protected_rows(kind):
    check(Random(0, kind, followers=2), SETTINGS[::2])
