"""The user's MILP or MINLP solver, behind one interface whichever of Pyomo's it has."""

from __future__ import annotations

import dataclasses
import enum
import math
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.opt import SolverFactory as LegacySolverFactory
from pyomo.opt import TerminationCondition
from pyomo.opt.solver import SystemCallSolver

from pyomo_nrb._backends.commands import corrected, supervised
from pyomo_nrb._backends.families import FAMILIES, Family
from pyomo_nrb._backends.interfaces import Gurobi, Highs, Scip
from pyomo_nrb._backends.vendors import Cplex, Xpress
from pyomo_nrb._engines.clock import OutOfTime
from pyomo_nrb._engines.stopping import Turns, stop_asked
from pyomo_nrb._errors import OptionError, UnsupportedModelError
from pyomo_nrb._modeling.logs import filtered
from pyomo_nrb._problem import tolerances
from pyomo_nrb._transformations.indicator import Implication


class Ending(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    INFEASIBLE_OR_UNBOUNDED = enum.auto()
    TIME_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()
    FAILED = enum.auto()


_ENDINGS = {
    TerminationCondition.optimal: Ending.OPTIMAL,
    TerminationCondition.globallyOptimal: Ending.OPTIMAL,
    TerminationCondition.infeasible: Ending.INFEASIBLE,
    TerminationCondition.unbounded: Ending.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Ending.INFEASIBLE_OR_UNBOUNDED,
    TerminationCondition.maxTimeLimit: Ending.TIME_LIMIT,
    TerminationCondition.resourceInterrupt: Ending.INTERRUPTED,
    TerminationCondition.userInterrupt: Ending.INTERRUPTED,
}


_OURS: dict[str, Any] = {"scip": Scip, "gurobi": Gurobi, "highs": Highs, "cplex": Cplex, "xpress": Xpress}
"""These need no executable."""
_ALIASES = {key + suffix: key for key in ("scip", "gurobi") for suffix in ("", "_direct", "_persistent")}
_INFINITE = 1e20
_CHATTER = ("pyomo.solvers",)
"""Loggers that remark on the reformulation, which the user never sees."""
_OUTPUT = Turns()
"""Pyomo redirects the whole process's output during a solve, and fails if two threads overlap in that."""


@dataclass(frozen=True)
class Answer:
    ending: Ending
    loaded: bool
    """Whether the model now holds a solution."""
    bound: float | None
    description: str


class ExternalSolver:
    def __init__(self, solver: Any, options: dict[str, Any], tee: list[Any]) -> None:
        self.interface = _by_name(solver) if isinstance(solver, str) else solver
        if not callable(getattr(self.interface, "solve", None)):
            raise OptionError(f"solver={solver!r} is not a solver. Pass a name such as 'highs', or a solver object.")
        kind = type(self.interface)
        self.name = solver if isinstance(solver, str) else str(getattr(solver, "name", kind.__name__))
        lineage = " ".join([self.name, *(base.__name__ for base in kind.__mro__)]).lower()
        self.key = next((key for key in FAMILIES if key in lineage), "")
        self.family = FAMILIES.get(self.key, Family())
        self.interface = _our_version(self.interface, self.key)
        if not _available(self.interface):
            raise OptionError(
                f"Solver '{self.name}' is not available. Install it ({self.family.install}) with any licence that it "
                "needs, or choose another with solver=."
            )
        self.has_indicators = isinstance(self.interface, (Scip, Gurobi))
        self.seconds, self.nodes = 0.0, 0
        self.node_limit: int | None = None
        self.tuning: dict[str, Any] = {}
        """A method's choice of options, which the user's override."""
        self.lean = False
        """Whether the problems are small MILPs, on which SCIP's cuts and heuristics cost more than they save."""
        self._options, self._tee = options, tee

    def solve(self, model: Any, seconds: float, tolerance: float | None, implications: Sequence[Implication]) -> Answer:
        """Without a `tolerance` on feasibility, the solver keeps its own."""
        if self.has_indicators:
            self.interface.implications = implications
        if isinstance(self.interface, Scip):
            self.interface.lean = self.lean
        options: dict[str, Any] = {self.family.gap: tolerances.GAP} if self.family.gap else {}
        options |= (
            self.family.settings | self.tuning | dict.fromkeys(self.family.strict if tolerance else (), tolerance)
        )
        if self.node_limit is not None:
            options["limits/nodes"] = max(1, self.node_limit - self.nodes)
        modern = isinstance(self.interface, SolverBase)
        own = self.interface.config.solver_options if modern else getattr(self.interface, "options", {})
        given = {str(name).lower() for name in (*own, *self._options)}
        given |= {self.family.gap.lower()} if "mipgap" in given else set()  # Pyomo's name for it
        options = {name: value for name, value in options.items() if name.lower() not in given} | self._options
        limit = None if seconds == math.inf else seconds
        try:
            with _OUTPUT, filtered(lambda _: False, *_CHATTER):
                answer = (self._solve_modern if modern else self._solve_legacy)(model, limit, options)
        except OutOfTime:
            raise
        except NotImplementedError as error:
            subject, remedy = "part of the reformulation", "Use encoding='bigm' with it, or solver='scip_direct'."
            if self.family.general:
                subject, remedy = "one of the model's functions", "Restate it with powers, exp, log, sin or cos."
            raise UnsupportedModelError(f"Solver '{self.name}' cannot take {subject} ({error}). {remedy}") from None
        except Exception as error:  # SCIP raises a bare Exception when its LP solver fails
            if self._options and isinstance(error, (KeyError, AttributeError, ValueError, TypeError)):
                raise OptionError(
                    f"Solver '{self.name}' refused {self._options}: {error}. Check the options."
                ) from error
            answer = Answer(Ending.FAILED, False, None, f"{type(error).__name__}: {error}")
        if self.node_limit is not None and self.nodes >= self.node_limit and answer.ending is Ending.FAILED:
            answer = dataclasses.replace(answer, ending=Ending.TIME_LIMIT)
        reason = stop_asked() if answer.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED, Ending.FAILED) else None
        if reason is None:
            return answer
        # A solver that we cancelled does not know why.
        return dataclasses.replace(
            answer, ending=Ending.INTERRUPTED if reason is KeyboardInterrupt else Ending.TIME_LIMIT
        )

    def _solve_modern(self, model: Any, limit: float | None, options: dict[str, Any]) -> Answer:
        interface = self.interface
        # The legacy wrapper would write our settings into the user's solver object.
        target: Any = super(LegacySolverWrapper, interface) if isinstance(interface, LegacySolverWrapper) else interface
        results = target.solve(
            model,
            tee=self._tee,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options={**interface.config.solver_options.value(), **options},
            **({} if limit is None else {"time_limit": limit}),
        )
        timing = results.timing_info.value()
        self.seconds += min(timing.get(f"{self.key}_time") or math.inf, timing["wall_time"])  # HiGHS's clock runs on
        condition = legacy_termination_condition_map.get(results.termination_condition)
        ending = _ENDINGS.get(condition, Ending.FAILED)
        loaded = _may_have_point(ending) and results.solution_status in (
            SolutionStatus.optimal,
            SolutionStatus.feasible,
        )
        if loaded:
            results.solution_loader.load_vars()
        extra = results.extra_info.value()
        self.nodes += int(extra.get("NNodes") or extra.get("NodeCount") or extra.get("mip_node_count") or 0)
        bound = None if condition == TerminationCondition.error else results.objective_bound
        return Answer(ending, loaded, bound, results.termination_condition.name)

    def _solve_legacy(self, model: Any, limit: float | None, options: dict[str, Any]) -> Answer:
        interface, is_program = self.interface, isinstance(self.interface, SystemCallSolver)
        keywords: dict[str, Any] = {}
        if limit is not None and self.family.time_limit and not is_program:
            options = {self.family.time_limit: limit} | options
        elif limit is not None:
            limit = keywords["timelimit"] = limit if self.key == "cbc" else math.ceil(limit)
        if hasattr(interface, "set_instance"):
            interface.set_instance(model)
        start = time.perf_counter()
        with supervised(interface, limit, self._tee) if is_program else nullcontext():
            results = interface.solve(model, tee=bool(self._tee), load_solutions=False, options=options, **keywords)
        self.seconds += time.perf_counter() - start
        if is_program:
            corrected(self.key, results, interface._log)
        condition = results.solver.termination_condition
        ending = _ENDINGS.get(condition, Ending.FAILED)
        loaded = _may_have_point(ending) and len(results.solution) > 0
        if loaded:
            results.solver.status = "ok"  # Pyomo refuses to load a time-limited solution otherwise
            model.solutions.load_from(results)
        bound = results.problem.lower_bound
        known = isinstance(bound, (int, float)) and abs(bound) < _INFINITE and _may_have_point(ending)
        return Answer(ending, loaded, bound if known else None, str(condition))


