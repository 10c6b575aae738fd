"""A model once it is read: the problem, and the user's component behind each of its parts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Objective, value
from pyomo.core.expr.visitor import replace_expressions

from pyomo_nrb._errors import ModelError, UnsupportedModelError
from pyomo_nrb._modeling.convex.function import Function
from pyomo_nrb._modeling.convex.program import Program
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._modeling.expressions import describe, quietly, shorten
from pyomo_nrb._modeling.walking import variables_in
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import Problem, Protected

_NUDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Reading:
    model: Any
    problem: Problem
    variables: list[Any]
    """The first columns."""
    terms: list[tuple[Any, Any]]
    """The next columns: (nonlinear expression, the component it is in). The arrays only know their bounds."""
    products: dict[int, list[tuple[float, int, int]]]
    """For the terms that are plain sums of products: each one's weight and columns."""
    constraints: list[Any]
    """One per row. The epigraph row of a robust objective has the objective."""
    constants: Vector
    """Per row, the constant that moved from its body into its bounds."""
    objective: Any
    followers: list[Any]
    follower_objectives: list[Any]
    follower_costs: list[tuple[Indices, Vector, float]]
    """Each follower's objective as declared, the leader's terms included: `slopes @ w[columns] + constant`."""
    logic: list[Any]
    """The leader's active components that the arrays do not hold, such as disjunctions."""
    booleans: list[Any]
    idle: list[Any]
    """Variables that nothing mentions."""
    generated: list[Any]
    """The output blocks of earlier transformations."""

    @cached_property
    def columns(self) -> list[Any]:
        """The Pyomo expression of each column but the epigraph variable."""
        return self.variables + [term for term, _ in self.terms]

    @cached_property
    def programs(self) -> dict[int, Program]:
        """The followers that are not plain linear programs, by position."""
        return {j: self.program(j) for j, follower in enumerate(self.problem.followers) if not follower.linear}

    def program(self, j: int) -> Program:
        follower = self.problem.followers[j]
        return Program(self.problem, follower, self.followers[j], self.follower_objectives[j], self._sources)

    @cached_property
    def _sources(self) -> list[Any]:
        return [*self.columns, *[None] * (self.problem.epigraph is not None), *self.constraints]

    @cached_property
    def used_duals(self) -> list[tuple[int, Any, Any]]:
        """The multipliers that the leader uses: (follower, constraint, variable)."""
        general = [j for j, follower in enumerate(self.problem.followers) if not follower.linear]
        used = set(map(id, self.variables)) if general else set()
        pairs = ((j, c, v) for j in general for c, v in duals_of(self.followers[j]).variables.items())
        return [pair for pair in pairs if id(pair[2]) in used or pair[2].fixed]

    def is_plain(self, j: int) -> bool:
        """Whether the arrays hold all that follower j's adversaries need, as when only its multipliers are used."""
        problem, follower = self.problem, self.problem.followers[j]
        guarded = (Protected(p.row, p.side, (j,)) for p in problem.protected if j in p.followers)
        return follower.linear or (problem.has_fixed_cost(follower) and all(map(problem.is_linear_in, guarded)))

    def body(self, protected: Protected) -> Any:
        """The expression that a protected row keeps down."""
        component = self.constraints[protected.row]
        return protected.side * (component.expr if component.ctype is Objective else component.body)

    def direction(self, protected: Protected, j: int) -> Function:
        """What one of `programs` adds to a protected row: the paper's H, which may depend on the leader."""
        if (protected, j) not in self._directions:
            self._directions[protected, j] = self._read_direction(protected, j)
        return self._directions[protected, j]

    @cached_property
    def _directions(self) -> dict[tuple[Protected, int], Function]:
        return {}

    def _read_direction(self, protected: Protected, j: int) -> Function:
        program, component = self.programs[j], self.constraints[protected.row]
        function = program.rules.read(self.body(protected)).tidied()
        others = {id(self.variables[c]) for k in protected.followers for c in self.problem.followers[k].columns}
        mixed = [
            slope * program.variables[k]
            for k, slope in function.linear.items()
            if any(id(variable) in others for variable in variables_in(slope))
        ]
        if mixed or not function.is_affine:
            term = mixed[0] if mixed else function.curved_part.at(program.variables)
            remedy = "drop robust_objective" if component.ctype is Objective else "leave it out of upper="
            raise UnsupportedModelError(
                f"{describe(component)} is protected, but nonlinear in the follower's variables (in {shorten(term)}), "
                f"so its worst case is not a convex problem. Make it linear in them, or {remedy} so that it counts "
                'the optimal response only. Or solve with SolverFactory("nrb"), whose default method takes it if the '
                "variables are bounded; verify() checks a given decision."
            )
        return Function(function.linear)

    def source(self, quantity: int) -> Any:
        width = self.problem.width
        return self.columns[quantity] if quantity < width else self.constraints[quantity - width]

    def point(self) -> Vector:
        """The model's current values. The epigraph variable, which the model lacks, is 0."""
        point = np.zeros(self.problem.width)
        unused = self._unused()
        for j, variable in enumerate(self.variables):
            current = variable.value
            if current is None and j in unused:
                current = min(max(0.0, self.problem.lower[j]), self.problem.upper[j])
            if current is None or not math.isfinite(current):
                raise ModelError(
                    f"Variable '{variable.name}' has no finite value. Solve the model, or assign one, first."
                )
            point[j] = current
        with quietly():
            for j, (term, component) in enumerate(self.terms, len(self.variables)):
                point[j] = evaluate(term)
                if not math.isfinite(point[j]):
                    raise ModelError(f"'{component.name}' is undefined at the model's values. Change them.")
        return point

    def _unused(self) -> set[int]:
        """Columns that only logic mentions: a solver leaves those of an unselected disjunct without a value."""
        if not self.logic or self.terms:
            return set()
        used = {*self.problem.matrix.indices, *np.flatnonzero(self.problem.cost)}
        used.update(column for follower in self.problem.followers for column in follower.columns)
        return set(range(len(self.variables))) - used


def evaluate(expression: Any) -> float:
    """NaN if it is undefined. On a bound it takes the limit from inside, so that 0 log 0 is 0."""
    for attempt in range(2):
        try:
            return float(value(_inside(expression) if attempt else expression))
        except (ValueError, TypeError, ArithmeticError):
            pass
    return math.nan


def _inside(expression: Any) -> Any:
    values = {}
    for variable in variables_in(expression):
        lower, upper = variable.bounds
        x = variable.value
        x = x if lower is None else max(x, lower + _NUDGE * max(1, abs(lower)))
        values[id(variable)] = x if upper is None else min(x, upper - _NUDGE * max(1, abs(upper)))
    return replace_expressions(expression, values)
