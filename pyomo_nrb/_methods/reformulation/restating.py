"""A copy of the user's model with other bounds, counted from other origins and in other units."""

from __future__ import annotations

import dataclasses
import math
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import Constraint, Integers, Reals, quicksum, value
from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.expr.visitor import replace_expressions
from pyomo.gdp import Disjunct
from scipy import sparse

from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation.flat import without_flat_powers
from pyomo_nrb._methods.reformulation.sizing import Units
from pyomo_nrb._modeling.block import override
from pyomo_nrb._modeling.disjuncts import inside
from pyomo_nrb._modeling.expressions import expanded, quietly
from pyomo_nrb._modeling.extraction import read_copy, read_model
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._transformations.sums import combine, row_sums


class Restated:
    """`reading` has the same names and rows as the user's model, and the numbers of `problem` in these units."""

    def __init__(self, original: Reading, problem: Problem, units: Units) -> None:
        self._problem, self._units = problem, units
        copy = self._copy = read_copy(original.model)
        self._count = count = len(copy.variables)
        columns = zip(copy.variables, units.quantities.tolist(), units.origin.tolist(), strict=False)
        self._changes = {id(variable): (unit, start) for variable, unit, start in columns}
        sides = (((bounds - units.origin) / units.quantities).tolist() for bounds in (problem.lower, problem.upper))
        self._limits = [tuple(x if math.isfinite(x) else None for x in pair) for pair in zip(*sides, strict=True)]
        self._curved = {id(component) for _, component in copy.terms}
        self._rows()
        self._followers()
        self._objective()
        for variable, limits, step in zip(copy.variables, self._limits[:count], problem.step, strict=False):
            if not (variable.is_binary() and limits == (0, 1)):
                variable.domain = Integers if step else Reals
            unit, start = self._changes[id(variable)]
            variable.bounds = limits
            variable.set_value(None if variable.value is None else (variable.value - start) / unit, True)
        self.reading = read_model(copy.model)

    def outward(self, outcome: Outcome) -> Outcome:
        """In the user's units."""
        point = None if outcome.point is None else self._point(outcome.point)
        fallbacks = tuple(map(self._point, outcome.fallbacks))
        return dataclasses.replace(outcome, point=point, bound=self._cost(outcome.bound), fallbacks=fallbacks)

    def _cost(self, restated: float) -> float:
        return self._problem.cost_of(self._units.objective * self.reading.problem.objective(restated))

    def _point(self, restated: Vector) -> Vector:
        problem, n = self._problem, self._problem.width
        values = dict(zip(map(id, self.reading.variables), restated.tolist(), strict=False))
        point = np.zeros(n)
        point[: self._count] = [values.get(id(variable), 0.0) for variable in self._copy.variables]
        point = point * self._units.quantities[:n] + self._units.origin[:n]
        values = dict(zip(map(id, self._copy.variables), point.tolist(), strict=False))
        with quietly():  # as they are spelt: multiplied out, far from zero, they would keep no digit
            for k, (term, _) in enumerate(self._copy.terms, self._count):
                with suppress(ValueError, TypeError, ArithmeticError):
                    point[k] = value(replace_expressions(term, values))
        if problem.epigraph is not None:
            point[-1] = self._cost(restated[-1])
        return point

    def _rows(self) -> None:
        copy, problem, units, n = self._copy, self._problem, self._units.quantities, self._problem.width
        matrix = sparse.diags(1 / units[n:]) @ problem.matrix[:, : self._count] @ sparse.diags(units[: self._count])
        bodies = row_sums(sparse.csr_array(matrix), copy.variables)
        for row, (constraint, body) in enumerate(zip(copy.constraints, bodies, strict=True)):
            if constraint is copy.objective:
                continue
            limits = self._limits[n + row]
            if id(constraint) in self._curved:  # as it is spelt, in which a cone is recognised
                unit, constant = float(units[n + row]), float(copy.constants[row])
                body = _divided(self._substituted(constraint.body), unit)
                ends = (float(bounds[n + row]) for bounds in (problem.lower, problem.upper))
                limits = tuple((x + constant) / unit if math.isfinite(x) else None for x in ends)
            if not isinstance(body, (int, float)):
                _set(constraint, body, *limits)
        disjuncts = (component for component in copy.logic if component.ctype is Disjunct)
        for constraint in [c for disjunct in disjuncts for c in inside(disjunct, Constraint)]:
            body = self._substituted(constraint.body)
            if not is_fixed(body):
                unit = max(map(abs, expanded(body).linear_coefs), default=1.0)
                unit = 2.0 ** round(math.log2(unit or 1))
                _set(constraint, _divided(body, unit), *(x and x / unit for x in (constraint.lb, constraint.ub)))

    def _followers(self) -> None:
        copy, units = self._copy, self._units
        for j, follower in enumerate(self._problem.followers):
            unit, objective = float(units.costs[j]), copy.follower_objectives[j]
            if id(objective) in self._curved:
                cost = without_flat_powers(copy, j)
                objective.expr = _divided(self._substituted(objective.expr if cost is None else cost), unit)
            else:
                slopes = int(objective.sense) * follower.cost * units.quantities[follower.columns] / unit
                objective.expr = combine(slopes, [copy.variables[column] for column in follower.columns])
            override(copy.followers[j], delta=None if follower.delta is None else follower.delta / unit)
        rows = {id(constraint): self._problem.width + row for row, constraint in enumerate(copy.constraints)}
        for j, constraint, variable in copy.used_duals:
            if variable.fixed:
                variable.set_value(variable.value * units.quantities[rows[id(constraint)]] / units.costs[j], True)

    def _objective(self) -> None:
        objective = self._copy.objective
        if objective is not None:
            objective.expr = _divided(self._substituted(objective.expr), self._units.objective)

    def _substituted(self, expression: Any) -> Any:
        """Each affine part is summed up anew, so that origins cancel here and not in the solver."""
        if is_fixed(expression):
            return expanded(expression).constant  # `value` would want one for y in 0 * y
        if expression.is_named_expression_type():
            return self._substituted(expression.expr)
        if expression.polynomial_degree() not in (0, 1):
            return expression.create_node_with_local_data(tuple(map(self._substituted, expression.args)))
        form = expanded(expression)
        terms = [
            (a, v, *self._changes.get(id(v), (1, 0))) for a, v in zip(form.linear_coefs, form.linear_vars, strict=True)
        ]
        constant = math.fsum([form.constant, *(a * start for a, _, _, start in terms)])
        return quicksum([a * unit * v for a, v, unit, _ in terms if a]) + constant


def _divided(expression: Any, unit: float) -> Any:
    return expression if unit == 1 else (1 / unit) * expression


def _set(constraint: Any, body: Any, lower: float | None, upper: float | None) -> None:
    upper = math.inf if lower is None and upper is None else upper
    constraint.set_value((body, upper) if lower == upper and lower is not None else (lower, body, upper))
