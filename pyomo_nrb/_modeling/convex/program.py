"""A follower that is not a plain linear program."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import FollowerNotConvexError, UnsupportedModelError
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.definitions import relaxed_definitions
from pyomo_nrb._modeling.convex.form import Form, FormBuilder, Row, feasible_set
from pyomo_nrb._modeling.convex.function import Function, constant, is_number
from pyomo_nrb._modeling.convex.quadratics import as_cone, as_squares, norm_parts, root
from pyomo_nrb._modeling.convex.rules import Rules
from pyomo_nrb._modeling.convex.sizes import implied_ranges, magnitudes, unit_of
from pyomo_nrb._modeling.duals import duals_of
from pyomo_nrb._modeling.expressions import bounds_of, describe, shorten
from pyomo_nrb._modeling.walking import variables_in
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.cones import Cone, SecondOrder
from pyomo_nrb._problem.problem import Follower, Problem


class Program:
    """Minimise `cost` subject to `rows`, variable bounds included.

    A continuous follower's cost and rows are in units that bring their coefficients near 1. A solver's tolerances
    then mean the same for its multipliers, whatever the user's units are.
    """

    def __init__(self, problem: Problem, follower: Follower, block: Any, objective: Any, sources: list[Any]) -> None:
        """`sources` has the user's component for each quantity."""
        self.name, self.objective = follower.name, objective
        self.variables = [sources[column] for column in follower.columns.tolist()]
        self.integer = problem.step[follower.columns] > 0
        self._asserted = bool(declared(block, "assume_convex"))
        self._priced = duals_of(block).variables
        ranges = implied_ranges(problem, follower, sources)
        self.box = Box(lambda variable: ranges.get(id(variable)) or bounds_of(variable))
        self.rules = Rules(self.variables, self.box)
        cost = self.rules.read(objective.expr) * float(objective.sense)
        cost = Function(cost.linear, 0.0, cost.products, cost.atoms).tidied()
        quantities = np.roll(problem.owned(follower), len(follower.rows)).tolist()
        rows = [row for quantity in quantities for row in self._sides(problem, quantity, sources[quantity])]
        if not self.integer.any():
            rows = relaxed_definitions(cost, rows, self.rules, _in_protected_rows(problem, follower, sources))
        # The formulations for linear followers take its slacks as they are in the arrays.
        plain = all(f.is_affine and f.has_numeric_slopes for f in (cost, *(row.room for row in rows)))
        unit = (lambda _: 1.0) if plain or self.integer.any() else (lambda function: unit_of(function, self.box))
        self.unit = unit(cost)
        self.cost, self.delta = cost * (1 / self.unit), None if follower.delta is None else follower.delta / self.unit
        self.rows = [
            dataclasses.replace(row, room=row.room * (1 / size), rate=row.rate * self.unit / size)
            for row in rows
            for size in [unit(row.room)]
        ]
        self.least_size = min(1 / self.unit, max(magnitudes(self.cost, self.box), default=1.0))
        """What a tolerance on the cost is relative to near zero: 1 in the user's units, unless all data is smaller."""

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
            term = self._as_written(component, term)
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
                    'assume_convex=True to the follower. The default method of SolverFactory("nrb") needs no '
                    "convexity, if the follower is small and its variables are bounded."
                )
            else:
                continue
            raise FollowerNotConvexError(
                f"{fault}. Only convex followers can be reformulated: rewrite the term, or bound its variables "
                '(a cone needs their signs). Or solve with SolverFactory("nrb"), whose default method takes a small '
                "nonconvex follower with bounded variables."
            )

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
        leaders = variables_in(function.constant, include_fixed=False)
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

    def _as_written(self, component: Any, term: Any) -> Any:
        """The user's own summand that holds a term at fault. Ours is scaled, and may have the other sign."""

        def own(expression: Any) -> set[int]:
            return {id(variable) for variable in variables_in(expression)} & self.rules.positions.keys()

        wanted, read = own(term), self.rules.read(term)
        texts = {str(atom.expr) for _, atom in read.atoms}
        candidates = []
        for summand in _summands(component.expr):
            if wanted & own(summand) and not (function := self.rules.read(summand)).is_affine:
                same = {str(atom.expr) for _, atom in function.atoms} == texts
                candidates.append(((same, own(summand) == wanted, self.rules.unproven(function) is not None), summand))
        return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else term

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
        slopes = np.array([function.linear.get(k, 0.0) for k in range(len(self.variables))])
        extent = Extent(feasible_set(self.rows, len(slopes)), Clock())
        return extent.maximum(slopes, function.constant, padding=0).value > tolerances.VERIFY

    def _sides(self, problem: Problem, quantity: int, source: Any) -> Iterator[Row]:
        if quantity < problem.width:
            lower, body, upper = problem.lower[quantity], source, problem.upper[quantity]
        else:
            lower, body, upper = source.to_bounded_expression(evaluate_bounds=True)
        function, equality = self.rules.read(body), lower is not None and lower == upper
        for side, limit in ((1, upper), (-1, None if equality else lower)):
            if limit is not None and abs(limit) < tolerances.INFINITE:
                label = problem.names[quantity] if equality else problem.label(quantity, side)
                yield Row(
                    label,
                    ((constant(float(limit)) - function) * float(side)).tidied(),
                    bool(equality),
                    source,
                    float(side),
                )


def _summands(expression: Any) -> Iterator[Any]:
    """Those of both sides, if it is a relation."""
    if not getattr(expression, "is_expression_type", bool)():
        return
    if isinstance(expression, (SumExpression, RelationalExpression)) or expression.is_named_expression_type():
        for argument in expression.args:
            yield from _summands(argument)
    else:
        yield expression


def _in_protected_rows(problem: Problem, follower: Follower, sources: list[Any]) -> Iterator[int]:
    """The positions of the follower's variables."""
    columns = set(problem.matrix[[protected.row for protected in problem.protected]].indices.tolist())
    held = {id(v) for column in columns if sources[column] is not None for v in variables_in(sources[column])}
    yield from (k for k, column in enumerate(follower.columns.tolist()) if id(sources[column]) in held)
