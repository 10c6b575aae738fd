"""The solver, for both of Pyomo's factories."""

from __future__ import annotations

import datetime
from typing import Any

from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import OptSolver, SolutionStatus, SolverStatus, TerminationCondition

from pyomo_nrb._analysis.logic import require_known_logic
from pyomo_nrb._methods.outcome import Status
from pyomo_nrb._methods.task import Task, perform
from pyomo_nrb._modeling.duals import store
from pyomo_nrb._modeling.reader import read_model
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._numerics.clock import Clock
from pyomo_nrb._numerics.scaling import scale
from pyomo_nrb._options import configure
from pyomo_nrb._solver.config import METHODS, new_config, require_consistent
from pyomo_nrb._solver.results import results_of
from pyomo_nrb._solver.verdict import judge
from pyomo_nrb._version import __version__


class Solver(SolverBase):
    """Solves a model with `NearOptimalRobustLowerLevel` followers, and verifies the answer."""

    CONFIG = new_config()

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(self, model: Any, **options: Any) -> Any:
        return self._solve(model, configure(self.config, options))[0]

    def _solve(self, model: Any, config: Any) -> tuple[Any, Any]:
        """The results, and the leader's objective."""
        started, clock, lines = datetime.datetime.now(datetime.timezone.utc), Clock(config.time_limit), []

        def log(line: str) -> None:
            lines.append(line)
            for stream in config.tee:
                # The command line tells our lines from those of the solver that we call.
                getattr(stream, "write_own", stream.write)(line + "\n")
                stream.flush()

        require_consistent(config)
        reading = read_model(model)
        require_known_logic(reading)
        problem, method = reading.problem, config.method
        log(
            f"pyomo-nrb {__version__}, method {method}: {len(reading.variables)} variables, "
            f"{problem.matrix.shape[0]} rows, {len(problem.protected)} protected, {len(problem.followers)} follower(s)"
        )
        task = Task(reading, scale(problem), config, clock, log)
        verdict = judge(task, perform(METHODS[method], task))
        results = results_of(problem, verdict, verdict.outcome.method or method)
        objective = "" if verdict.objective is None else f" Objective {verdict.objective:.10g}."
        log(f"{results.extra_info.message}{objective} {verdict.outcome.nodes} nodes, {clock.elapsed():.2f} s.")

        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        results.solver_log = "\n".join(lines)
        results.timing_info.start_timestamp, results.timing_info.wall_time = started, clock.elapsed()
        if config.raise_exception_on_nonoptimal_result and verdict.outcome.status is not Status.OPTIMAL:
            raise NoOptimalSolutionError
        if config.load_solutions and verdict.values is not None:
            StaleFlagManager.mark_all_as_stale()
            results.solution_loader.load_vars()
            _store_duals(reading, verdict.report)
        return results, reading.objective


def _store_duals(reading: Reading, report: Any) -> None:
    problem = reading.problem
    for block, follower, checked in zip(reading.followers, problem.followers, report.followers, strict=True):
        rows = ((reading.constraints[row], problem.row_name(row)) for row in follower.rows.tolist())
        store(
            block, ComponentMap((constraint, checked.duals[name]) for constraint, name in rows if name in checked.duals)
        )


class LegacySolver(LegacySolverWrapper, Solver):
    """For `pyomo.environ.SolverFactory`. Pyomo's own wrapper rejects our keywords and drops `extra_info`."""

    _NO_FILES = ("keepfiles", "logfile", "solnfile", "report_timing", "solver_io", "suffixes")
    _for_command = False

    def set_options(self, options: Any) -> None:
        """From `pyomo solve`, which passes a CONFIG block and then a string such as "method=lazy timelimit=60"."""
        self._for_command |= isinstance(options, ConfigDict)
        given = OptSolver._options_string_to_dict(options) if isinstance(options, str) else options
        for name, value in given.items():
            if value is not None:
                self.options[name] = value

    def solve(self, model: Any, **keywords: Any) -> Any:
        keywords = {name: value for name, value in keywords.items() if name not in self._NO_FILES}
        # Legacy code passes every setting as an option: ours count as keywords, the rest go to `solver=`.
        options = {
            **self.options.value(),
            **(keywords.pop("options", None) or {}),
            **keywords.pop("solver_options", {}),
        }
        ours = {name: options.pop(name) for name in list(options) if name in self.config or name == "timelimit"}
        keywords = {**ours, **keywords}
        limit = keywords.pop("timelimit", None)
        if limit is not None:
            keywords.setdefault("time_limit", limit)
        config = configure(self.config, keywords)
        config.solver_options.reset()
        config.solver_options.set_value(options)
        results, objective = self._solve(model, config)

        legacy, solution = self._map_results(model, results)
        legacy.solver.name, legacy.solver.wallclock_time = self.name, results.timing_info.wall_time
        legacy.solver.message = legacy.solver.termination_message = results.extra_info.message
        if results.extra_info.status in ("feasible", "local"):
            legacy.solver.status, legacy.solver.termination_condition = (
                SolverStatus.ok,
                TerminationCondition.feasible,
            )
            solution.status = SolutionStatus.feasible
        if objective is not None:
            problem, bounds = legacy.problem, [results.objective_bound, results.incumbent_objective]
            problem.number_of_objectives, problem.sense = 1, objective.sense
            problem.lower_bound, problem.upper_bound = bounds[:: int(objective.sense)]
        # `pyomo solve` writes its results file from `model.solutions`, which a script has no use for.
        recorded = self._for_command and config.load_solutions and results.incumbent_objective is not None
        legacy = self._solution_handler(config.load_solutions and not recorded, model, results, legacy, solution)
        if recorded:
            model.solutions.add_symbol_map(legacy.__dict__.pop("_smap"))
            model.solutions.add_solution(solution, legacy._smap_id)
        legacy.__dict__["extra_info"] = Bunch(**results.extra_info.value())
        return legacy


SolverFactory.register("nrb", doc="Near-optimal robust bilevel solver")(Solver, LegacySolver)
