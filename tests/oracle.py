"""Answers by brute force, sharing no code with the package.

Every subset of constraints is tried as a basis, which lists all dual vertices of the follower and of the
adversaries. Each choice of vertices and integers is then one LP.
"""

import itertools
import math

import numpy as np
from scipy.optimize import linprog

INF = math.inf


def sides(rows):
    """(a, b) with a @ w <= b. An equality is two of them."""
    for lower, coefficients, upper in rows:
        a = np.append(np.array(coefficients, dtype=float), 0)  # the last column is the leader's cost
        yield from [(a, upper)] * math.isfinite(upper) + [(-a, -lower)] * math.isfinite(lower)


def dual_vertices(rows, target):
    """The vertices of {m >= 0: m @ rows = target}."""
    found = {}
    for size in range(len(target) + 1):
        for subset in map(list, itertools.combinations(range(len(rows)), size)):
            solution, _, rank, _ = np.linalg.lstsq(rows[subset].T, target, rcond=1e-10)
            if rank == size and (solution > 1e-9).all() and np.allclose(solution @ rows[subset], target, atol=1e-9):
                found[tuple(subset)] = np.zeros(len(rows))
                found[tuple(subset)][subset] = solution
    return list(found.values())


def minimise(cost, rows, bounds):
    a, b = np.array([a for a, _ in rows]), [b for _, b in rows]
    result = linprog(cost, a, b, bounds=bounds, options={"presolve": False})
    if result.status == 0:
        return result.fun, result.x
    return (INF if linprog(0 * cost, a, b, bounds=bounds).status == 2 else -INF), None


def search(cost, rows, bounds, disjunctions, best=INF):
    """The least cost with one option of each disjunction, an option being a list of rows."""
    value, point = minimise(cost, rows, bounds)
    if value >= best - 1e-9:
        return best
    for i, options in enumerate(disjunctions):
        if point is None or not any(all(a @ point <= b + 1e-9 for a, b in option) for option in options):
            for option in options:
                if value < best - 1e-9:
                    best = search(cost, rows + option, bounds, disjunctions[:i] + disjunctions[i + 1 :], best)
            return best
    return value


def solve(data):
    """("optimal", objective), or ("unbounded" | "bilevel_infeasible" | "not_robust", None)."""
    width = len(data.bounds)
    unit = np.eye(width + 1)
    objective = (np.append(data.sense * np.array(data.cost, dtype=float), -1), 0)
    leader = list(sides(data.rows))
    rows, systems = [*leader, objective], []
    choices = [
        [[(unit[j], k), (-unit[j], -k)] for k in range(data.bounds[j][0], data.bounds[j][1] + 1)] for j in data.integers
    ]
    for lower in data.followers:
        own = list(sides(lower.rows + [(data.bounds[c][0], unit[c, :-1], data.bounds[c][1]) for c in lower.columns]))
        rows += own
        matrix, limits = np.array([a for a, _ in own]), np.array([b for _, b in own])
        d = np.zeros(width + 1)
        d[lower.columns] = lower.sense * np.array(lower.cost)
        vertices = dual_vertices(matrix[:, lower.columns], -d[lower.columns])
        choices.append([[(-matrix[i], -limits[i]) for i in np.flatnonzero(v)] for v in vertices])
        systems.append((lower, matrix, limits, d))

    robust = []
    for a, b in [*leader, objective]:
        per_follower = []
        for lower, matrix, limits, d in systems:
            if lower.delta is not None and (a is not objective[0] or lower.robust_objective):
                per_follower.append(list(certificates(a, lower, matrix, limits, d)))
        robust.append(
            [
                [(a + sum(n for n, _ in terms), b - sum(c for _, c in terms))]
                for terms in itertools.product(*per_follower)
            ]
        )

    bounds = [*data.bounds, (-INF, INF)]
    value = search(unit[-1], rows, bounds, choices + robust)
    if value == INF:
        return ("bilevel_infeasible" if search(0 * unit[-1], rows, bounds, choices) == INF else "not_robust"), None
    return ("unbounded", None) if value == -INF else ("optimal", data.sense * value)


def certificates(a, lower, matrix, limits, d):
    """The paper's bound alpha (b - A x) + beta (d v + delta) on H z, less H v, as normal @ w + constant."""
    own = np.isin(np.arange(len(a)), lower.columns)
    near = [d[own]] if lower.delta < INF else []
    for vertex in dual_vertices(np.vstack([matrix[:, own], *near]), a[own]):
        alpha, beta = vertex[: len(limits)], vertex[len(limits) :].sum()
        yield (
            -alpha @ (matrix * ~own) + beta * d - a * own,
            alpha @ limits + (beta * lower.delta if beta else 0),
        )
