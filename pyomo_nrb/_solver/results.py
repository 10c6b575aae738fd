"""A verdict as Pyomo's `Results`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError

from pyomo_nrb._methods.outcome import OWN_SEARCH, Outcome, relative_gap
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import INFEASIBLE, Status
from pyomo_nrb._solver.summary import info_of
from pyomo_nrb._solver.verdict import Values, Verdict

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.FEASIBLE: TerminationCondition.unknown,
    Status.LOCAL: TerminationCondition.unknown,
    Status.NONE_FOUND: TerminationCondition.unknown,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.BILEVEL_INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.NOT_ROBUST: TerminationCondition.provenInfeasible,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.NUMERICAL_ERROR: TerminationCondition.error,
}
_MESSAGES = {
    Status.OPTIMAL: "Optimal: proven and verified.",
    Status.FEASIBLE: "Feasible and verified, but not proven optimal.",
    Status.LOCAL: "Local: verified, but found by a local method, so a better solution may exist.",
    Status.UNBOUNDED: "Unbounded: robust decisions improve the leader's objective without limit.",
    Status.BILEVEL_INFEASIBLE: "Bilevel-infeasible: no decision has an optimal response that meets every constraint.",
    Status.NONE_FOUND: "None found: this method has no solution, although one may exist.",
    Status.TIME_LIMIT: "Stopped at the time limit",
    Status.INTERRUPTED: "Interrupted",
    Status.NUMERICAL_ERROR: "Numerical failure",
}


class Loader(SolutionLoader):
    def __init__(self, values: Values | None, message: str) -> None:
        self._values, self._message = values, message

    def get_number_of_solutions(self) -> int:
        return int(self._values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._values is None:
            raise NoSolutionError(self._message)
        values = ComponentMap(self._values)
        return values if vars_to_load is None else ComponentMap((v, values[v]) for v in vars_to_load if v in values)

    def load_import_suffixes(self) -> None:
        """A bilevel problem has no duals to import."""


def results_of(problem: Problem, verdict: Verdict, method: str) -> Any:
    outcome, solved = verdict.outcome, verdict.values is not None
    status = outcome.status
    infeasible = status in (Status.BILEVEL_INFEASIBLE, Status.NOT_ROBUST)
    message = _message(problem, outcome, solved)
    results = Results()
    results.termination_condition = _CONDITIONS[status]
    if solved:
        results.solution_status = SolutionStatus.optimal if status is Status.OPTIMAL else SolutionStatus.feasible
    results.incumbent_objective = verdict.objective
    results.objective_bound = problem.objective(math.inf if infeasible else outcome.bound)
    results.solution_loader = Loader(verdict.values, message)
    extra = {
        "status": "infeasible" if infeasible else status.name.lower(),
        "reason": status.name.lower() if infeasible else None,
        "rows": tuple(problem.row_name(row) for row in outcome.rows),
        "message": message,
        "objective": verdict.objective,
        "bound": results.objective_bound,
        "gap": relative_gap(verdict.objective, results.objective_bound),
        "margin": outcome.margin,
        "method": method,
        "nodes": outcome.nodes,
        "solver_time": outcome.solver_time,
        "report": verdict.report,
        "proof": _proof(verdict),
    }
    del results["extra_info"]
    results.declare("extra_info", info_of(extra))
    return results


def _proof(verdict: Verdict) -> str | None:
    """What the bound, or the claim of infeasibility, rests on."""
    outcome = verdict.outcome
    if not outcome.prover or (outcome.bound == -math.inf and outcome.status not in INFEASIBLE):
        return None
    proof = "Our own search, with every LP bound and ray recomputed from its multipliers."
    if outcome.prover != OWN_SEARCH:
        proof = f"The word of solver '{outcome.prover}', on a reformulation."
    return " ".join([proof, *outcome.assumptions])


def _message(problem: Problem, outcome: Outcome, solved: bool) -> str:
    if outcome.status is Status.NOT_ROBUST:
        names = ", ".join(f"'{problem.row_name(row)}'" for row in outcome.rows)
        if not outcome.each_alone:
            cause = f"no decision protects {names} together"
        else:
            cause = f"no decision protects {'any one of ' * (len(outcome.rows) > 1)}{names}"
        return f"Bilevel-feasible but not robust: {cause} against every near-optimal response. {outcome.detail}".strip()
    message = _MESSAGES[outcome.status]
    if not message.endswith("."):
        message += ", with a verified solution that is not proven optimal." if solved else ", without a solution."
    if outcome.margin is not None and outcome.status in (Status.FEASIBLE, Status.NONE_FOUND):
        message += (
            " The bound is reached only at a tie or where Slater's condition fails, so the optimum may not be attained."
            f" The search kept a margin of {outcome.margin:g} from such points, and may be conservative."
        )
    elif outcome.status is Status.NONE_FOUND:
        message += " Try an exact method."
    return f"{message} {outcome.detail}".strip()
