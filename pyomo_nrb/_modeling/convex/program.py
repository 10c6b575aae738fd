"""A follower that is not a plain linear program."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from pyomo_nrb._errors import FollowerNotConvexError, UnsupportedModelError
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.form import Form, FormBuilder, Row
from pyomo_nrb._modeling.convex.function import Function, constant, is_number
from pyomo_nrb._modeling.convex.quadratics import as_cone, as_squares, norm_parts, root
from pyomo_nrb._modeling.convex.rules import Rules
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._modeling.expressions import bounds_of, describe, shorten
from pyomo_nrb._numerics import tolerances
from pyomo_nrb._numerics.bounds import Extent
from pyomo_nrb._numerics.clock import Clock
from pyomo_nrb._problem.cones import Cone, SecondOrder
from pyomo_nrb._problem.problem import Follower, Problem, linear_system


class Program:
    """Minimise `cost` subject to `rows`, variable bounds included."""

    def __init__(self, problem: Problem, follower: Follower, block: Any, objective: Any, sources: list[Any]) -> None:
        """`sources` has the user's component for each quantity."""
        self.name, self.objective = follower.name, objective
        self.variables = [sources[column] for column in follower.columns.tolist()]
        self.integer = problem.step[follower.columns] > 0
        self._asserted = bool(declared(block, "assume_convex"))
        self._priced = duals_of(block).variables
        ranges = _ranges(problem, follower, sources)
        self.box = Box(lambda variable: ranges.get(id(variable)) or bounds_of(variable))
        self.rules = Rules(self.variables, self.box)
        cost = self.rules.read(objective.expr) * float(objective.sense)
        self.cost = Function(cost.linear, 0.0, cost.products, cost.atoms).tidied()
        quantities = np.roll(problem.owned(follower), len(follower.rows)).tolist()
        self.rows = [row for quantity in quantities for row in self._sides(problem, quantity, sources[quantity])]

    @cached_property
    def conic(self) -> Form | None:
        """None unless convexity is proven."""
        return self._form(keep_smooth=False) if self._doubts == [] else None

    @cached_property
    def smooth(self) -> Form:
        """The form that KKT conditions are written for."""
        self.require_convex()
        return self._form(keep_smooth=True)

    def require_convex(self) -> None:
        if self.integer.any():
            raise UnsupportedModelError(
                f"Variable '{self.variables[int(self.integer.argmax())].name}' of follower '{self.name}' is integer, "
                'so the follower has no KKT conditions or dual. Solve with SolverFactory("nrb"), whose '
                'method="responses" keeps integrality; or give the variable a continuous domain (for a file: '
                "relax_integrality=True, or --relax-integrality)."
            )
        for component, function, term in self._doubts:
            subject = f"{describe(component)} of follower '{self.name}'"
            if function is None:
                fault = f"{subject} is an equality with the nonlinear term {shorten(term)}"
            elif self._is_indefinite(function) or self.box.shows_nonconvex(
                function.at(self.variables), self.rules.positions
            ):
                fault = f"{subject} is not convex within the variables' bounds, because of the term {shorten(term)}"
            elif not self._asserted:
                raise FollowerNotConvexError(
                    f"{subject} has the term {shorten(term)}, whose convexity cannot be proven. Bound the variables "
                    "in it so that their signs are known; or, if it is convex and differentiable, pass "
                    "assume_convex=True to the follower."
                )
            else:
                continue
            raise FollowerNotConvexError(
                f"{fault}. Only convex followers can be reformulated: rewrite the term, or bound its variables "
                "(a cone needs their signs). verify() still checks a given decision."
            )

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear program at each decision of the leader."""
        return self.smooth.is_quadratic and not self.smooth.squares

    @property
    def is_assumed(self) -> bool:
        """Whether its convexity rests on the user's word."""
        return self._asserted and bool(self._doubts) and not self.integer.any()

    @cached_property
    def _cones(self) -> dict[str, tuple[Cone, list[Function]]]:
        """The rows that spell a cone, by label."""
        found = {row.label: self._as_cone(row) for row in self.rows if not row.equality and row.room.products}
        return {label: cone for label, cone in found.items() if cone is not None}

    def _as_cone(self, row: Row) -> Any:
        function = row.room * -1.0
        if self.rules.unproven(function) is not None:
            return as_cone(function, self.variables, self.box)
        # A ball whose radius the leader sets has multipliers at radius zero only as a cone.
        if is_number(function.constant) or function.constant.polynomial_degree() != 2 or row.source in self._priced:
            return None
        leaders = list(identify_variables(function.constant, include_fixed=False))
        offset = Rules(leaders, self.box).read(function.constant)
        if len(offset.products) != 1 or offset.linear or offset.atoms:
            return None
        weight, radius, other = offset.products[0]
        parts = norm_parts(dataclasses.replace(function, constant=offset.constant), self.box)
        sign = self.box.sign(radius.at(leaders))
        if not (parts and sign and radius is other and weight < 0):
            return None
        return SecondOrder(1 + len(parts)), [constant(sign * root(-weight) * radius.at(leaders)), *parts]

    @cached_property
    def _doubts(self) -> list[tuple[Any, Function | None, Any]]:
        """(component, the function that should be convex, the term at fault)."""
        found: list[tuple[Any, Function | None, Any]] = [(self.objective, self.cost, self.rules.unproven(self.cost))]
        for row in self.rows:
            if row.equality and not as_squares(row.room).is_affine:
                found.append((row.source, None, (row.room.curved_part * -1.0).at(self.variables)))
            elif row.label not in self._cones:
                found.append((row.source, row.room * -1.0, self.rules.unproven(row.room * -1.0)))
        return [doubt for doubt in found if doubt[2] is not None]

    def _is_indefinite(self, function: Function) -> bool:
        weights = [weight for weight, _, _ in as_squares(function).products]
        return not function.atoms and all(map(is_number, weights)) and min(weights) < 0

    def _form(self, keep_smooth: bool) -> Form:
        builder = FormBuilder(self.variables, self.box, keep_smooth)
        builder.minimise(self.objective.name, self.cost, self._can_be_positive)
        for row in self.rows:
            if row.label in self._cones:
                builder.add_cone(row.label, *self._cones[row.label], row)
            else:
                builder.add(row)
        return builder.form

    def _can_be_positive(self, function: Function) -> bool:
        """Whether an affine function is positive somewhere in the feasible set, whatever the leader does."""
        functions = [function, *(row.room for row in self.rows)]
        if not all(f.is_affine and f.has_numeric_slopes and is_number(f.constant) for f in functions):
            return False
        slopes = np.array([[f.linear.get(k, 0.0) for k in range(len(self.variables))] for f in functions])
        free, least = np.full(len(self.variables), math.inf), [-row.room.constant for row in self.rows]
        most = np.where([row.equality for row in self.rows], least, math.inf)
        system = linear_system(sparse.csr_array(slopes[1:]), np.append(-free, least), np.append(free, most))
        return Extent(system, Clock()).maximum(slopes[0], function.constant, padding=0).value > tolerances.VERIFY

    def _sides(self, problem: Problem, quantity: int, source: Any) -> Iterator[Row]:
        if quantity < problem.width:
            lower, body, upper = problem.lower[quantity], source, problem.upper[quantity]
        else:
            lower, body, upper = source.to_bounded_expression(evaluate_bounds=True)
        function, equality = self.rules.read(body), lower is not None and lower == upper
        for side, limit in ((1, upper), (-1, None if equality else lower)):
            if limit is not None and math.isfinite(limit):
                label = problem.names[quantity] if equality else problem.label(quantity, side)
                yield Row(
                    label, ((constant(float(limit)) - function) * float(side)).tidied(), bool(equality), source, side
                )


