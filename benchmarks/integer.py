"""Time integer followers, beside MibS.

    python benchmarks/integer.py LIBRARY --mibs PATH/TO/mibs --applications FOLDER --save runs.jsonl

LIBRARY holds instances of BilevelLib, in folders of any depth. If it has an `integer_optima.csv`, every answer is
checked against it. A time is the CPU time from the files to the answer, which for pyomo-nrb is a verified one; a run
that proves nothing counts at its cap. Runs that `--save` holds already are not repeated.
"""

from __future__ import annotations

import argparse
import csv
import importlib
import json
import math
import re
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo
from paper import saved_runs

from pyomo_nrb import read_instance

Run = dict[str, Any]
OURS, MIBS, DELTA = "pyomo-nrb", "MibS", 10.0


class Set(NamedTuple):
    title: str
    pattern: str = ""
    """Of the paths of its model files."""
    moved: int = 0
    delta: float | None = None
    patience: float = 1
    """Its cap, in multiples of `--cap`."""


SETS = {
    "denegre": Set("DeNegre", r"/miblp_20_"),
    "xu-wang": Set("Xu-Wang", r"/bmilplib_"),
    "interdiction": Set("Interdiction", r"/(2AP|K50)[^/]*$"),
    "fis": Set("IBLP-FIS", r"/IBLP-FIS/"),
    "denegre-robust": Set("DeNegre, six rows moved, δ = 10", r"/miblp_20_", 6, DELTA),
    "xu-wang-robust": Set("Xu-Wang, δ = 10", r"/bmilplib_", 0, DELTA, 3),
    "parcels": Set("Parcel delivery", patience=3),
}
MIBS_SAYS = {"Reached time limit": "time_limit", "Problem is infeasible": "infeasible", "Optimal solution:": "optimal"}
PARCELS = [{"carriers": c, "parcels": p, "delta": delta} for c, p in ((3, 20), (10, 50)) for delta in (None, 1)]


def planned(arguments: argparse.Namespace) -> Iterator[Run]:
    paths = [path for path in arguments.library.resolve().rglob("*.mps") if path.parent.name != "formats"]
    paths.sort(key=lambda path: [part.zfill(9) for part in re.split(r"(\d+)", path.stem)])
    for name in arguments.only:
        chosen, cases = SETS[name], []
        if chosen.pattern:
            cases = [(path.stem, str(path)) for path in paths if re.search(chosen.pattern, path.as_posix())]
        elif arguments.applications:
            folder = str(arguments.applications.resolve())
            cases = [(" ".join(f"{key}={value}" for key, value in case.items()), [folder, case]) for case in PARCELS]
        solvers = [OURS, MIBS] if arguments.mibs and chosen.pattern and chosen.delta is None else [OURS]
        for instance, source in cases[:: arguments.every]:
            for solver in solvers:
                cap = arguments.cap * chosen.patience
                yield {"set": name, "instance": instance, "solver": solver, "cap": cap, "source": source}


def key(run: Run) -> tuple[str, str, str, float]:
    return run["set"], run["instance"], run["solver"], run["cap"]


def by_us(run: Run) -> Run:
    chosen, start = SETS[run["set"]], time.process_time()
    if chosen.pattern:
        model = read_instance(run["source"], delta=chosen.delta)
        model.moved = pyo.ConstraintList()
        for row in list(model.follower.rows.values())[: chosen.moved]:
            model.moved.add(row.expr)
            row.deactivate()
    else:
        sys.path.insert(0, run["source"][0])
        model = importlib.import_module("parcels").delivery(**run["source"][1])
    info = pyo.SolverFactory("nrb").solve(model, time_limit=run["cap"]).extra_info
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    found = {"status": str(info.status), "objective": info.objective, "gap": info.gap, "nodes": info.nodes}
    return run | found | {"seconds": time.process_time() - start, "megabytes": peak}


def by_mibs(run: Run, executable: str) -> Run:
    """The system stops it at the cap: it makes no progress in the last three seconds of a limit of its own."""
    model, cap = Path(run["source"]), math.ceil(run["cap"])
    command = [executable, "-Alps_instance", str(model), "-MibS_auxiliaryInfoFile", str(model.with_suffix(".aux"))]
    command += ["-Alps_timeLimit", str(10 * cap + 10)]

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (cap, cap + 1))

    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder, preexec_fn=limit)
    after, cost = resource.getrusage(resource.RUSAGE_CHILDREN), re.search(r"^Cost = (\S+)", done.stdout, re.MULTILINE)
    status = next((meaning for sign, meaning in MIBS_SAYS.items() if sign in done.stdout), "failed")
    status = "time_limit" if done.returncode == -signal.SIGXCPU else status
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return run | {"status": status, "objective": float(cost[1]) if cost else None, "seconds": seconds}


def perform(run: Run, mibs: str) -> Run:
    return by_mibs(run, mibs) if run["solver"] == MIBS else by_us(run)


def warm_up() -> None:
    """A process's first solve pays for its imports."""
    model = read_instance(Path(__file__).parents[1] / "examples/capacity.lp")
    pyo.SolverFactory("nrb").solve(model)


def is_proven(run: Run) -> bool:
    return run["status"] in ("optimal", "infeasible")


def charged(run: Run) -> float:
    return max(1e-3, min(run["seconds"], run["cap"]) if is_proven(run) else run["cap"])


