"""A model once it is read: the problem, and the user's component behind each of its parts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.expressions import quietly
from pyomo_nrb._problem.problem import Problem, Vector


@dataclass(frozen=True, eq=False)
class Reading:
    model: Any
    problem: Problem
    variables: list[Any]
    """The first columns."""
    terms: list[tuple[Any, Any]]
    """The next columns: (nonlinear expression, the component it is in). The arrays only know their bounds."""
    constraints: list[Any]
    """One per row. The epigraph row of a robust objective has the objective."""
    constants: Vector
    """Per row, the constant that moved from its body into its bounds."""
    objective: Any
    followers: list[Any]
    follower_objectives: list[Any]
    follower_costs: list[tuple[Vector, float]]
    """Each follower's objective as declared, the leader's terms included: `normal @ w + constant`."""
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
                try:
                    point[j] = value(term)
                except (ValueError, TypeError, ArithmeticError):
                    point[j] = math.nan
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
