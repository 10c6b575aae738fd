"""A private copy of the user's model, reformulated step by step and solved by an external solver."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Objective, TransformationFactory, Var, value
from pyomo.core.plugins.transform.logical_to_linear import update_boolean_vars_from_binary
from pyomo.gdp import GDP_Error

from pyomo_nrb._backends.external import Answer, Ending, ExternalSolver
from pyomo_nrb._checking.point import Inspection
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.stopping import GRACE, checkpoint, stoppable
from pyomo_nrb._errors import ModelError, NumericalError, UnsupportedModelError
from pyomo_nrb._methods.reformulation.polish import has_fractions, polish
from pyomo_nrb._methods.reformulation.precision import Precision
from pyomo_nrb._methods.reformulation.products import Products
from pyomo_nrb._methods.reformulation.solver_choice import nonlinear_parts, require_capable
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.cloning import ONE_THREAD
from pyomo_nrb._modeling.extraction import read_copy
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._transformations.adversary import Formulation
from pyomo_nrb._transformations.indicator import Implication, encode
from pyomo_nrb._transformations.kkt import add_optimality, open_follower
from pyomo_nrb._transformations.linearising import linearise_terms
from pyomo_nrb._transformations.robustness import add_robustness, replace_objective
from pyomo_nrb._transformations.settings import Settings
from pyomo_nrb._transformations.workspace import Workspace
from pyomo_nrb._verification.findings import Check, WorstCase

_NO_PRESOLVE = {"presolving/maxrounds": 0}
_SHORT_SEARCH = 200  # nodes
_FLOORS = (1e3, 1e6)  # in units of the scaled objective
_PRODUCT_FLOORS = (1e9, 1e12)  # scaling does not see inside a product, such as a revenue


@dataclass(frozen=True, eq=False)
class Iterate:
    ending: Ending
    bound: float
    """On the problem's `cost @ w`."""
    description: str
    point: Vector | None = None
    booleans: tuple[bool | None, ...] = ()
    inspection: Inspection | None = None

    @property
    def check(self) -> Check | None:
        return None if self.inspection is None else self.inspection.check

    def broken_cases(self) -> list[WorstCase]:
        """Those of the protected rows that the point breaks, the worst first."""
        cases = [] if self.check is None else [case for case in self.check.worst_cases if not case.ok]
        return sorted(cases, key=lambda case: case.margin)

    def broken(self) -> list[Protected]:
        return [case.protected for case in self.broken_cases()]

    @property
    def robust(self) -> bool:
        return self.check is not None and self.check.bilevel_feasible and not self.broken()


