"""Gather a sweep's records: from solves in turn, or from an executor's tasks."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

from pyomo_nrb._analysis.copies import Copy, Record, checked
from pyomo_nrb._parallel.dispatch import dispatch
from pyomo_nrb._parallel.tally import Tally
from pyomo_nrb._parallel.worker import INTERRUPTED, Failure


def without_tee(options: dict[str, Any]) -> dict[str, Any]:
    """A stream cannot go to another process, and the logs of several tasks would mix."""
    return {name: value for name, value in options.items() if name != "tee"}


def gathered(
    levels: list[float],
    in_turn: Iterable[tuple[float, Record]],
    study: tuple[Any, Any, dict[str, Any]],
    executor: Any,
    progress: Any,
) -> dict[float, Record]:
    """A record for each level, even after Ctrl-C. `study` is the model, the follower and the options.

    `in_turn` is drawn on only without an executor.
    """
    model, follower, options = study
    labels = {level: "delta none" if level < 0 else f"delta {level:.10g}" for level in levels}
    tally = Tally(labels, progress, checked(options).tee)

    def deliver(level: float, result: Any) -> None:
        tally.add(level, _unsolved(result) if isinstance(result, Failure) else result)

    with tally:
        if executor is not None:
            dispatch(executor, _alone, (model, follower, without_tee(options)), {x: x for x in levels}, deliver)
        else:
            for level, record in in_turn:
                tally.add(level, record)
                if record["status"] == "interrupted":
                    break
    return {level: tally.records.get(level) or _unsolved(INTERRUPTED) for level in levels}


def _alone(study: tuple[Any, Any, dict[str, Any]], level: float) -> Record:
    model, follower, options = study
    start, copy = time.perf_counter(), Copy(model, follower)
    copy.set_delta(level)
    return copy.record(copy.solve(options)) | {"seconds": time.perf_counter() - start}


def _unsolved(failure: Failure) -> Record:
    known = {"status": failure.status, "reason": None, "message": failure.message}
    return {**known, "objective": None, "bound": None, "values": None, "reused": False, "seconds": 0.0}