def disagreements(runs: Sequence[Run], library: Path) -> list[str]:
    """A proven answer must match every other, and no solution may beat it. Every instance is minimised."""
    claims: dict[tuple[str, int, float | None], list[tuple[str, float, bool]]] = {}
    for table in library.rglob("integer_optima.csv"):
        for row in csv.DictReader(table.read_text().splitlines()):
            if row["status"]:
                case = Path(row["instance"]).name, int(row["moved"]), float(row["delta"]) if row["delta"] else None
                claims.setdefault(case, []).append(("the list", float(row["objective"] or "inf"), True))
    for run in runs:
        case, value = (run["instance"], SETS[run["set"]].moved, SETS[run["set"]].delta), run["objective"]
        claims.setdefault(case, []).append((run["solver"], math.inf if value is None else value, is_proven(run)))
    return [
        f"{case[0]}: {prover} has the optimum {optimum:g}, but {finder} has {value:g}"
        for case, found in claims.items()
        for prover, optimum, proven in found
        for finder, value, _ in found
        if proven and value < optimum and not math.isclose(value, optimum, rel_tol=1e-5, abs_tol=1e-6)
    ]


def line(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")


def summarise(runs: Sequence[Run]) -> None:
    times = {key(run)[:3]: run for run in runs}
    titles = ["Set", "Proven", "Answered", "Total s", "Longest s", "Worst gap", "MibS proves", "MibS total s"]
    titles += ["Ratio of totals", "Geometric mean ratio", "Ratio where MibS proves", "Over optimistic"]
    line(*titles)
    line(*["---"] * len(titles))
    for name, chosen in SETS.items():
        ours = [run for run in runs if (run["set"], run["solver"]) == (name, OURS)]
        if not ours:
            continue
        answered = sum(is_proven(run) or run["objective"] is not None for run in ours)
        gap = max((math.inf if run["gap"] is None else run["gap"] for run in ours if not is_proven(run)), default="-")
        cells = [f"{sum(map(is_proven, ours))}/{len(ours)}", answered, sum(map(charged, ours)), max(map(charged, ours))]
        pairs = [(times[other], run) for run in ours if (other := (name, run["instance"], MIBS)) in times]
        beside: list[object] = ["-"] * 5
        if pairs:
            mean = statistics.geometric_mean(charged(theirs) / charged(run) for theirs, run in pairs)
            proven = [pair for pair in pairs if is_proven(pair[0])]
            beside = [
                f"{len(proven)}/{len(pairs)}",
                sum(charged(p[0]) for p in pairs),
                ratio(pairs),
                mean,
                ratio(proven),
            ]
        plain = name.removesuffix("-robust") * (chosen.delta is not None)
        optimistic = [(run, times[other]) for run in ours if (other := (plain, run["instance"], OURS)) in times]
        line(chosen.title, *cells, gap, *beside, ratio(optimistic))
    for run in runs:
        other = times.get((run["set"], run["instance"], OURS))
        if run["solver"] == MIBS and is_proven(run) and other is not None and not is_proven(other):
            print(f"Only MibS proves {run['instance']}.")
        if run["status"] in ("failed", "numerical_error"):
            print(f"{run['solver']} failed on {run['instance']}.")
        if run["set"] == "parcels":
            print(f"{run['instance']}: {run['status']}, {run['objective']}, in {run['seconds']:.3g} s")
    print(f"Peak memory of pyomo-nrb: {max((run.get('megabytes', 0) for run in runs), default=0):.0f} MB")


def ratio(pairs: Sequence[tuple[Run, Run]]) -> float | str:
    return sum(charged(first) for first, _ in pairs) / sum(charged(second) for _, second in pairs) if pairs else "-"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("library", type=Path)
    parser.add_argument("--mibs", type=Path, help="MibS's executable")
    parser.add_argument("--applications", type=Path, help="a folder whose parcels.py builds the delivery models")
    parser.add_argument("--only", nargs="+", choices=SETS, default=list(SETS), help="the sets to run")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run every Nth instance of each set")
    parser.add_argument("--cap", type=float, default=20, help="seconds per solve; thrice that for the last two sets")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once")
    parser.add_argument("--save", type=Path, help="a file of finished runs, to resume from and to add to")
    parser.add_argument("--saved-only", action="store_true", help="run nothing, and summarise what is saved")
    arguments = parser.parse_args()
    if not 0 < arguments.cap < math.inf or min(arguments.every, arguments.jobs) < 1:
        parser.error("--cap, --every and --jobs must be positive")
    if arguments.mibs and not arguments.mibs.is_file():
        parser.error(f"--mibs: {arguments.mibs} is not a file")
    if arguments.applications and not (arguments.applications / "parcels.py").is_file():
        parser.error(f"--applications: {arguments.applications} has no parcels.py")
    if not any(planned(arguments)):
        parser.error(f"{arguments.library} has no instance of the chosen sets")
    return arguments


def main() -> int:
    arguments = parse()
    saved = {key(run): run for run in saved_runs(arguments.save)} if arguments.save else {}
    wanted = list(planned(arguments))
    runs = [saved[key(run)] for run in wanted if key(run) in saved]
    left = [] if arguments.saved_only else [run for run in wanted if key(run) not in saved]
    mibs = str(arguments.mibs.resolve()) if arguments.mibs else ""
    pool = ProcessPoolExecutor(arguments.jobs, get_context("spawn"), warm_up)
    try:
        for future in as_completed([pool.submit(perform, run, mibs) for run in left]):
            runs.append(run := future.result())
            print(
                f"{len(runs)}/{len(wanted)}", *key(run)[:3], run["status"], f"{run['seconds']:.2f} s", file=sys.stderr
            )
            if arguments.save:
                with arguments.save.open("a") as file:
                    file.write(json.dumps(run) + "\n")
    finally:
        pool.shutdown(cancel_futures=True)
    runs.sort(key=key)
    summarise(runs)
    wrong = disagreements(runs, arguments.library)
    print(*wrong, f"Runs: {len(runs)} of {len(wanted)}. Disagreements: {len(wrong)}", sep="\n")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