def _ranges(problem: Problem, follower: Follower, sources: list[Any]) -> dict[int, tuple[float, float]]:
    """Bounds, tightened by the leader's rows of one variable, and then by the follower's rows with one of its own.
    A leader's row does not restrict the follower's choice."""
    matrix, n = problem.matrix, problem.width
    lower, upper, own = problem.lower[:n].copy(), problem.upper[:n].copy(), np.isin(np.arange(n), follower.columns)
    singles = [
        row for row in np.flatnonzero(np.diff(matrix.indptr) == 1) if not own[matrix.indices[matrix.indptr[row]]]
    ]
    changed = set()
    for row in (*singles, *follower.rows):
        span = slice(*matrix.indptr[row : row + 2])
        columns, slopes = (part[span][matrix.data[span] != 0] for part in (matrix.indices, matrix.data))
        chosen = own[columns] | (len(columns) == 1)
        if chosen.sum() == 1:
            column, rest = int(columns[chosen][0]), columns[~chosen]
            least, most = np.sort(slopes[~chosen] * np.array([lower[rest], upper[rest]]), axis=0).sum(axis=1)
            low, high = np.sort(
                np.array([problem.lower[n + row] - most, problem.upper[n + row] - least]) / slopes[chosen]
            )
            if max(lower[column], low) <= min(upper[column], high):
                lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
                changed.add(column)
    return {id(sources[column]): (float(lower[column]), float(upper[column])) for column in changed}
