"""Solve nonconvex followers with published optima, or robust versions of those with one variable a level.

    python benchmarks/nonconvex.py CASES.json
    python benchmarks/nonconvex.py CASES.json --robust

The file lists cases with the keys that `model_of` reads. Its expressions are run as Python, so it must be trusted.
Times are CPU seconds from a built model to a verified answer.
"""

from __future__ import annotations

import argparse
import json
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel

Case = dict[str, Any]
VERSIONS = {"robust": (0.05, False), "pessimistic": (0.0, True), "robust objective": (0.02, True)}
"""Delta, and whether the leader's objective counts the worst response."""
ROWS = ("y + 0.5*x <= 0.7", "y**2 - 0.3*x <= 0.8", "y - x >= -0.9")


def model_of(case: Case) -> Any:
    m = pyo.ConcreteModel()
    m.follower = NearOptimalRobustLowerLevel(delta=case["delta"], robust_objective=case.get("robust_objective", False))
    names = {name: getattr(pyo, name) for name in ("exp", "log", "sqrt", "sin", "cos")}
    levels = ((m, "leader"), (m.follower, "follower"))
    for block, level in levels:
        for name, (lower, upper, domain) in case[f"{level}_vars"].items():
            names[name] = pyo.Var(bounds=(lower, upper), domain=pyo.Integers if domain == "integer" else pyo.Reals)
            block.add_component(name, names[name])
    for block, level in levels:
        sense, text = case[f"{level}_objective"]
        block.objective = pyo.Objective(expr=eval(text, names), sense=1 if sense == "min" else -1)
        block.rows = pyo.ConstraintList()
        for text in case[f"{level}_constraints"]:
            block.rows.add(eval(text, names))
    return m


def on_a_grid(case: Case) -> float:
    """The optimum of a case in which both levels minimise, over `x` and `y`. Infinite if there is none."""
    names = {
        "x": np.linspace(*case["leader_vars"]["x"][:2], 1001)[:, None],
        "y": np.linspace(*case["follower_vars"]["y"][:2], 4001)[None, :],
    }
    zero = 0 * names["x"] * names["y"]
    cost, goal = (eval(case[f"{level}_objective"][1], names) + zero for level in ("follower", "leader"))
    allowed, safe = (
        np.all([zero == 0, *(eval(text, names) & (zero == 0) for text in case[f"{level}_constraints"])], axis=0)
        for level in ("follower", "leader")
    )
    least = np.where(allowed, cost, np.inf).min(axis=1, keepdims=True)
    optimal, near = (allowed & (cost <= least + delta + 1e-11) for delta in (0, case["delta"] or 0))
    values = np.where(optimal & safe, goal, np.inf).min(axis=1)
    if case.get("robust_objective"):
        values = np.where(near, goal, -np.inf).max(axis=1)
    holds = allowed.any(axis=1) & ((safe | ~near).all(axis=1) | (case["delta"] is None))
    return float(values[holds].min(initial=math.inf))


def robust_versions(cases: list[Case]) -> Iterator[Case]:
    """Each gets one protected row, and has no `objective` yet."""
    plain = [case for case in cases if (list(case["leader_vars"]), list(case["follower_vars"])) == (["x"], ["y"])]
    for i, case in enumerate(plain):
        for k, (name, (delta, worst)) in enumerate(VERSIONS.items()):
            rows = [*case["leader_constraints"], ROWS[(i + k) % len(ROWS)]]
            changes = {"delta": delta, "robust_objective": worst, "leader_constraints": rows, "objective": None}
            yield case | changes | {"name": f"{case['name']}, {name}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--robust", action="store_true", help="compare robust versions with a grid")
    parser.add_argument("--time-limit", type=float, default=20)
    arguments = parser.parse_args()
    cases = json.loads(arguments.cases.read_text(encoding="utf-8"))
    print("| Case | Status | Objective | Bound | Expected | Seconds |\n| --- | --- | --- | --- | --- | --- |")
    for case in robust_versions(cases) if arguments.robust else cases:
        expected, model = on_a_grid(case) if arguments.robust else case["objective"], model_of(case)
        start = time.process_time()
        info = pyo.SolverFactory("nrb").solve(model, time_limit=arguments.time_limit).extra_info
        found = "" if info.objective is None else f"{info.objective:.4f}"
        cells = case["name"], info.status, found, f"{info.bound:.4f}", f"{expected:.4f}"
        print(f"| {' | '.join(cells)} | {time.process_time() - start:.1f} |", flush=True)


if __name__ == "__main__":
    main()
