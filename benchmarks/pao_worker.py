"""A worker for PAO's own interpreter: pao.pyomo.FA, with its default big-M, on HiGHS."""

from __future__ import annotations

import logging
import math
import time
from typing import Any

import highspy
import pyomo.environ as pyo
from workers import Message, serve

_Status = highspy.HighsModelStatus
_STATUSES = {_Status.kOptimal: "optimal", _Status.kInfeasible: "infeasible", _Status.kTimeLimit: "time_limit"}


def build(request: Message) -> Any:
    m = pyo.ConcreteModel()
    own = set(request["own_columns"])
    columns = range(len(request["bounds"]))
    m.x = pyo.Var([j for j in columns if j not in own], bounds=lambda _, j: tuple(request["bounds"][j]))
    m.y = pyo.Var(sorted(own), bounds=lambda _, j: tuple(request["bounds"][j]))
    m.w = w = [(m.y if j in own else m.x)[j] for j in columns]

    def total(terms: list[tuple[int, float]]) -> Any:
        return pyo.quicksum(a * w[j] for j, a in terms)

    m.follower = SubModel(fixed=m.x)
    for block, level in ((m, request["leader"]), (m.follower, request["follower"])):
        block.cost = pyo.Objective(expr=total(level["cost"]))
        block.rows = pyo.ConstraintList()
        for lower, terms, upper in level["rows"]:
            block.rows.add(total(terms) == upper if lower == upper else (lower, total(terms), upper))
    return m


def solve(model: Any, request: Message) -> Message:
    """PAO passes on no time limit and raises an error if there is no solution, so we listen at HiGHS's `run`."""
    end, run, seen = time.perf_counter() + request["cap"], highspy.Highs.run, {}

    def watched(highs: Any) -> Any:
        start = time.perf_counter()
        highs.setOptionValue("time_limit", max(1e-3, end - start))
        highs.setOptionValue("threads", 1)
        result = run(highs)
        seen["solver_seconds"], seen["nodes"] = time.perf_counter() - start, max(0, highs.getInfo().mip_node_count)
        seen["status"] = _STATUSES.get(highs.getModelStatus(), "error")
        seen["message"] = highs.modelStatusToString(highs.getModelStatus())
        return result

    highspy.Highs.run = watched
    try:
        Solver("pao.pyomo.FA", mip_solver=pyo.SolverFactory("appsi_highs")).solve(model)
    except Exception:
        if seen.get("status", "optimal") == "optimal":
            raise
    finally:
        highspy.Highs.run = run
    return seen


def describe(model: Any, seen: Message) -> Message:
    if seen["status"] == "optimal":
        return seen | {"point": [variable.value for variable in model.w]}
    return seen | {"answers": [[None, math.inf if seen["status"] == "infeasible" else -math.inf, False]]}


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # PAO uses deprecated parts of Pyomo
    from pao.pyomo import Solver, SubModel

    serve(build, solve, describe)