def _may_have_point(ending: Ending) -> bool:
    """SCIP returns a 'feasible' point of size 1e20 for an unbounded problem."""
    return ending not in (Ending.INFEASIBLE, Ending.UNBOUNDED, Ending.INFEASIBLE_OR_UNBOUNDED)


def _our_version(interface: Any, key: str) -> Any:
    """Swap one of Pyomo's own interfaces for the one that we can stop and that takes SOS, with the same options."""
    if not type(interface).__module__.startswith("pyomo."):
        return interface
    if key == "cbc" and not isinstance(interface, SystemCallSolver):
        executable = interface.config.executable.path()
        return LegacySolverFactory("cbc", options=dict(interface.options), executable=executable, validate=False)
    ours = _OURS.get(key)
    # CPLEX's program may have a full licence, where its wheel has a small one.
    is_licensed = key == "cplex" and isinstance(interface, SystemCallSolver) and _available(interface)
    if ours is None or is_licensed or not _available(ours()):
        return interface
    modern = isinstance(interface, SolverBase)
    if not issubclass(ours, SolverBase):
        return ours(options=interface.config.solver_options.value() if modern else dict(interface.options))
    if not modern:
        return ours(solver_options=dict(interface.options))
    return ours(**{name: interface.config[name] for name in ("solver_options", "threads", "rel_gap", "abs_gap")})


def _by_name(name: str) -> Any:
    if name in _ALIASES:
        return _OURS[_ALIASES[name]]()
    if name in SolverFactory and name != "nrb":
        return SolverFactory(name)
    if name in LegacySolverFactory and name != "nrb":
        return LegacySolverFactory(name)
    raise OptionError(f"solver='{name}' is not a MILP solver that Pyomo knows. Try 'highs' or 'scip_direct'.")


def _available(interface: Any) -> bool:
    modern = isinstance(interface, SolverBase) and not isinstance(interface, LegacySolverWrapper)
    return bool(interface.available() if modern else interface.available(exception_flag=False))
