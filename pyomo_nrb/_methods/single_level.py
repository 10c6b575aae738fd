"""A private copy of the user's model, reformulated step by step and solved by an external solver."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Objective, SOSConstraint, TransformationFactory, Var, value
from pyomo.core.plugins.transform.logical_to_linear import update_boolean_vars_from_binary
from pyomo.gdp import GDP_Error

from pyomo_nrb._errors import NumericalError, OptionError, UnsupportedModelError
from pyomo_nrb._methods.external import Answer, Ending, ExternalSolver
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.reader import read_copy
from pyomo_nrb._numerics import tolerances
from pyomo_nrb._numerics.check import Check, check_point
from pyomo_nrb._problem.problem import Protected, Vector
from pyomo_nrb._transformations.indicator import Implication, encode
from pyomo_nrb._transformations.robustness import Formulation, add_robustness
from pyomo_nrb._transformations.workspace import Settings, Workspace

ENCODINGS = ("indicator", "bigm", "hull")
_FLOORS = (1e3, 1e6)  # in units of the scaled objective


@dataclass(frozen=True, eq=False)
class Iterate:
    ending: Ending
    bound: float
    """On the problem's `cost @ w`."""
    description: str
    point: Vector | None = None
    booleans: tuple[bool | None, ...] = ()
    check: Check | None = None

    def broken(self) -> list[Protected]:
        """The protected rows that the point breaks, the worst first."""
        cases = [] if self.check is None else [case for case in self.check.worst_cases if not case.ok]
        return [case.protected for case in sorted(cases, key=lambda case: case.margin)]

    @property
    def robust(self) -> bool:
        return self.check is not None and self.check.bilevel_feasible and not self.broken()


def choose(task: Task, bilinear: bool) -> tuple[ExternalSolver, str]:
    """The solver and the encoding, refusing a pairing that cannot work."""
    config, terms = task.config, task.reading.terms
    general = [component for term, component in terms if term.polynomial_degree() != 2]
    sos = [component for component in task.reading.logic if component.ctype is SOSConstraint]
    nonlinear = "the bilinear certificate" if bilinear else f"the nonlinear '{terms[0][1].name}'" if terms else ""
    default = "highs" if config.encoding in ("bigm", "hull") and not nonlinear and not sos else "scip_direct"
    solver = ExternalSolver(
        default if config.solver is None else config.solver, config.solver_options.value(), config.tee
    )
    family = solver.family
    encoding = config.encoding or ("indicator" if family.sos else "bigm")
    if not family.integer:
        problem, remedy = "disjunctions", "solver='scip_direct'"
    elif nonlinear and not family.nonconvex:
        problem, remedy = nonlinear, "solver='scip_direct'"
    elif general and not family.general:
        problem, remedy = f"'{general[0].name}', which is not quadratic", "solver='scip_direct'"
    elif sos and not family.sos:
        problem, remedy = f"the SOS constraint '{sos[0].name}'", "solver='scip_direct'"
    elif encoding == "indicator" and not family.sos:
        problem, remedy = "encoding='indicator'", "encoding='bigm' with it, or solver='scip_direct'"
    else:
        return solver, encoding
    raise OptionError(f"Solver '{solver.name}' cannot take {problem}. Use {remedy}.")


