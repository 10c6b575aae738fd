"""From a model that has been read to verified results."""

from __future__ import annotations

import datetime
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_nrb._checking.logic import require_known_logic
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._methods.outcome import OWN_SEARCH
from pyomo_nrb._methods.progress import Event, Progress
from pyomo_nrb._methods.task import Memory, Task
from pyomo_nrb._modeling.duals import store
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem.status import INFEASIBLE, Status
from pyomo_nrb._solver.challenge import challenged
from pyomo_nrb._solver.config import METHODS
from pyomo_nrb._solver.results import results_of
from pyomo_nrb._version import __version__

VERSION = tuple(int(part) for part in __version__.split("."))


def run(reading: Reading, scaled: Scaled, config: Any, clock: Clock, memory: Memory | None = None) -> Any:
    started = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(seconds=clock.elapsed())
    lines, streams = [], config.tee

    def log(line: str) -> None:
        lines.append(line)
        for stream in streams:
            # The command line tells our lines from those of the solver that we call.
            getattr(stream, "write_own", stream.write)(line + "\n")
            stream.flush()

    require_known_logic(reading)
    problem, method = reading.problem, config.method
    log(
        f"pyomo-nrb {__version__}, method {method}: {len(reading.variables)} variables, "
        f"{problem.matrix.shape[0]} rows, {len(problem.protected)} protected, {len(problem.followers)} follower(s)"
    )
    task = Task(reading, scaled, config, clock, log, Progress(scaled.problem, clock, log), memory)
    verdict = challenged(METHODS[method], task)
    results = results_of(problem, verdict, verdict.outcome.method or method)
    info = results.extra_info
    last = Event(clock.elapsed(), info.objective, info.bound, "")
    info["history"] = tuple(map(tuple, (*task.progress.history, last)))
    if memory is not None and not problem.is_linear:
        if verdict.values is not None:
            memory.solutions = [[x for _, x in verdict.values[: len(reading.variables)]], *memory.solutions[:2]]
        if verdict.outcome.prover == OWN_SEARCH and verdict.outcome.status not in INFEASIBLE:
            memory.bound = info.bound
    objective = "" if verdict.objective is None else f" Objective {verdict.objective:.10g}."
    log(f"{results.extra_info.message}{objective} {verdict.outcome.nodes} nodes, {clock.elapsed():.2f} s.")

    results.solver_name, results.solver_version, results.solver_config = "nrb", VERSION, config
    results.solver_log = "\n".join(lines)
    results.timing_info.start_timestamp, results.timing_info.wall_time = started, clock.elapsed()
    if config.raise_exception_on_nonoptimal_result and verdict.outcome.status is not Status.OPTIMAL:
        raise NoOptimalSolutionError
    if config.load_solutions and verdict.values is not None:
        StaleFlagManager.mark_all_as_stale()
        results.solution_loader.load_vars()
        _store_duals(reading, verdict.report)
    return results


def _store_duals(reading: Reading, report: Any) -> None:
    problem = reading.problem
    for block, follower, checked in zip(reading.followers, problem.followers, report.followers, strict=True):
        rows = ((reading.constraints[row], problem.row_name(row)) for row in follower.rows.tolist())
        store(
            block, ComponentMap((constraint, checked.duals[name]) for constraint, name in rows if name in checked.duals)
        )
