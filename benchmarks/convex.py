"""Time convex followers, beside SCIP on hand-written KKT conditions.

    python benchmarks/convex.py --save runs.jsonl --jobs 2
    python benchmarks/convex.py qp:3 cone:1 models --applications FOLDER --reports FOLDER

Name sets to run only those; a number after a colon is how many of the nine seeds to take. A time is the CPU time from
a built Pyomo model, or from SCIP's arrays, to the answer, which for pyomo-nrb is a verified one. A run that proves
nothing counts at its cap. Runs that `--save` holds already are not repeated.
"""

from __future__ import annotations

import argparse
import importlib
import json
import math
import os
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import convex_kkt
import pyomo.environ as pyo
from families import convex_data, convex_model
from paper import saved_runs

Run = dict[str, Any]
OURS, SCIP, DELTA, SEEDS = "pyomo-nrb", "SCIP", 1.0, 9
FAMILIES = {"qp": ("qp", (10, 20), 10), "large": ("qp", (50, 100), 60), "cone": ("soc", (4, 6, 10), 10)}
"""The kind, the sizes, and the cap. Large ones are solved by pyomo-nrb alone, and only with a delta."""
MODELS = (
    ("reports", "demand_response.model", {"n": 24, "delta": None}, 5, 0.0),
    ("reports", "demand_response.model", {"n": 24, "delta": 0.01}, 5, 0.0),
    *(("reports", "ridge_weight.model", {"n": n}, 6, 0.0) for n in (3, 8, 50)),
    ("applications", "traffic.congestion", {"groups": 2, "delta": 0.5}, 20, 1e-4),
    ("applications", "traffic.congestion", {"groups": 20}, 20, 1e-4),
    ("applications", "retail.tariff", {"homes": 5, "quadratic": True, "delta": 1}, 60, 0.02),
)
"""The folder, the function, its arguments, the cap, and the gap to stop at."""


def key(run: Run) -> tuple[Any, ...]:
    return run["set"], run["size"], run["case"], run["robust"], run["solver"], run["cap"]


def planned(arguments: argparse.Namespace) -> Iterator[Run]:
    for name, _, seeds in (word.partition(":") for word in arguments.sets or [*FAMILIES, "models"]):
        if name == "models":
            for folder, function, keywords, cap, gap in MODELS:
                if (path := getattr(arguments, folder)) is not None:
                    case = " ".join([function, *(f"{k}={v}" for k, v in keywords.items())])
                    build = {"folder": str(path.resolve()), "function": function, "keywords": keywords, "gap": gap}
                    common = {"set": name, "size": 0, "case": case, "robust": True, "solver": OURS}
                    yield common | build | {"cap": arguments.cap or cap}
            continue
        _, sizes, cap = FAMILIES[name]
        ways = [(True, OURS)] if name == "large" else [(r, solver) for r in (True, False) for solver in (OURS, SCIP)]
        for seed in range(int(seeds or SEEDS)):
            for size in arguments.sizes or sizes:
                for robust, solver in ways:
                    run = {"set": name, "size": size, "case": seed, "robust": robust, "solver": solver}
                    yield run | {"cap": arguments.cap or cap}


def warm_up() -> None:
    """The first solve pays for the imports."""
    pyo.SolverFactory("nrb").solve(convex_model("qp", 2, 0, DELTA))


def perform(run: Run) -> Run:
    delta, first = DELTA if run["robust"] else None, None
    if run["set"] == "models":
        sys.path.append(run["folder"])
        module, function = run["function"].split(".")
        model = getattr(importlib.import_module(module), function)(**run["keywords"])
    else:
        kind = FAMILIES[run["set"]][0]
        model = convex_model(kind, run["size"], run["case"], delta)
    start = time.process_time()
    if run["solver"] == SCIP:
        status, objective, bound = convex_kkt.solve(kind, convex_data(run["size"], run["case"]), delta, run["cap"])
    else:
        info = pyo.SolverFactory("nrb").solve(model, time_limit=run["cap"], rel_gap=run.get("gap", 0)).extra_info
        status, objective, bound = str(info.status), info.objective, info.bound
        first = next((entry[0] for entry in info.history if entry[1] is not None and math.isfinite(entry[1])), None)
    seconds = time.process_time() - start
    return run | {"status": status, "objective": objective, "bound": bound, "seconds": seconds, "first": first}


def is_proven(run: Run) -> bool:
    return run["status"] in ("optimal", "infeasible") or gap(run) <= run.get("gap", -1)


def gap(run: Run) -> float:
    if run["status"] in ("optimal", "infeasible"):
        return 0.0
    if run["objective"] is None or run["bound"] is None:
        return math.inf
    return abs(run["objective"] - run["bound"]) / max(abs(run["objective"]), 1e-9)


def charged(run: Run) -> float:
    return min(run["seconds"], run["cap"]) if is_proven(run) else run["cap"]


def same(first: Run, second: Run) -> bool:
    if first["objective"] is None or second["objective"] is None:
        return first["objective"] is second["objective"]
    return math.isclose(first["objective"], second["objective"], rel_tol=1e-4, abs_tol=1e-5)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for cells in (header, ["---"] * len(header), *rows) if rows else ():
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")
    print(end="\n" * bool(rows))


def median(values: Sequence[float]) -> float | str:
    return float(statistics.median(values)) if values else "-"