class SingleLevel:
    """Starts as the optimistic problem."""

    def __init__(self, task: Task, kind: type[Formulation], solver: ExternalSolver, encoding: str) -> None:
        self.protected: list[Protected] = []
        self._task, self._kind, self._solver, self._encoding = task, kind, solver, encoding
        self._strict = False
        self._implications: list[Implication] = []
        self._reading = read_copy(task.reading.model)
        self.model, config = self._reading.model, task.config
        settings = Settings(
            derive_bounds=encoding != "indicator" or kind.wants_bounds,
            vertex_limit=config.vertex_limit,
            primal_rows=config.primal_rows,
            strong_duality=config.strong_duality,
        )
        self.workspace = Workspace(self._reading, settings, task.clock, ExitStack())
        self.workspace.root.changed_data.deactivate()
        self.workspace.root.restrictions = Constraint(AnySet)
        self.protect([])
        sizes = np.abs(task.reading.problem.cost)
        self._weight = max(1.0, 1 / sizes.max()) if sizes.any() else 1.0
        self._floors = self._restate_objective()

    def protect(self, rows: Iterable[Protected]) -> None:
        rows = list(rows)
        add_robustness(self.workspace, self._kind, range(len(self._reading.followers)), rows)
        self.protected += rows

    def restrict(self, normal: Vector, limit: float) -> None:
        """Add `normal @ w <= limit`."""
        rows = self.workspace.root.restrictions
        self.workspace.constrain(rows, len(rows), self.workspace.dot(normal) <= float(limit))

    def solve(self) -> Iterate:
        self._encode()
        iterate = self._solve_above_floors()
        if iterate.ending is Ending.OPTIMAL and not self._strict and not self._keeps_its_promises(iterate):
            self._task.log("The solver's point fails the check; solving again with tighter tolerances.")
            self._strict = True
            iterate = self._solve_above_floors()
        if iterate.ending is Ending.INFEASIBLE_OR_UNBOUNDED:
            feasible = self.feasibility()
            iterate = dataclasses.replace(iterate, ending=Ending.UNBOUNDED if feasible is Ending.OPTIMAL else feasible)
        return iterate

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
        if self.workspace.extent.maximum(-problem.cost).value < math.inf:
            root.cost = Objective(expr=cost + root.zero)
            return []
        root.floored = Var()
        root.above_cost = Constraint(expr=root.floored >= cost)
        root.cost = Objective(expr=root.floored)
        return [-depth * abs(scaled.problem.objective_scale) for depth in _FLOORS]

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

    def _keeps_its_promises(self, iterate: Iterate) -> bool:
        if iterate.check is None or not iterate.check.bilevel_feasible:
            return False
        return not any(row in self.protected for row in iterate.broken())

    def _encode(self) -> None:
        if self._encoding == "indicator":
            encode([self.model], self._implications if self._solver.has_indicators else None)
            return
        record = self.workspace.record
        try:
            if record.unbounded:
                raise GDP_Error(f"There is {record.first_unbounded()}.")
            TransformationFactory(f"gdp.{self._encoding}").apply_to(self.model)
        except GDP_Error as error:
            raise UnsupportedModelError(
                f"encoding='{self._encoding}' needs bounds. {' '.join(str(error).split())} Bound the variables, "
                "or use solver='scip_direct' with encoding='indicator', or method='branch'."
            ) from None

    def _call_solver(self) -> Answer:
        return self._solver.solve(self.model, self._task.clock.remaining(), self._strict, self._implications)

    def _solve_once(self) -> Iterate:
        answer = self._call_solver()
        problem, reading = self._reading.problem, self._reading
        bound = -math.inf if answer.bound is None else answer.bound / self._weight
        if not answer.loaded:
            return Iterate(
                answer.ending, bound if answer.ending is not Ending.FAILED else -math.inf, answer.description
            )
        for j, variable in enumerate(reading.variables):
            if variable.value is None:  # the solver never saw it, so any value serves
                variable.set_value(float(np.clip(0, problem.lower[j], problem.upper[j])), skip_validation=True)
        point = reading.point()
        if problem.epigraph is not None:
            point[-1] = value(self.workspace.root.worst_objective)
        if answer.ending is Ending.OPTIMAL and not math.isfinite(bound):
            bound = float(problem.cost @ point)
        if reading.booleans:
            update_boolean_vars_from_binary(self.model)
        booleans = tuple(boolean.value for boolean in reading.booleans)
        try:
            check = check_point(self._task.scaled, point, tolerances.VERIFY)
        except NumericalError:  # below a floor, nothing keeps the solver from values such as 1e20
            return Iterate(answer.ending, bound, answer.description)
        return Iterate(answer.ending, bound, answer.description, point, booleans, check)
