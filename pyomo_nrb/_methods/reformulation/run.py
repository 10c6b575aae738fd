"""What the methods that solve a reformulation with an external solver have in common."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import ClassVar

from pyomo_nrb._backends.external import Ending
from pyomo_nrb._engines.clock import OutOfTime
from pyomo_nrb._engines.stopping import stoppable
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._methods.outcome import Outcome, shown_gap
from pyomo_nrb._methods.reformulation.flat import blurred_bases
from pyomo_nrb._methods.reformulation.rescaling import by_branching
from pyomo_nrb._methods.reformulation.single_level import Iterate, SingleLevel
from pyomo_nrb._methods.reformulation.solver_choice import choose
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.cloning import hushed
from pyomo_nrb._oracles.deviation import unprotectable
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.status import Status
from pyomo_nrb._transformations.adversary import Formulation
from pyomo_nrb._transformations.bilinear import Bilinear

STOPS = {Ending.TIME_LIMIT: Status.TIME_LIMIT, Ending.INTERRUPTED: Status.INTERRUPTED}


class Run(abc.ABC):
    """One solve. A subclass's `iterate` tightens the optimistic problem until its solution is robust."""

    keeps_integers: ClassVar[bool] = False
    epsilon: ClassVar[float | None] = None
    """Where complementarity starts out relaxed."""

    def __init__(self, task: Task, kind: type[Formulation], default_solver: str | None = None) -> None:
        self.task, self.kind = task, kind
        self.solver, self.encoding = choose(task, kind is Bilinear, default_solver, local=self.epsilon is not None)
        if task.reading.programs and self.solver.key == "scip":
            # Spatial branching closes a gap only in the limit.
            self.solver.tuning |= {"limits/gap": tolerances.GENERAL, "limits/absgap": tolerances.GENERAL}
            # With both on, SCIP's presolve has cut the optimum off a model with an integer times a multiplier.
            self.solver.tuning |= {"propagating/probing/maxprerounds": 0, "constraints/nonlinear/upgrade/linear": False}
        self.solver.node_limit = task.node_limit
        gap = "limits/gap" if self.solver.key == "scip" else self.solver.family.gap
        if gap and task.config.rel_gap:
            self.solver.tuning[gap] = task.config.rel_gap
        self.best: Iterate | None = None
        """The best robust solution so far."""
        self.seen_feasible = False
        """Whether a bilevel-feasible point has turned up."""
        self.margin: float | None = None
        self.proven: Status | None = None
        """A verdict that stands even if time runs out while it is being explained."""
        self.bound = -math.inf
        self.rows: tuple[int, ...] = ()
        self.each_alone = False
        self.detail = ""
        self._rounds_logged = 0

    @abc.abstractmethod
    def iterate(self, single: SingleLevel) -> Status: ...

    def outcome(self) -> Outcome:
        self.task.log(f"Solver {self.solver.name}, encoding {self.encoding}")
        try:
            with hushed():
                status = stoppable(self._status, self.task.clock)
        except OutOfTime:
            status = self.proven or Status.TIME_LIMIT
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except NumericalError as error:
            status, self.detail = Status.NUMERICAL_ERROR, str(error)
        best = self.best
        outcome = Outcome(
            status,
            point=None if best is None else best.point,
            booleans=() if best is None else best.booleans,
            bound=self.bound,
            nodes=self.solver.nodes,
            rows=self.rows,
            each_alone=self.each_alone,
            solver_time=self.solver.seconds,
            detail=self.detail,
            margin=self.margin,
            prover=self.solver.name,
        )
        return self._settle_unbounded(outcome) if status is Status.UNBOUNDED else outcome

    def optimistic(self) -> SingleLevel:
        return SingleLevel(self.task, self.kind, self.solver, self.encoding, self.keeps_integers, self.epsilon)

    def solve(self, single: SingleLevel, handled: int) -> Iterate:
        iterate = single.solve()
        self.offer(iterate)
        self._rounds_logged += 1
        self.task.log(self._progress(iterate, handled))
        return iterate

    def _progress(self, iterate: Iterate, handled: int) -> str:
        problem, check = self.task.reading.problem, iterate.check
        rows = f", {handled} of {len(problem.protected)} rows protected" if problem.protected else ""
        parts = [iterate.ending.name.lower().replace("_", " ")]
        if check is not None and (astray := sum(not follower.ok for follower in check.followers)):
            parts.append(f"{astray} follower(s) can do better")
        if iterate.broken():
            parts.append(f"{len(iterate.broken())} row(s) broken")
        cost = None if self.best is None or self.best.point is None else float(problem.cost @ self.best.point)
        relaxes = self.margin is None and self.is_relaxation(handled) and iterate.ending is not Ending.INFEASIBLE
        least = min(max(self.bound, iterate.bound if relaxes else -math.inf), math.inf if cost is None else cost)
        best, bound = None if cost is None else problem.objective(cost), problem.objective(least)
        best, bound = best and best * self.task.objective_unit, bound * self.task.objective_unit
        return (
            f"{self.task.clock.elapsed():8.1f} s  round {self._rounds_logged}{rows}: {', '.join(parts)}; "
            f"{self.solver.nodes} nodes, incumbent {'-' if best is None else f'{best + 0.0:.8g}'}, "
            f"bound {f'{bound + 0.0:.8g}' if math.isfinite(bound) else '-'}, gap {shown_gap(best, bound)}"
        )

    def is_relaxation(self, handled: int) -> bool:
        """Whether a solve with that many rows protected bounds the true optimum."""
        return self.epsilon is None

    def offer(self, iterate: Iterate) -> None:
        """Keep the point if it is the best solution so far. A robust objective counts at its true worst case."""
        problem, check = self.task.reading.problem, iterate.check
        if iterate.point is None or check is None or not check.bilevel_feasible:
            return
        self.seen_feasible = True
        point = iterate.point.copy()
        for case in check.worst_cases:
            if case.protected == problem.epigraph and math.isfinite(case.margin):
                point[-1] -= case.margin
            elif not case.ok:
                return
        if not self.best_meets(float(problem.cost @ point)):
            self.best = dataclasses.replace(iterate, point=point)

    def best_meets(self, bound: float) -> bool:
        if self.best is None or self.best.point is None:
            return False
        costs, point = self.task.reading.problem.cost, self.best.point
        return bool(costs @ point <= bound + tolerances.GAP * abs(costs @ (point - self.task.scaled.column_origin)))

    def failure(self, iterate: Iterate) -> Status:
        if self.best is not None:
            self.detail = f"Solver '{self.solver.name}' says '{iterate.description}', but its point does not verify."
            return Status.FEASIBLE
        self.detail = f"Solver '{self.solver.name}' says '{iterate.description}', but no point verifies."
        return Status.NUMERICAL_ERROR

    def infeasibility(self, optimistic: SingleLevel) -> Status:
        """Given that no decision is robust: whether any is bilevel feasible."""
        verdicts = {Ending.INFEASIBLE: Status.BILEVEL_INFEASIBLE, Ending.OPTIMAL: Status.NOT_ROBUST, **STOPS}
        status = verdicts.get(optimistic.feasibility())
        if status is None:
            self.detail = f"No decision is robust, but solver '{self.solver.name}' failed on the optimistic problem."
        return status or Status.NUMERICAL_ERROR

    def _status(self) -> Status:
        single = self.optimistic()
        if single.workspace.proven_infeasible:
            self.detail = "The strong-duality inequality proves it."
            return Status.BILEVEL_INFEASIBLE
        hopeless = unprotectable(self.task.scaled.problem, self.task.clock)
        if not hopeless or single.integer:
            status = self.iterate(single)
            if status in (Status.FEASIBLE, Status.LOCAL):
                self._leave_flats(single)
            return status
        status = self.infeasibility(single)
        if status is Status.NOT_ROBUST:
            self.rows, self.each_alone = tuple(sorted({protected.row for protected in hopeless})), True
            self.detail = "Its adversary is unbounded: the dual polyhedron is empty."
        return status

    def _leave_flats(self, single: SingleLevel) -> None:
        """Take away what the leader has gained from a follower's flat cost. The bound keeps that gain."""
        point = None if self.best is None else self.best.point
        flats = [] if point is None else blurred_bases(self.task.reading, point, self.task.scaled.column_units)
        if not flats:
            return
        for normal, limit in flats:
            single.restrict(normal, limit)
            single.restrict(-normal, -limit)
        iterate = single.solve()
        if iterate.ending in STOPS:
            raise KeyboardInterrupt if iterate.ending is Ending.INTERRUPTED else OutOfTime
        if iterate.robust:
            self.best = None
            self.offer(iterate)
        else:
            self.bound, self.detail = -math.inf, "A follower's cost is too flat here to place its response exactly."

    def _settle_unbounded(self, outcome: Outcome) -> Outcome:
        """An external solver gives no ray that could be checked. Region branching does."""
        if self.task.reading.problem.is_linear:
            self.task.log("The reformulation looks unbounded; settling that by region branching.")
            return by_branching(self.task)
        status = Status.NUMERICAL_ERROR if outcome.point is None else Status.FEASIBLE
        return dataclasses.replace(outcome, status=status, detail="The problem appears to be unbounded.")
