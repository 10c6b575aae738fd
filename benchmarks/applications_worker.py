"""The process in which applications.py builds, solves and verifies a case."""

from __future__ import annotations

import ast
import importlib
import io
import math
import resource
import sys
import time
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from workers import Message, serve

import pyomo_nrb

_facts: Message = {}


def _megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (2 if sys.platform == "darwin" else 1)


class _Watcher(io.TextIOBase):
    """Notes the memory at the heading of the log, which ends the set-up."""

    def write(self, text: str) -> int:
        if "incumbent" in text:
            _facts.setdefault("setup_megabytes", _megabytes() - _facts["idle_megabytes"])
        return len(text)


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def build(request: Message) -> Any:
    name, *words = request["case"].split()
    module, function = name.split(".")
    make = getattr(importlib.import_module("textbook" if request["by_hand"] else module), function)
    keywords = {key: _value(text) for key, text in (word.split("=") for word in words)}
    if request["by_hand"]:
        SolverFactory("highs").solve(_tiny_milp())  # our own imports have been paid for too
    _facts.clear()
    _facts["idle_megabytes"], start = _megabytes(), time.perf_counter()
    model = make(**keywords)
    _facts["build_seconds"] = time.perf_counter() - start
    return model


def _tiny_milp() -> Any:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=m.x)
    return m


def solve(model: Any, request: Message) -> Any:
    options = {"time_limit": request["cap"]} | ({"rel_gap": request["rel_gap"]} if request["rel_gap"] else {})
    _facts["target"] = request["rel_gap"] or 0
    if request["by_hand"]:
        return SolverFactory("highs").solve(
            model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options
        )
    return pyo.SolverFactory("nrb").solve(model, **options, **({"tee": [_Watcher()]} if "watch" in request else {}))


def describe(model: Any, results: Any) -> Message:
    leader = next(model.component_data_objects(pyo.Objective, active=True, descend_into=False))
    facts = _facts | {"sense": int(leader.sense)}
    if "history" not in results.extra_info:
        solved = results.termination_condition.name == "convergenceCriteriaSatisfied"
        status = "optimal" if solved else results.termination_condition.name
        return facts | {"status": status, "objective": results.incumbent_objective, "bound": results.objective_bound}
    info = results.extra_info
    report = None if info.objective is None else pyomo_nrb.verify(model)
    return facts | {
        **{key: info[key] for key in ("status", "objective", "bound", "gap", "message")},
        "verified": bool(report and report.ok and math.isclose(report.objective, info.objective, abs_tol=1e-6)),
        "setup_seconds": next((seconds for seconds, *_, source in info.history if source == "start"), None),
        "solutions": [event[:2] for event in info.history if event[1] is not None and event[3]],
    }


if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    serve(build, solve, describe)
