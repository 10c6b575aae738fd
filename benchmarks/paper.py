"""Rerun the paper's experiments on MIPS and ALTMIPS.

    python benchmarks/paper.py BILEVELLIB --out results

Each result is appended to OUT/runs.jsonl as it comes, and a second call with the same folder resumes. The
tables go to OUT/summary.md and the plot to OUT/solved.png. Needs the `benchmark` extra.
"""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from paper_summary import RATIOS, summarise
from tqdm import tqdm

from pyomo_nrb import NRBError, VertexLimitError, mips_instances, relative_delta, verify
from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.vertices import VERTEX_LIMIT, dual_vertices
from pyomo_nrb._formulations.bounds import binding_part
from pyomo_nrb._formulations.strong_duality import strong_duality
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._problem.system import adversary_dual, system_of

DELTA = 0.1
METHODS: dict[str, dict[str, Any]] = {
    "branch": {"method": "branch"},
    "heuristic, all rows": {"method": "heuristic"},
    "heuristic, 1 random row": {"method": "heuristic", "batch_size": 1, "seed": 0},
    "adversary_kkt": {"method": "adversary_kkt"},
    "lazy": {"method": "lazy", "batch_size": 1},
    "extended": {"method": "extended"},
    "extended, no primal rows": {"method": "extended", "primal_rows": False},
    "extended, strong duality": {"method": "extended", "strong_duality": True},
    "bilinear": {"method": "bilinear"},
}
ON_EVERY_PROBLEM = ("robustness", "inequality", "branch", "heuristic, all rows")


def robustness(model: Any, cap: float) -> dict[str, Any]:
    """How many rows the optimistic solution breaks, per relative tolerance."""
    model.follower.delta = None
    if pyo.SolverFactory("nrb").solve(model, time_limit=cap).extra_info.status != "optimal":
        return {"broken": None}
    broken = []
    for ratio in RATIOS:
        model.follower.delta = relative_delta(model, ratio)
        broken.append(sum(not check.ok for check in verify(model).constraints))
    return {"broken": broken}


def inequality(model: Any, cap: float) -> dict[str, Any]:
    problem = read_model(model).problem
    follower = problem.followers[0]
    found = strong_duality(problem, follower, system_of(problem, follower), Clock())
    return {"rounds": found.rounds, "infeasible": found.infeasible, "found": found.coefficients is not None}


def enumeration(model: Any, cap: float) -> dict[str, Any]:
    problem, clock = read_model(model).problem, Clock(cap)
    follower = problem.followers[0]
    try:
        system = binding_part(problem, 0, system_of(problem, follower), clock)
        duals = (
            adversary_dual(system, follower, problem.inequality(p)[0][follower.columns]) for p in problem.protected
        )
        return {"vertices": sum(len(dual_vertices(dual, "a row", VERTEX_LIMIT, clock)) for dual in duals)}
    except (OutOfTime, VertexLimitError):
        return {"vertices": None}


def solution(model: Any, cap: float, options: dict[str, Any]) -> dict[str, Any]:
    try:
        info = pyo.SolverFactory("nrb").solve(model, time_limit=cap, **options).extra_info
    except VertexLimitError:
        return {"status": "vertex_limit", "objective": None, "solver_time": None}
    if info.status == "interrupted":
        raise KeyboardInterrupt
    return {"status": info.status, "objective": info.objective, "solver_time": info.solver_time}


def measure(experiment: str, model: Any, cap: float) -> dict[str, Any]:
    studies = {"robustness": robustness, "inequality": inequality, "enumeration": enumeration}
    model, start = model.clone(), time.perf_counter()
    result = studies[experiment](model, cap) if experiment in studies else solution(model, cap, METHODS[experiment])
    return {**result, "seconds": time.perf_counter() - start}


def saved_runs(path: Path) -> list[dict[str, Any]]:
    """The finished runs. A line that an interruption cut short is removed."""
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    if whole != text:
        path.write_text(whole)
    return [json.loads(line) for line in whole.splitlines()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("library", type=Path, help="a folder that holds BilevelLib's RAND_BILEVEL instances")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the results")
    parser.add_argument("--cap", type=float, default=60, help="seconds per solve")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="time the methods on every Nth problem")
    arguments = parser.parse_args()
    if not 0 < arguments.cap < math.inf or arguments.every < 1:
        parser.error("--cap and --every must be positive")
    try:
        sets = {name: list(mips_instances(arguments.library, name, DELTA)) for name in ("MIPS", "ALTMIPS")}
    except NRBError as error:
        parser.error(str(error))

    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "runs.jsonl"
    runs = saved_runs(path)
    if any(run["cap"] != arguments.cap for run in runs):
        parser.error(f"{path} was measured with another --cap. Use that one, or another --out.")
    done = {(run["problem"], run["experiment"]) for run in runs}
    jobs = [
        (collection, model, experiment)
        for experiment in ("robustness", "inequality", "enumeration", *METHODS)
        for collection, models in sets.items()
        for model in models[:: 1 if experiment in ON_EVERY_PROBLEM else arguments.every]
    ]
    left = [job for job in jobs if (job[1].local_name, job[2]) not in done]
    try:
        with path.open("a", buffering=1) as file:
            for collection, model, experiment in tqdm(left, total=len(jobs), initial=len(jobs) - len(left)):
                run = {"set": collection, "problem": model.local_name, "experiment": experiment, "cap": arguments.cap}
                runs.append(run | measure(experiment, model, arguments.cap))
                file.write(json.dumps(runs[-1]) + "\n")
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        return 130
    text, wrong = summarise(runs, list(METHODS), arguments.cap, arguments.out / "solved.png")
    (arguments.out / "summary.md").write_text(text, encoding="utf-8")
    print(text)
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
