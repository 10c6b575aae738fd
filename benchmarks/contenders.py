"""The methods that speed.py times in this interpreter. Run as a script, it is a worker for one of them."""

from __future__ import annotations

import math
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import families
import numpy as np
import plain
import pyomo.environ as pyo
from workers import Message, serve

import pyomo_nrb
from pyomo_nrb._files.sets import moved_rows
from pyomo_nrb._methods.task import perform
from pyomo_nrb._solver import run
from pyomo_nrb._solver.config import METHODS
from pyomo_nrb._solver.verdict import judge
from pyomo_nrb._transformations import adversary, disjunctive

# With this encoding a complementarity pair is one SOS1, and a vertex's row is a native indicator constraint.
_SCIP = {"solver": "scip_direct", "encoding": "indicator"}
_PAPER = {**_SCIP, "vertex_limit": 10**9}
_OPTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "plain": {"method": "branch"},
    "kkt": {"method": "adversary_kkt", **_SCIP},
    "lazy": {"method": "lazy", "batch_size": 1, **_PAPER},
    "extended": {"method": "extended", **_PAPER},
}
_PROVEN = ("optimal", "infeasible")


def build(request: Message) -> Any:
    (kind, *arguments), delta = request["source"], request["delta"]
    if kind == "file":
        return moved_rows(Path(arguments[0]), arguments[1], delta)
    if kind == "network":
        return families.network(arguments[0], delta, *arguments[1:])
    return families.xu_wang(*arguments, delta)


def prepare(method: str) -> None:
    """Change the package, in this process alone, into the baseline that `method` stands for."""
    if "solver" in _OPTIONS.get(method, {}):  # a baseline is not charged for our challenge to its claims
        mock.patch.object(run, "challenged", lambda method, task: judge(task, perform(method, task))).start()
    if method == "plain":
        METHODS["branch"] = plain.solve
    if method in ("lazy", "extended"):
        # The paper keeps every row of the follower, and every vertex. A patch fails if its target is renamed.
        mock.patch.object(adversary, "binding_part", lambda problem, j, system, clock: system).start()
        mock.patch.object(disjunctive, "attainable", lambda p, j, s, supports, c: np.ones(len(supports), bool)).start()


def solve(model: Any, request: Message) -> list[Any]:
    """A result for each delta."""
    method, cap, solver = request["method"], request["cap"], pyo.SolverFactory("nrb")
    if method == "sweep":
        return pyomo_nrb.sweep(model, request["deltas"], time_limit=cap)
    if method == "separate":
        results, end = [], time.perf_counter() + cap
        for delta in request["deltas"]:
            model.follower.delta = delta
            results.append(solver.solve(model, time_limit=max(1e-3, end - time.perf_counter())).extra_info)
        return results
    info = solver.solve(model, time_limit=cap, **_OPTIONS[method]).extra_info
    if method == "plain" and info.status in _PROVEN and info.method != "plain":
        raise RuntimeError("The solver did not call the baseline.")
    return [info]


def describe(model: Any, results: list[Any]) -> Message:
    """Each answer is its objective, its bound, and whether its point passes `verify` afresh."""
    answers = []
    for result in results:
        if result["objective"] is None:
            verified = False
        elif "delta" in result:  # a sweep's record
            model.follower.delta = result["delta"]
            for name, value in result["values"].items():
                model.find_component(name).set_value(value, skip_validation=True)
            verified = holds(model, result["objective"])
        else:  # the model holds the last solution alone
            verified = holds(model, result["objective"]) if result is results[-1] else result["report"].ok
        bound = math.inf if result["status"] == "infeasible" else result["bound"]
        answers.append([result["objective"], -math.inf if bound is None else bound, bool(verified)])
    last = next((result for result in results if result["status"] not in _PROVEN), results[-1])
    return {
        "status": last["status"],
        "message": last.get("message"),
        "answers": answers,
        "nodes": sum(result.get("nodes") or 0 for result in results),
        "solver_seconds": last.get("solver_time"),
    }


def holds(model: Any, objective: float, tolerance: float = 1e-6) -> bool:
    report = pyomo_nrb.verify(model, tolerance)
    return report.ok and math.isclose(report.objective, objective, rel_tol=tolerance, abs_tol=tolerance)


if __name__ == "__main__":
    prepare(sys.argv[1])
    serve(build, solve, describe)
