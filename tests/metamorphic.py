"""Tiny seeded models of every class of follower, restated in ways that must not change the answer.

As a script it is the long run, which resumes from its journal:

    python tests/metamorphic.py --solves 10000 --journal metamorphic.jsonl
"""

import argparse
import collections
import itertools
import json
import math
import sys
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel, NRBError, verify

CLASSES = ("linear", "prices", "multipliers", "quadratic", "conic", "integer", "mixed-integer")
CHANGES = (
    "rows",
    "columns",
    "objectives",
    "shifted",
    "loose",
    "infinite",
    "duplicates",
    "flipped",
    "together",
    "big-M",
)
PROVEN = ("optimal", "infeasible")
CLOSE = 1e-4
_COLUMNS, _ROWS = 5, 20


@dataclass
class Statement:
    """How a model is written down. The default is the plain one."""

    units: np.ndarray = field(default_factory=lambda: np.ones(_COLUMNS))
    origins: np.ndarray = field(default_factory=lambda: np.zeros(_COLUMNS))
    row_factors: np.ndarray = field(default_factory=lambda: np.ones(_ROWS))
    """A negative one turns the row round."""
    cost_factors: np.ndarray = field(default_factory=lambda: np.ones(2))
    """The leader's and the follower's. A negative one flips the sense."""
    loose: float | None = None
    """The variables get this bound, and their real limits become rows."""
    copies: int = 1
    big: float = 0.0
    """The M of a binary that could switch off each of the leader's rows, but must be on."""


def statement(kind, seed, change):
    rng, result = np.random.default_rng([CLASSES.index(kind), seed, CHANGES.index(change)]), Statement()
    chosen = rng.choice(CHANGES[:-2], 3, replace=False) if change == "together" else [change]

    def factors(count):
        return 10 ** rng.uniform(-4, 6, count)

    if "rows" in chosen:
        result.row_factors = factors(_ROWS)
    if "columns" in chosen:
        result.units = factors(_COLUMNS)
    if "objectives" in chosen:
        result.cost_factors = factors(2)
    if "shifted" in chosen:
        # Floating point must still hold the problem: products square the shift, and other changes round it.
        exact = change == "shifted" and kind in ("linear", "integer", "mixed-integer")
        result.origins = np.round(10 ** rng.uniform(2, 9.3 if exact else 5.5, _COLUMNS)) * rng.choice([1, -1], _COLUMNS)
    if "loose" in chosen:
        result.loose = 10.0 ** rng.integers(8, 18)
    if "infinite" in chosen:
        result.loose = rng.choice([math.inf, 1e20, 1e30])
    if "duplicates" in chosen:
        result.copies = int(rng.integers(2, 4))
    if "flipped" in chosen:
        result.row_factors = result.row_factors * rng.choice([1, -1], _ROWS)
        result.cost_factors = result.cost_factors * [[-1, 1], [1, -1], [-1, -1]][rng.integers(3)]
    if "big-M" in chosen:
        result.big = 10.0 ** rng.integers(4, 10)
        result.loose = rng.choice([None, None, math.inf])
    return result


