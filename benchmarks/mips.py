"""Time the default method against adversary KKT with SOS1 on SCIP, on the paper's MIPS and ALTMIPS sets.

    python benchmarks/mips.py BILEVELLIB

Each time runs from a built Pyomo model to a verified answer. The two methods take turns on each problem, in
a process each, so that they share the machine's conditions but not their memory.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo

from pyomo_nrb._files.sets import moved_rows

MOVED = (6, -6, 14, -14)
METHODS = {
    "default": {},
    "baseline": {"method": "adversary_kkt", "solver": "scip_direct", "encoding": "indicator"},
}
PROVEN = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class Run:
    status: str
    objective: float | None
    seconds: float
    solver_seconds: float | None
    nodes: int
    megabytes: float


def run(path: Path, moved: int, delta: float, cap: float, options: dict[str, str]) -> Run:
    model = moved_rows(path, moved, delta)
    start = time.perf_counter()
    info = pyo.SolverFactory("nrb").solve(model, time_limit=cap, **options).extra_info
    seconds = min(cap, time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Run(info.status, info.objective, seconds, info.solver_time, info.nodes, peak)


def agree(first: Run, second: Run) -> bool:
    if first.status not in PROVEN or second.status not in PROVEN:
        return True
    return first.status == second.status and math.isclose(
        first.objective or 0, second.objective or 0, rel_tol=1e-5, abs_tol=1e-6
    )


def summarise(runs: dict[str, list[Run]]) -> None:
    print(
        f"{'':10}{'proven':>10}{'total s':>10}{'in SCIP':>10}{'median s':>10}{'max s':>10}{'nodes':>10}{'peak MB':>10}"
    )
    for name, results in runs.items():
        times = [r.seconds for r in results]
        inside = sum(r.solver_seconds or 0 for r in results)
        print(
            f"{name:10}{sum(r.status in PROVEN for r in results):>6}/{len(results):<3}{sum(times):10.2f}"
            f"{f'{inside:.2f}' if inside else '-':>10}{statistics.median(times):10.3f}{max(times):10.2f}"
            f"{sum(r.nodes for r in results):10d}{max(r.megabytes for r in results):10.0f}"
        )
    ours = sum(r.seconds for r in runs["default"])
    bound = "at least " * any(r.status == "time_limit" for r in runs["baseline"])
    print(f"\nRatio of total times: {bound}{sum(r.seconds for r in runs['baseline']) / ours:.1f}")
    in_scip = sum(r.solver_seconds or 0 for r in runs["baseline"])
    print(f"Counting only the baseline's time in SCIP: {bound}{in_scip / ours:.1f}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("library", type=Path, help="a folder that holds BilevelLib's RAND_BILEVEL instances")
    parser.add_argument("--delta", type=float, default=0.1)
    parser.add_argument("--cap", type=float, default=20, help="seconds per solve")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth instance")
    arguments = parser.parse_args()
    paths = sorted(arguments.library.rglob("miblp_20_*.mps"))[:: arguments.every]
    if not paths:
        parser.error(f"no miblp_20_*.mps under {arguments.library}")

    runs: dict[str, list[Run]] = {name: [] for name in METHODS}
    workers = {name: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for name in METHODS}
    disagreements = 0
    for path in paths:
        for moved in MOVED:
            for name, options in METHODS.items():
                runs[name].append(
                    workers[name].submit(run, path, moved, arguments.delta, arguments.cap, options).result()
                )
            if not agree(runs["default"][-1], runs["baseline"][-1]):
                disagreements += 1
                print(f"{path.stem}, moved {moved}: {runs['default'][-1]} but {runs['baseline'][-1]}")
    for worker in workers.values():
        worker.shutdown()
    summarise(runs)
    print(f"Disagreements: {disagreements}")
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main())
