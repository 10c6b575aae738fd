"""Pyomo's direct interfaces to CPLEX and Xpress: with a time limit, stoppable, and with the solver's true bound."""

from __future__ import annotations

import warnings
from typing import Any

from pyomo.common.dependencies import attempt_import
from pyomo.opt import SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.cplex_direct import CPLEXDirect
from pyomo.solvers.plugins.solvers.xpress_direct import XpressDirect

from pyomo_nrb._backends.interfaces import Replacing
from pyomo_nrb._engines.stopping import checkpoint, natively

xpress, _ = attempt_import("xpress")  # on first use


class Cplex(CPLEXDirect):
    _solver_model: Any

    def _add_constraint(self, *arguments: Any) -> None:
        checkpoint()
        super()._add_constraint(*arguments)

    def _apply_solver(self) -> Any:
        cplex = self._solver_model
        if not self._tee:
            for silence in (cplex.set_log_stream, cplex.set_warning_stream, cplex.set_error_stream):
                silence(None)
        aborter = cplex.use_aborter(self._cplex.Aborter())
        self._solver_model = Replacing(cplex, solve=lambda: natively(cplex.solve, aborter.abort))
        try:
            return super()._apply_solver()
        finally:
            self._solver_model = cplex

    def _postsolve(self) -> Any:
        results, cplex = super()._postsolve(), self._solver_model
        kinds, endings = cplex.problem_type, cplex.solution.status
        ending = cplex.solution.get_status()
        if ending in (endings.abort_user, endings.MIP_abort_feasible, endings.MIP_abort_infeasible):
            results.solver.termination_condition = TerminationCondition.userInterrupt
        elif ending == endings.MIP_time_limit_infeasible:
            results.solver.termination_condition = TerminationCondition.maxTimeLimit
        # Given SOS constraints but no integers, Pyomo takes any solution's value for a bound.
        if cplex.get_problem_type() in (kinds.MILP, kinds.MIQP, kinds.MIQCP):
            results.problem.lower_bound = cplex.solution.MIP.get_best_objective()
        elif ending != endings.optimal:
            results.problem.lower_bound = None
        return results


class Xpress(XpressDirect):
    _solver_model: Any

    def available(self, exception_flag: bool = True) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using the Community license")
            return super().available(exception_flag)

    def _add_constraint(self, *arguments: Any) -> None:
        checkpoint()
        super()._add_constraint(*arguments)

    def _solve_model(self) -> None:
        """Pyomo's would solve a nonconvex model only locally."""
        problem = self._solver_model
        natively(problem.optimize, lambda: problem.interrupt(xpress.StopType.USER))
        self._get_results = self._describe

    def _describe(self, results: Any, _: Any) -> bool:
        """Returns whether there is a solution."""
        state, found, conditions = self._solver_model.attributes, xpress.SolStatus, TerminationCondition
        if state.solvestatus == xpress.SolveStatus.COMPLETED:
            verdicts = {
                found.OPTIMAL: conditions.optimal,
                found.INFEASIBLE: conditions.infeasible,
                found.UNBOUNDED: conditions.infeasibleOrUnbounded,  # it says so of the relaxation
            }
            condition = verdicts.get(state.solstatus, conditions.other)
        else:
            stops = {
                xpress.StopType.TIMELIMIT: conditions.maxTimeLimit,
                xpress.StopType.CTRLC: conditions.userInterrupt,
                xpress.StopType.USER: conditions.userInterrupt,
                xpress.StopType.MIPGAP: conditions.optimal,
            }
            condition = stops.get(state.stopstatus, conditions.error)
        results.solver.status, results.solver.termination_condition = SolverStatus.ok, condition
        searched = state.originalmipents or state.originalsets
        results.problem.lower_bound = state.bestbound if searched else None
        results.problem.upper_bound = None
        return state.solstatus in (found.OPTIMAL, found.FEASIBLE)