def tally(runs: Sequence[Run]) -> str:
    return f"{sum(map(is_proven, runs))}/{len(runs)}"


def summarise(runs: Sequence[Run]) -> None:
    groups: dict[tuple[str, int], dict[tuple[bool, str], dict[Any, Run]]] = {}
    for run in runs:
        ways = groups.setdefault((run["set"], run["size"]), {})
        ways.setdefault((run["robust"], run["solver"]), {})[run["case"]] = run
    beside, robustness = [], []
    for (name, size), ways in groups.items():
        for robust in (False, True):
            ours, theirs = ways.get((robust, OURS), {}), ways.get((robust, SCIP), {})
            if pairs := [(ours[case], theirs[case]) for case in ours if case in theirs]:
                cells = [(tally(side), float(sum(map(charged, side)))) for side in zip(*pairs, strict=True)]
                mean = statistics.geometric_mean([charged(b) / charged(a) for a, b in pairs])
                problem = "robust" if robust else "optimistic"
                beside.append([name, size, problem, *cells[0], *cells[1], cells[1][1] / cells[0][1], mean])
        if name != "models" and (found := list(ways.get((True, OURS), {}).values())):
            plain = ways.get((False, OURS), {})
            binding = [(plain[r["case"]], r) for r in found if r["case"] in plain and not same(plain[r["case"]], r)]
            ratio = median([charged(robust) / charged(optimistic) for optimistic, robust in binding])
            starts = [run["first"] for run in found if run["first"] is not None]
            solved = f"{sum(run['objective'] is not None for run in found)}/{len(found)}"
            cells = [solved, max(starts, default="-"), f"{100 * statistics.median(map(gap, found)):.2g}%"]
            robustness.append([name, size, tally(found), *cells, len(binding) if plain else "-", ratio])
    table(["Set", "Size", "Problem", "Proven", "Total s", "SCIP proven", "SCIP s", "Ratio", "Geometric mean"], beside)
    header = ["Set", "Size", "Proven", "With a solution", "Latest first solution, s", "Median gap", "Rows bind"]
    table([*header, "Robust over optimistic there"], robustness)
    models = [run for run in runs if run["set"] == "models"]
    cells = [[r["case"], r["status"], f"{r['objective'] or math.nan:.7g}", f"{100 * gap(r):.2g}%"] for r in models]
    rows = [[*row, run["seconds"], run["cap"]] for row, run in zip(cells, models, strict=True)]
    table(["Model", "Status", "Objective", "Gap", "s", "Cap"], rows)


def disagreements(runs: Sequence[Run]) -> list[str]:
    """Both families are minimised. One solver's solution must not lie below the other's bound."""
    ours = {key(run)[:4]: run for run in runs if run["solver"] == OURS}
    pairs = [(ours[key(run)[:4]], run) for run in runs if run["solver"] == SCIP and key(run)[:4] in ours]
    return [
        f"{key(a)[:4]}: {a['solver']} has {a['objective']}, but {b['solver']} has the bound {b['bound']}"
        for pair in pairs
        for a, b in (pair, pair[::-1])
        if None not in (a["objective"], b["bound"]) and a["objective"] < b["bound"] - 1e-3 * max(1, abs(a["objective"]))
    ]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", metavar="SET[:SEEDS]", help=f"of {', '.join(FAMILIES)} and models")
    parser.add_argument("--applications", type=Path, help="a folder with traffic.py and retail.py")
    parser.add_argument("--reports", type=Path, help="a folder with demand_response.py and ridge_weight.py")
    parser.add_argument("--sizes", type=int, nargs="+", help="in place of each family's own")
    parser.add_argument("--cap", type=float, help="seconds per solve, in place of each set's own")
    parser.add_argument("--jobs", type=int, default=1, help="solves at once")
    parser.add_argument("--save", type=Path, help="a file of JSON lines, to resume from and add to")
    parser.add_argument("--saved-only", action="store_true", help="summarise the saved runs, and start none")
    arguments = parser.parse_args()
    for name, _, seeds in (word.partition(":") for word in arguments.sets):
        if name not in (*FAMILIES, "models") or not (seeds or "0").isdigit():
            parser.error(f"there is no set '{name}:{seeds}'")
    return arguments


def main() -> int:
    arguments = parse()
    saved = {key(run): run for run in saved_runs(arguments.save)} if arguments.save else {}
    wanted = list(planned(arguments))
    runs = [saved[key(run)] for run in wanted if key(run) in saved]
    left = [] if arguments.saved_only else [run for run in wanted if key(run) not in saved]
    os.environ.update(OPENBLAS_NUM_THREADS="1", PYTHONDONTWRITEBYTECODE="1")  # for the workers
    pool = ProcessPoolExecutor(arguments.jobs, get_context("spawn"), warm_up)
    try:
        for future in as_completed([pool.submit(perform, run) for run in left]):
            runs.append(run := future.result())
            print(
                f"{len(runs)}/{len(wanted)}", *key(run)[:5], run["status"], f"{run['seconds']:.2f} s", file=sys.stderr
            )
            if arguments.save:
                with arguments.save.open("a") as file:
                    file.write(json.dumps(run) + "\n")
    finally:
        pool.shutdown(cancel_futures=True)
    runs.sort(key=key)
    summarise(runs)
    wrong = disagreements(runs)
    print(*wrong, f"Runs: {len(runs)} of {len(wanted)}. Disagreements: {len(wrong)}", sep="\n")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
