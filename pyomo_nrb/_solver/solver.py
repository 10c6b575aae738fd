"""The solver, for both of Pyomo's factories."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import OptSolver, SolutionStatus, SolverStatus, TerminationCondition

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._options import configure
from pyomo_nrb._presolve.scaling import presolved
from pyomo_nrb._solver.config import new_config, require_consistent
from pyomo_nrb._solver.run import VERSION, run
from pyomo_nrb._solver.summary import LegacyInfo


class Solver(SolverBase):
    """Solves a model with `NearOptimalRobustLowerLevel` followers, and verifies the answer."""

    CONFIG = new_config()

    def available(self) -> Any:
        return Availability.FullLicense

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **options: Any) -> Any:
        """Solve a bilevel model, verify the answer, and load it. Nothing else in the model changes.

        An infeasible model, a limit and Ctrl-C are statuses, not exceptions. Options may also be set on the solver.

        Args:
            model: A model with at least one `NearOptimalRobustLowerLevel`.

        Keyword Args:
            time_limit: Seconds, after which the best verified solution and the bound are returned.
            work_limit: The same in units of work, each about a second, so that the answer is repeatable.
            rel_gap: Stop once the solution is within this share of the bound. Default: 0.
            warmstart: Try the current values of the leader's variables first. Default: False.
            tee: True, a stream or a logger, for a log of the solution and the bound. Default: False.
            load_solutions: False leaves the model's values as they are. Default: True.
            tolerance: The violation that verification accepts, relative to each constraint's terms. Default: 1e-6.
            margin: By how much a strict inequality holds, where a tie must be avoided.
            seed: For the heuristics' random choices.
            method: "auto" (the default), "branch", "adversary_kkt", "responses", "nonconvex", "extended", "lazy",
                "bilinear", "heuristic" or "local".
            solver: The solver of a reformulation: a name such as "highs" or "gurobi", or a solver object.
            solver_options: A dict for that solver. With `pyomo.environ.SolverFactory`, `options` does the same.
            encoding: How disjunctions reach that solver: "indicator", "bigm" or "hull". Default: by solver.
            batch_size: The most constraints that a reformulation protects between solves. Default: all broken ones.
            vertex_limit: The most vertices of one dual polyhedron. Default: 100,000.
            primal_rows: A reformulation also states protected constraints at the optimal response. Default: True.
            strong_duality: A reformulation adds the strong-duality inequality. Default: False.
            raise_exception_on_nonoptimal_result: Raise Pyomo's `NoOptimalSolutionError` for any status but
                "optimal". Default: False.
            threads: Accepted as by any Pyomo solver, without effect. So are `timer`, `working_dir` and
                `symbolic_solver_labels`.

        Returns:
            Pyomo's results. Printing their `extra_info` gives a summary. Its fields are `status`, `reason`, `message`,
            `objective`, `bound`, `gap`, `proof`, `rows`, `margin`, `report`, `method`, `nodes`, `solver_time` and
            `history`.

        Raises:
            ModelError: If the model is ill-formed, or the method cannot take it.
            OptionError: If an option is unknown or cannot be used.

        Example:
            >>> m = read_instance("examples/capacity.lp", delta=0.5)
            >>> info = pyo.SolverFactory("nrb").solve(m, time_limit=60).extra_info
            >>> info.status, round(info.objective, 3)
            ('optimal', -24.333)
        """
        return self._solve(model, configure(self.config, options))[0]

    def _solve(self, model: Any, config: Any) -> tuple[Any, Any]:
        """The results, and the leader's objective."""
        clock = Clock(config.time_limit, config.work_limit)
        require_consistent(config)
        reading = read_model(model)
        return run(reading, presolved(reading.problem), config, clock), reading.objective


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
        legacy.__dict__["extra_info"] = LegacyInfo(**results.extra_info.value())
        return legacy

    solve.__doc__ = Solver.solve.__doc__


SolverFactory.register("nrb", doc="Near-optimal robust bilevel solver")(Solver, LegacySolver)
