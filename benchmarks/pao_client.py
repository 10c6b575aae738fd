"""Hand a problem to PAO's interpreter as numbers, and verify the point that comes back."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import contenders
import numpy as np
from workers import Message, Worker

from pyomo_nrb._modeling.extraction import read_model

TOLERANCE = 1e-3
"""Ten times HiGHS's default gap, so that an answer that misses it is wrong beyond doubt."""


class Pao:
    def __init__(self, python: str, warm_up: Message) -> None:
        command = [python, str(Path(__file__).with_name("pao_worker.py"))]
        self._worker = Worker(command, warm_up | _numbers(read_model(contenders.build(warm_up)).problem))
        self.close = self._worker.close

    def run(self, request: Message) -> Message:
        model = contenders.build(request)
        reading = read_model(model)
        reply = self._worker.run(request | _numbers(reading.problem))
        if "point" in reply:
            point = np.array([value or 0.0 for value in reply.pop("point")])
            for variable, value in zip(reading.variables, point.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            objective = reading.problem.objective(reading.problem.cost @ point)
            reply["answers"] = [[objective, objective, contenders.holds(model, objective, TOLERANCE)]]
        return reply | {"tolerance": TOLERANCE}


def _numbers(problem: Any) -> Message:
    follower, matrix, n = problem.followers[0], problem.matrix, problem.width
    lower, upper = ([x if math.isfinite(x) else None for x in side.tolist()] for side in (problem.lower, problem.upper))

    def terms(columns: Any, values: Any) -> list[tuple[int, float]]:
        return [(j, a) for j, a in zip(columns.tolist(), values.tolist(), strict=True) if a]

    def rows(chosen: Any) -> list[Any]:
        spans = {i: slice(*matrix.indptr[i : i + 2]) for i in chosen.tolist()}
        return [(lower[n + i], terms(matrix.indices[s], matrix.data[s]), upper[n + i]) for i, s in spans.items()]

    others = np.setdiff1d(np.arange(matrix.shape[0]), follower.rows)
    return {
        "bounds": list(zip(lower[:n], upper[:n], strict=True)),
        "own_columns": follower.columns.tolist(),
        "leader": {"cost": terms(np.arange(n), problem.cost), "rows": rows(others)},
        "follower": {"cost": terms(follower.columns, follower.cost), "rows": rows(follower.rows)},
    }
