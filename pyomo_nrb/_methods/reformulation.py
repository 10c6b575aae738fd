"""What the methods that solve a reformulation with an external solver have in common."""

from __future__ import annotations

import abc
import dataclasses
import math

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._methods.branch import method as branch
from pyomo_nrb._methods.external import Ending
from pyomo_nrb._methods.outcome import Outcome, Status
from pyomo_nrb._methods.single_level import Iterate, SingleLevel, choose
from pyomo_nrb._methods.task import Task
from pyomo_nrb._numerics.clock import OutOfTime
from pyomo_nrb._numerics.deviation import unprotectable
from pyomo_nrb._transformations.bilinear import Bilinear
from pyomo_nrb._transformations.robustness import Formulation

STOPS = {Ending.TIME_LIMIT: Status.TIME_LIMIT, Ending.INTERRUPTED: Status.INTERRUPTED}


class Run(abc.ABC):
    """One solve. A subclass's `iterate` tightens the optimistic problem until its solution is robust."""

    def __init__(self, task: Task, kind: type[Formulation]) -> None:
        self.task, self.kind = task, kind
        self.solver, self.encoding = choose(task, bilinear=kind is Bilinear)
        self.last: Iterate | None = None
        self.bound = -math.inf
        self.rows: tuple[int, ...] = ()
        self.each_alone = False
        self.detail = ""

    @abc.abstractmethod
    def iterate(self, single: SingleLevel) -> Status: ...

    def outcome(self) -> Outcome:
        self.task.log(f"Solver {self.solver.name}, encoding {self.encoding}")
        try:
            status = self._status()
        except OutOfTime:
            status = Status.TIME_LIMIT
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except NumericalError as error:
            status, self.detail = Status.NUMERICAL_ERROR, str(error)
        best = self.last if self.last is not None and self.last.robust else None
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
        )
        return self._settle_unbounded(outcome) if status is Status.UNBOUNDED else outcome

    def optimistic(self) -> SingleLevel:
        return SingleLevel(self.task, self.kind, self.solver, self.encoding)

    def solve(self, single: SingleLevel, handled: int) -> Iterate:
        iterate = self.last = single.solve()
        problem = self.task.reading.problem
        self.task.log(
            f"{self.task.clock.elapsed():8.1f} s  {handled} of {len(problem.protected)} rows protected: "
            f"{iterate.ending.name.lower()}, value {problem.objective(iterate.bound):.8g}, "
            f"{len(iterate.broken())} rows broken"
        )
        return iterate

    def failure(self, iterate: Iterate) -> Status:
        self.detail = f"Solver '{self.solver.name}' says '{iterate.description}', but no point verifies."
        return Status.NUMERICAL_ERROR

    def infeasibility(self, optimistic: SingleLevel) -> Status:
        """Given that no decision is robust: whether any is bilevel feasible."""
        verdicts = {Ending.INFEASIBLE: Status.BILEVEL_INFEASIBLE, Ending.OPTIMAL: Status.NOT_ROBUST, **STOPS}
        return verdicts.get(optimistic.feasibility(), Status.NUMERICAL_ERROR)

    def _status(self) -> Status:
        single = self.optimistic()
        if single.workspace.proven_infeasible:
            self.detail = "The strong-duality inequality proves it."
            return Status.BILEVEL_INFEASIBLE
        hopeless = unprotectable(self.task.scaled.problem, self.task.clock)
        if not hopeless:
            return self.iterate(single)
        status = self.infeasibility(single)
        if status is Status.NOT_ROBUST:
            self.rows, self.each_alone = tuple(sorted({protected.row for protected in hopeless})), True
            self.detail = "Its adversary is unbounded: the dual polyhedron is empty."
        return status

    def _settle_unbounded(self, outcome: Outcome) -> Outcome:
        """An external solver gives no ray that could be checked. Region branching does."""
        if branch.obstacle(self.task.reading) is None:
            self.task.log("The reformulation looks unbounded; settling that by region branching.")
            return branch.solve(self.task)
        status = Status.NUMERICAL_ERROR if outcome.point is None else Status.FEASIBLE
        return dataclasses.replace(outcome, status=status, detail="The problem appears to be unbounded.")