class SingleLevel:
    """Starts as the optimistic problem; or, with `keep_integers`, as a relaxation of it for integer followers."""

    def __init__(
        self,
        task: Task,
        kind: type[Formulation],
        solver: ExternalSolver,
        encoding: str,
        keep_integers: bool,
        epsilon: float | None,
    ) -> None:
        self.protected: list[Protected] = []
        self._task, self._kind, self._solver, self._encoding = task, kind, solver, encoding
        self._implications: list[Implication] = []
        self._reading = reading = read_copy(task.reading.model)
        _drop_infinities(reading)
        self.precision = Precision()
        self.model, config = reading.model, task.config
        self.integer = [j for j, program in reading.programs.items() if keep_integers and program.integer.any()]
        settings = Settings(
            derive_bounds=epsilon is None and (encoding != "indicator" or kind.wants_bounds),
            vertex_limit=config.vertex_limit,
            primal_rows=config.primal_rows,
            strong_duality=config.strong_duality,
            linear_certificate=config.method != "bilinear",
            margin=config.margin,
            epsilon=epsilon,
            relaxed=bool(reading.programs) and epsilon is None,
        )
        workspace = self.workspace = Workspace(reading, settings, task.clock, ExitStack(), watched=False)
        workspace.root.changed_data.deactivate()
        workspace.root.restrictions = Constraint(AnySet)
        for j in range(len(reading.followers)):
            (open_follower if j in self.integer else add_optimality)(workspace, j)
        self.products = Products(workspace)
        if self.integer:
            self._open_integers()
        self.protect([])
        sizes = np.abs(task.reading.problem.cost)
        self._weight = max(1.0, 1 / sizes.max()) if sizes.any() else 1.0
        self.unit = 1 / self._weight
        """The least size that a difference in cost is relative to."""
        self._seconds = math.inf
        self._floors = self._restate_objective()

    def protect(self, rows: Iterable[Protected]) -> None:
        rows = list(rows)
        continuous = [j for j in range(len(self._reading.followers)) if j not in self.integer]
        add_robustness(self.workspace, self._kind, continuous, rows)
        self.protected += rows

    def restrict(self, normal: Vector, limit: float) -> None:
        """Add `normal @ w <= limit`."""
        rows = self.workspace.root.restrictions
        self.workspace.constrain(rows, len(rows), self.workspace.dot(normal) <= float(limit))

    def solve(self, seconds: float = math.inf) -> Iterate:
        self._encode()
        self._seconds, general = seconds, bool(self._reading.programs) and self.workspace.settings.epsilon is None
        if general:
            self.precision.prepare(nonconvex=not self.is_linear())
        iterate = self._solve_above_floors()
        if (
            not general
            and iterate.ending is Ending.OPTIMAL
            and not self._keeps_its_promises(iterate)
            and self.tighten()
        ):
            iterate = self._solve_above_floors()
        if iterate.ending is Ending.INFEASIBLE and self._presolve_is_refuted():
            iterate = self._solve_above_floors()
        if iterate.ending is Ending.INFEASIBLE_OR_UNBOUNDED:
            feasible = self.feasibility()
            iterate = dataclasses.replace(iterate, ending=Ending.UNBOUNDED if feasible is Ending.OPTIMAL else feasible)
        if self.precision.is_suspect and iterate.ending is Ending.INFEASIBLE:
            iterate = dataclasses.replace(iterate, ending=Ending.FAILED)
        return dataclasses.replace(iterate, bound=self.precision.believed(iterate.bound, self.unit))

    def tighten(self) -> bool:
        """Give the next solve tighter tolerances, if there are any."""
        tighter = self.workspace.settings.epsilon is None and self.precision.tighten()
        if tighter:
            self._task.log("Solving again with tighter tolerances.")
        return tighter

    def leans_on_margin(self, margin: float | None = None) -> bool:
        """Whether the last solution has a multiplier below the margin."""
        guarded = (multiplier.value for multiplier in self.workspace.guarded)
        return any(x is not None and x < (margin or self.workspace.settings.margin) for x in guarded)

    def keep_margin(self, factor: float = 1.0) -> float:
        """From here on the problem is a restriction, and its optimum bounds nothing."""
        margin = factor * self.workspace.settings.margin
        self.workspace.root.margin.bounds = margin, margin
        return margin

    def is_linear(self) -> bool:
        return next(nonlinear_parts(self.model), None) is None

    def inspect(self, iterate: Iterate) -> Iterate:
        """The iterate at the model's current values."""
        reading, clock = self._reading, self._clock_for_checks()
        try:
            point = reading.point()
            if reading.problem.epigraph is not None:
                point[-1] = value(self.workspace.root.worst_objective)
            inspection = stoppable(
                lambda: Inspection(reading, point, self._task.config.tolerance, clock),
                clock,
                patient=True,
            )
        except UnsupportedModelError:
            raise
        except (NumericalError, ModelError):  # below a floor, nothing keeps the solver from values such as 1e20
            return dataclasses.replace(iterate, point=None, inspection=None)
        return dataclasses.replace(iterate, point=point, inspection=inspection)

    def feasibility(self) -> Ending:
        """Solve with a zero objective: OPTIMAL if there is a solution."""
        self._encode()
        objective = self.workspace.root.cost
        cost, objective.expr = objective.arg(0), self.workspace.root.zero
        try:
            ending = self._call_solver().ending
        finally:
            objective.expr = cost
        return Ending.INFEASIBLE if ending is Ending.INFEASIBLE_OR_UNBOUNDED else ending

    def _open_integers(self) -> None:
        reading = self._reading
        for j, constraint, _ in reading.used_duals:
            if j in self.integer:
                raise UnsupportedModelError(
                    f"The leader uses the multiplier of '{constraint.name}', but an integer follower has none. Do "
                    "without it, or make the follower continuous."
                )
        for protected in reading.problem.protected:
            for j in set(protected.followers).intersection(self.integer):
                reading.direction(protected, j)  # refuses a nonlinear row
        linearise_terms(self.workspace, self.products.linearised)
        if reading.problem.epigraph is not None:
            replace_objective(self.workspace, reading.problem.epigraph)

    def _restate_objective(self) -> list[float]:
        """Minimise `self._weight * cost`, or the larger of that and a floor. Returns the floors to try.

        The weight lifts small costs above the solver's optimality tolerance. A floor is for an unbounded
        relaxation, where SCIP can drop a node and call a wrong point optimal: an optimum above the floor is
        the true one, and all its LPs are bounded.
        """
        problem, root, scaled = self._reading.problem, self.workspace.root, self._task.scaled
        for objective in self.model.component_data_objects(Objective, active=True):
            objective.deactivate()
        cost = self.workspace.dot(self._weight * problem.cost)
        local = self.workspace.settings.epsilon is not None
        if local or self.workspace.extent.maximum(-problem.cost).value < math.inf:
            root.cost = Objective(expr=cost + root.zero)
            return []
        root.floored = Var()
        root.above_cost = Constraint(expr=root.floored >= cost)
        root.cost = Objective(expr=root.floored)
        depths = _FLOORS + _PRODUCT_FLOORS * bool(self._reading.programs and self._reading.terms)
        return [-depth * abs(scaled.problem.objective_scale) for depth in depths]

    def _solve_above_floors(self) -> Iterate:
        """The ending is UNBOUNDED if the deepest floor is reached, which suggests it but proves nothing."""
        if not self._floors:
            return self._solve_once()
        start = float(self._reading.problem.cost @ self._task.scaled.column_origin)
        for floor in self._floors:
            self.workspace.root.floored.setlb(self._weight * (start + floor))
            iterate = self._solve_once()
            if iterate.bound - start > floor * (1 - 1e-3):
                return iterate
            iterate = dataclasses.replace(iterate, bound=-math.inf)
            if iterate.ending is not Ending.OPTIMAL:
                return iterate
        return dataclasses.replace(iterate, ending=Ending.UNBOUNDED, description="unbounded")

    def _presolve_is_refuted(self) -> bool:
        """SCIP's presolve can take a nonlinear model for infeasible. If a short search without it finds a point,
        it stays off."""
        solver = self._solver
        if solver.key != "scip" or _NO_PRESOLVE.keys() <= solver.tuning.keys() or self.is_linear():
            return False
        usual = solver.tuning
        solver.tuning = usual | _NO_PRESOLVE | {"limits/nodes": _SHORT_SEARCH, "limits/solutions": 1}
        try:
            answer = self._call_solver()
        finally:
            solver.tuning = usual
        if answer.ending is Ending.INTERRUPTED:
            raise KeyboardInterrupt
        solver.tuning = usual | _NO_PRESOLVE if answer.loaded else usual
        return answer.loaded

    def _keeps_its_promises(self, iterate: Iterate) -> bool:
        if iterate.check is None or not iterate.check.bilevel_feasible:
            return False
        return not any(row in self.protected for row in iterate.broken())

    def _encode(self) -> None:
        if self._reading.programs or self.workspace.settings.epsilon:
            require_capable(self._solver, self.model)
        if self.workspace.settings.epsilon:
            return
        if self._encoding == "indicator":
            encode([self.model], self._implications if self._solver.has_indicators else None)
            return
        record = self.workspace.record
        try:
            if record.unbounded:
                raise GDP_Error(f"There is {record.first_unbounded()}.")
            with ONE_THREAD:
                _stoppable_gdp(self._encoding).apply_to(self.model)
        except GDP_Error as error:
            other = "" if self._reading.programs else ", or method='branch'"
            cause = f"encoding='{self._encoding}' needs bounds."
            remedy = f"use solver='scip_direct' with encoding='indicator'{other}"
            if self._task.config.encoding is None:
                cause = f"Solver '{self._solver.name}' needs bounds, to write either-or conditions with big-M."
                remedy = "use solver='scip_direct', which needs none"
                remedy += "" if self._reading.programs else ", or leave out solver= and method="
            raise UnsupportedModelError(
                f"{cause} {' '.join(str(error).split())} Bound any variable named here, or {remedy}."
            ) from None

    def _call_solver(self) -> Answer:
        clock, before = self._task.clock, self._solver.seconds
        seconds = min(self._seconds, clock.remaining(), clock.work_left())
        answer = self._solver.solve(self.model, seconds, self.precision.tolerance, self._implications)
        clock.work += (
            self._solver.seconds - before if clock.work_left() < math.inf else 0
        )  # all that we know of its work
        return answer

    def _solve_once(self) -> Iterate:
        answer = self._call_solver()
        bound = -math.inf if answer.bound is None else answer.bound / self._weight
        if not answer.loaded:
            return Iterate(
                answer.ending, bound if answer.ending is not Ending.FAILED else -math.inf, answer.description
            )
        iterate = Iterate(answer.ending, bound, answer.description)
        if answer.ending is Ending.OPTIMAL and not math.isfinite(bound):
            iterate = dataclasses.replace(iterate, bound=value(self.workspace.root.cost) / self._weight)
        inexact = self._solver.family.rounds or has_fractions(self.model)
        if inexact:
            self._polish()
        iterate = self._at_values(iterate)
        if inexact or self._reading.programs or self._keeps_its_promises(iterate) or not self._polish():
            return iterate
        return self._at_values(iterate)

    def _polish(self) -> bool:
        clock = self._clock_for_checks()
        return stoppable(
            lambda: self.is_linear() and polish(self.model, self._implications, clock), clock, patient=True
        )

    def _clock_for_checks(self) -> Clock:
        """A solver that stops at the time limit may bring its best point."""
        return Clock(self._task.clock.left() + 2 * GRACE)

    def _at_values(self, iterate: Iterate) -> Iterate:
        problem, reading = self._reading.problem, self._reading
        for j, variable in enumerate(reading.variables):
            x = 0.0 if variable.value is None else variable.value  # the solver never saw it, so any value serves
            if variable.value is None or reading.programs:  # for a root or a logarithm, a bound is not approximate
                x = np.clip(round(x) if problem.step[j] else x, problem.lower[j], problem.upper[j])
                variable.set_value(float(x), skip_validation=True)
        if reading.booleans:
            update_boolean_vars_from_binary(self.model)
        booleans = tuple(boolean.value for boolean in reading.booleans)
        return self.inspect(dataclasses.replace(iterate, booleans=booleans))


def _drop_infinities(reading: Reading) -> None:
    """Not every solver takes 1e20 for no bound, nor every interface a row without one."""
    problem = reading.problem
    for variable, lower, upper in zip(reading.variables, problem.lower, problem.upper, strict=False):
        if lower == -math.inf:
            variable.setlb(None)
        if upper == math.inf:
            variable.setub(None)
    for row in reading.constraints:
        if row is not reading.objective:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            ends = [None if x is None or abs(x) >= tolerances.INFINITE else x for x in (lower, upper)]
            if ends == [None, None]:
                row.deactivate()
            elif ends != [lower, upper]:
                row.set_value((ends[0], body, ends[1]))


def _stoppable_gdp(encoding: str) -> Any:
    transformation = TransformationFactory(f"gdp.{encoding}")
    usual = transformation._transform_disjunct

    def transform(*arguments: Any, **keywords: Any) -> Any:
        checkpoint()
        return usual(*arguments, **keywords)

    transformation._transform_disjunct = transform
    return transformation
