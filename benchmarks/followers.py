"""Time pricing followers.

    python benchmarks/followers.py tolls

Each time runs from a built Pyomo model to a verified answer. A run that is not proven counts at the cap.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from families import toll_model

DELTA = 1.0


@dataclass(frozen=True)
class Run:
    proven: bool
    objective: float | None
    gap: float | None
    seconds: float


def run(model: Any, cap: float, **options: Any) -> Run:
    start = time.perf_counter()
    info = pyo.SolverFactory("nrb").solve(model, time_limit=cap, **options).extra_info
    proven = info.status in ("optimal", "infeasible")
    return Run(proven, info.objective, info.gap, time.perf_counter() - start if proven else cap)


def same(first: Run, second: Run) -> bool:
    if first.objective is None or second.objective is None:
        return first.objective is second.objective
    return math.isclose(first.objective, second.objective, rel_tol=1e-5, abs_tol=1e-6)


def line(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*cells: str) -> None:
    line(*cells)
    line(*["---"] * len(cells))


def tally(runs: Sequence[Run]) -> str:
    return f"{sum(r.proven for r in runs)}/{len(runs)}"


def tolls(arguments: argparse.Namespace) -> int:
    header("Nodes", "Arcs", "Linear s", "Proven", "Bilinear s", "Proven", "Ratio", "Shared row s", "Proven")
    disagreements = 0
    for nodes in arguments.sizes or [10, 20, 40]:
        linear, bilinear, shared = [], [], []
        for seed in range(arguments.seeds):
            for runs, method in ((linear, "extended"), (bilinear, "bilinear"), (shared, "auto")):
                model = toll_model(nodes, seed, DELTA, arguments.groups, shared=runs is shared)
                runs.append(run(model, arguments.cap, method=method))
        disagreements += sum(a.proven and b.proven and not same(a, b) for a, b in zip(linear, bilinear, strict=True))
        first, second, third = (sum(r.seconds for r in runs) for runs in (linear, bilinear, shared))
        ratio = "≥ " * (not all(r.proven for r in bilinear)) + f"{second / first:.1f}"
        line(nodes, 3 * nodes, first, tally(linear), second, tally(bilinear), ratio, third, tally(shared))
    print(f"Disagreements: {disagreements}")
    return int(disagreements > 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for job, seeds, cap in ((tolls, 3, 30),):
        command = commands.add_parser(job.__name__)
        command.set_defaults(job=job)
        command.add_argument("--cap", type=float, default=cap, help="seconds per solve")
        command.add_argument("--seeds", type=int, default=seeds)
        command.add_argument("--sizes", type=int, nargs="+")
    commands.choices["tolls"].add_argument("--groups", type=int, default=3)
    arguments = parser.parse_args()
    run(toll_model(6, 0, DELTA), 60)  # the first solve pays for the imports
    return int(arguments.job(arguments))


if __name__ == "__main__":
    sys.exit(main())