class Model:
    """Small whole numbers, so that ties and degenerate vertices are the rule."""

    def __init__(self, kind, seed, stated):
        self.rng = rng = np.random.default_rng([CLASSES.index(kind), seed])
        self.stated, self.m = stated, pyo.ConcreteModel()
        self._factors = iter(stated.row_factors.tolist())
        m, leaders, own = self.m, int(rng.integers(1, 3)), int(rng.integers(2, 4)) - (kind == "conic")
        delta, weight = [None, 0, 0.5, 0.5, 1, 2][rng.integers(6)], float(stated.cost_factors[1])
        robust = delta is not None and kind in ("linear", "integer") and rng.random() < 0.2
        m.f = f = NearOptimalRobustLowerLevel(delta=delta and delta * abs(weight), robust_objective=robust)
        m.rows, f.rows = pyo.ConstraintList(), pyo.ConstraintList()
        if stated.big:
            m.on, m.spare = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
            m.rows.add(m.on + m.spare >= 1)
            m.rows.add(m.on >= m.spare)
        discrete = kind in ("integer", "mixed-integer")
        whole = [discrete or (kind != "conic" and rng.random() < 0.2) for _ in range(leaders)]
        whole += [kind == "integer" or (discrete and k == 0) for k in range(own)]
        self.variables, self._scales = [], []
        w = [self._variable(m if k < leaders else f, k, is_whole) for k, is_whole in enumerate(whole)]
        x, y, anchor = w[:leaders], w[leaders:], rng.integers(0, 3, len(w))

        def row(block, room, seen, **options):
            """Every row admits the anchor, so most models are feasible."""
            slopes = np.zeros(len(w), dtype=int)
            while not slopes[leaders:].any():
                slopes[seen:] = rng.integers(-2, 3, len(w) - seen)
            limit, equality = slopes @ anchor, block is f and rng.random() < 0.12
            body = dot(slopes, w) - (stated.big * (1 - m.on) if stated.big and block is m else 0)
            return self._row(block, body, limit + rng.integers(room) * (not equality), equality, **options)

        fixed_set = kind == "prices" and rng.random() < 0.6
        first, factor = row(f, 3, leaders * fixed_set, once=kind == "multipliers")
        for _ in range(rng.integers(3)):
            row(f, 4, leaders * fixed_set)
        for _ in range(rng.integers(1, 3)):
            row(m, 8, 0)
        cost, goal = dot(rng.choice([-3, -2, -1, 1, 2, 3], own), y), dot(rng.integers(-3, 4, len(w)), w) + 0.5 * x[0]
        if kind == "prices" or (kind in ("multipliers", "integer") and rng.random() < 0.4):
            cost, goal = cost + x[0] * y[0], goal - (kind == "prices") * 2 * x[0] * y[0]
        if kind == "multipliers":
            # The cap keeps the leader bounded where the multiplier is not unique.
            price = -f.dual(first) * factor / weight
            self._row(m, price, 9, False)
            self._row(m, -price, 9, False)
            goal += int(rng.choice([-2, -1, 1, 2])) * price
        if kind == "quadratic":
            cost += (y[0] - x[0]) ** 2 + int(rng.integers(3)) * (y[1] + int(rng.integers(-1, 2)) * y[0] - 1) ** 2
        if kind == "conic":
            shape, apart = rng.integers(3), y[0] - x[0]
            if shape == 0:
                cost += 4 * pyo.sqrt(apart**2 + (y[-1] - 1) ** 2 + 1)
            elif shape == 1:
                cost += pyo.exp(0.5 * apart) + 0.5 * y[-1] ** 2
            else:
                self._row(f, 0.25 * apart**2 + 0.25 * (y[-1] - 1) ** 2, 2, False)
        f.cost = pyo.Objective(expr=weight * cost, sense=int(np.sign(weight)))
        m.cost = pyo.Objective(expr=float(stated.cost_factors[0]) * goal, sense=int(np.sign(stated.cost_factors[0])))
        self._price = (f.dual(first), factor / weight) if kind == "multipliers" else None

    def _variable(self, block, k, is_whole):
        """Declare variable k, and return the plain model's variable in terms of it."""
        stated, (low, high) = self.stated, [(0, 3), (0, 4), (-1, 4)][self.rng.integers(3)]
        unit, origin = 1.0 if is_whole else float(stated.units[k]), float(stated.origins[k])
        bounds = ((low + origin) * unit, (high + origin) * unit)
        if stated.loose is not None:
            far = max(stated.loose, 1e3 * max(map(abs, bounds)))
            bounds = (None, None) if far == math.inf else (bounds[0] if low == 0 else -far, far)
        variable = pyo.Var(domain=pyo.Integers if is_whole else pyo.Reals, bounds=bounds)
        block.add_component(f"w{k}", variable)
        self.variables.append(variable)
        self._scales.append((unit, origin))
        plain = variable / unit - origin if (unit, origin) != (1, 0) else variable
        if stated.loose is not None:
            block.rows.add((low, plain, high))
        return plain

    def _row(self, block, body, limit, equality, once=False):
        """`body <= limit`. Returns the constraint, and the factor that it was multiplied by."""
        factor = next(self._factors)
        for copy in range(1 if once else self.stated.copies):
            left, right = factor * (1 + copy) * body, factor * (1 + copy) * float(limit)
            added = block.rows.add(left == right if equality else left <= right if factor > 0 else left >= right)
        return added, factor

    def plain_values(self):
        values = [v.value / unit - origin for v, (unit, origin) in zip(self.variables, self._scales, strict=True)]
        return values + ([self._price[0].value * self._price[1]] if self._price else [])

    def accepts(self, values):
        """Of the plain model."""
        for variable, x in zip([*self.variables, *(self._price or ())[:1]], values, strict=True):
            variable.set_value(x, skip_validation=True)
        return verify(self.m, CLOSE).ok


def dot(slopes, variables):
    return sum(int(a) * v for a, v in zip(slopes, variables, strict=True) if a)


@dataclass
class Answer:
    """In the plain model's terms, which minimises."""

    status: str
    objective: float = math.inf
    bound: float = -math.inf
    maps_back: bool = True
    message: str = ""
    seconds: float = 0.0


def answer(kind, seed, change, **options):
    stated = Statement() if change is None else statement(kind, seed, change)
    model, factor, start = Model(kind, seed, stated), float(stated.cost_factors[0]), time.process_time()
    try:
        info = pyo.SolverFactory("nrb").solve(model.m, **options).extra_info
    except NRBError as error:
        return Answer("refused", message=str(error))
    result = Answer(info.status, bound=info.bound / factor, message=info.message, seconds=time.process_time() - start)
    if info.objective is not None:
        result.objective = info.objective / factor
        result.maps_back = change is None or Model(kind, seed, Statement()).accepts(model.plain_values())
    return result


def grade(plain, changed):
    """ "wrong" if the two answers contradict each other; "unproven" if only the plain one is proven."""

    def beats(one, other):
        return one.objective < other.bound - CLOSE * max(1, abs(one.objective))

    if not changed.maps_back or beats(plain, changed) or beats(changed, plain):
        return "wrong"
    if {"crashed", "unbounded"} & {plain.status, changed.status}:  # every model is bounded
        return "wrong"
    if plain.status not in PROVEN:
        return "open"
    return "right" if changed.status in PROVEN else "unproven"


def summary(records):
    lines = []
    for key, names in (("class", CLASSES), ("change", CHANGES), (None, ["all"])):
        lines.append(f"\n{key or '':<14}{'solves':>8}{'wrong':>7}{'unproven':>10}{'open':>6}{'seconds':>9}")
        for name in names:
            part = [r for r in records if r["change"] and (key is None or r[key] == name)]
            counts, seconds = collections.Counter(r["grade"] for r in part), sum(r["answer"]["seconds"] for r in part)
            lines.append(
                f"{name:<14}{len(part):>8}{counts['wrong']:>7}{counts['unproven']:>10}{counts['open']:>6}{seconds:>9.1f}"
            )
    return "\n".join([*lines, "\nopen: the plain model was not proven either."])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solves", type=int, default=630, help="of changed models")
    parser.add_argument("--journal", type=Path, help="a line per solve; those that it has are not repeated")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--classes", nargs="+", choices=CLASSES, default=CLASSES)
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=CHANGES)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=2.0)
    arguments = parser.parse_args()
    journal, known = arguments.journal, {}
    if journal and journal.exists():
        whole = [line for line in journal.read_text().splitlines(keepends=True) if line.endswith("\n")]
        journal.write_text("".join(whole))  # a run that was killed may have left half a line
        known = {(r["class"], r["seed"], r["change"]): r for r in map(json.loads, whole)}

    def record(kind, seed, change):
        if (kind, seed, change) not in known:
            plain = change and Answer(**record(kind, seed, None)["answer"])
            try:
                found = answer(kind, seed, change, method=arguments.method, time_limit=arguments.time_limit)
            except Exception as error:
                found = Answer("crashed", message=repr(error))
            entry = {"class": kind, "seed": seed, "change": change, "grade": change and grade(plain, found)}
            known[kind, seed, change] = entry = {**entry, "answer": asdict(found)}
            if journal:
                with journal.open("a") as stream:
                    stream.write(json.dumps(entry) + "\n")
            if entry["grade"] in ("wrong", "unproven"):
                print(f"{entry['grade']}: {kind} {seed} {change}: {plain.objective:.8g} became {found}", flush=True)
        return known[kind, seed, change]

    seeds = itertools.count(arguments.first_seed)
    cases = ((kind, seed, change) for seed in seeds for kind in arguments.classes for change in arguments.changes)
    records = [record(*case) for case in itertools.islice(cases, arguments.solves)]
    print(summary(records))
    return any(r["grade"] == "wrong" for r in records)


if __name__ == "__main__":
    sys.exit(main())
