"""The dual and the KKT conditions of a convex program. Followers and adversaries share them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var, exp, quicksum, sqrt
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from scipy import linalg

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._formulations.bounds import Bound
from pyomo_nrb._modeling.convex.form import Form, row_matrix
from pyomo_nrb._modeling.convex.function import Function, is_number, is_zero, simplified, times
from pyomo_nrb._modeling.expressions import quietly, range_of, shorten
from pyomo_nrb._problem.cones import Cone
from pyomo_nrb._transformations.conditions import write_complementarity
from pyomo_nrb._transformations.workspace import Workspace, combine

_DENSE = 10**7  # entries
_CURVED = Bound(math.inf, "the follower is not a plain linear program")


def new_point(block: Any, name: str, form: Form, own: bool) -> list[Any]:
    """Variables for the form's auxiliary variables, and with `own` for copies of the follower's too."""
    values = [*form.variables, *form.definitions][0 if own else len(form.variables) :]
    variables = Var(form.names[len(form.names) - len(values) :])
    block.add_component(name, variables)
    for variable, like in zip(variables.values(), values, strict=True):
        variable.bounds = range_of(like)
    return list(variables.values())


class Conditions:
    """Writes on `block`. `point` has a variable per column; the dual of a conic form needs none."""

    def __init__(self, workspace: Workspace, block: Any, form: Form, point: Sequence[Any] = ()) -> None:
        self.workspace, self.block, self.form, self.point = workspace, block, form, point
        self.weight: Any = 1.0
        """The multiplier of the cost."""
        self.multipliers: list[Any] = []
        """One per line."""
        self.labels = [row.label for row in form.rows]
        self.labels += [f"{row.label}[{i}]" for row in form.cones for i in range(len(row.entries))]
        self._copies = {id(v): z for v, z in zip(form.variables, point, strict=False) if v is not z}
        block.in_cone, block.cone_part = Constraint(AnySet), Var(AnySet, dense=False)

    def at(self, function: Function) -> Any:
        return function.at_copy(self.point, self._copies)

    def gradient(self, function: Function) -> dict[int, Any]:
        slopes = dict(function.linear)
        for weight, a, b in function.products:
            for first, second in ((a, b), (b, a)):
                factor = weight * self.at(second)
                for k, slope in first.linear.items():
                    slopes[k] = slopes.get(k, 0.0) + slope * factor
        if function.atoms:
            expression = self.at(Function(atoms=function.atoms))
            try:
                with quietly():
                    found = differentiate(expression, wrt_list=list(self.point), mode="reverse_symbolic")
            except (DifferentiationException, ValueError, NotImplementedError):
                raise UnsupportedModelError(
                    f"The follower's term {shorten(expression)} cannot be differentiated. Restate it with smooth "
                    "functions, or with an extra variable and constraints."
                ) from None
            slopes |= {k: slopes.get(k, 0.0) + slope for k, slope in enumerate(found) if not is_zero(slope)}
        return {k: simplified(slope) for k, slope in slopes.items()}

    def write_dual(
        self,
        bounds: Sequence[Bound] = (),
        fixed: Mapping[int, float] | None = None,
        normalised: Sequence[int] | None = None,
    ) -> None:
        """Multipliers and stationarity. Those of the `fixed` lines are numbers.

        With `normalised`, these are Fritz John's conditions: the cost gets a multiplier too, and that one, those
        of the listed rows and the cones' add up to 1. They hold even where Slater's condition fails.
        """
        workspace, block, form, fixed = self.workspace, self.block, self.form, fixed or {}
        signed = [i for i, row in enumerate(form.rows) if not row.equality and i not in fixed]
        limits = [Bound(1.0) if i in (normalised or ()) else bounds[i] if bounds else _CURVED for i in signed]
        known = workspace.bounded_variables(block, "multiplier", [self.labels[i] for i in signed], limits)
        block.free_multiplier = Var([row.label for i, row in enumerate(form.rows) if row.equality and i not in fixed])
        known.update(block.free_multiplier.items())
        for i in (
            ()
            if any(form.rows[i].equality for i in fixed if i < len(form.rows)) or workspace.reading.used_duals
            else _implied_equalities(form)
        ):
            known[self.labels[i]].bounds = 0, 0
        self.multipliers = [fixed[i] if i in fixed else known[row.label] for i, row in enumerate(form.rows)]
        shares = [self.multipliers[i] for i in normalised or ()]
        for row in form.cones:
            lines = range(len(self.multipliers), len(self.multipliers) + len(row.entries))
            self.multipliers += self._dual_cone(row.cone, lines, fixed)
            shares.append(combine(row.cone.interior, self.multipliers[lines.start :]))
        if normalised is not None:
            self.weight = block.weight = Var(bounds=(0, 1))
            block.normalised = Constraint(expr=self.weight + quicksum(shares) == 1)
            workspace.keep_positive(block, self.weight)

        terms: list[list[Any]] = [[] for _ in form.names]
        for k, slope in self.gradient(form.whole_cost).items():
            terms[k].append(times(self.weight, slope))
        for multiplier, line in zip(self.multipliers, form.lines, strict=True):
            for k, slope in self.gradient(line).items():
                terms[k].append(times(-slope, multiplier))
        block.stationarity = Constraint(AnySet)
        for name, parts in zip(form.names, terms, strict=True):
            if not (fixed and all(map(is_number, parts))):  # fixed multipliers are feasible, up to rounding
                workspace.constrain(block.stationarity, name, quicksum(parts) == 0)
        workspace.record.sources.update(zip(form.names, form.variables, strict=False))

    def write_primal(self, slack_bounds: Sequence[Bound] = ()) -> dict[str, Any]:
        """Feasibility and complementarity. Returns the slacks by label."""
        workspace, block, form = self.workspace, self.block, self.form
        signed = [i for i, row in enumerate(form.rows) if not row.equality]
        limits = [
            slack_bounds[i] if slack_bounds else Bound(range_of(self.at(form.rows[i].room))[1], _CURVED.obstacle)
            for i in signed
        ]
        slacks = workspace.bounded_variables(block, "slack", [self.labels[i] for i in signed], limits)
        block.feasibility = Constraint(AnySet)
        for row in form.rows:
            workspace.constrain(block.feasibility, row.label, self.at(row.room) == slacks.get(row.label, 0))
        pairs = {self.labels[i]: (slacks[self.labels[i]], self.multipliers[i]) for i in signed}
        write_complementarity(
            workspace, block, {k: pair for k, pair in pairs.items() if 0 not in (pair[0].ub, pair[1].ub)}
        )

        self._write_cones()
        return slacks

    def _write_cones(self) -> None:
        workspace, block, form = self.workspace, self.block, self.form
        block.orthogonal = Constraint(AnySet)
        start = len(form.rows)
        for row in form.cones:
            lines = range(start, start + len(row.entries))
            start, duals = lines.stop, [self.multipliers[i] for i in lines]
            entries = [
                self._entry(self.labels[i], entry, i - lines.start in row.cone.signed)
                for i, entry in zip(lines, row.entries, strict=True)
            ]
            self._keep_in(row.cone, entries)
            gap = quicksum(times(w, s) for w, s in zip(duals, entries, strict=True))
            relaxed = workspace.settings.epsilon is not None
            workspace.constrain(block.orthogonal, row.label, gap <= workspace.root.epsilon if relaxed else gap == 0)
            for i, symmetry in enumerate([] if relaxed else row.cone.symmetries):
                products = (
                    times(symmetry[p, q].item() * duals[p], entries[q]) for p, q in np.argwhere(symmetry).tolist()
                )
                workspace.constrain(block.orthogonal, f"{row.label}[{i}]", quicksum(products) == 0)

    def exp(self, argument: Any) -> Any:
        return exp(argument)

    def norm_at_most(self, parts: Sequence[Any], limit: Any) -> Any:
        squares = quicksum(part**2 for part in parts)
        # The root is the more accurate near the apex, but a local solver needs a gradient there.
        return sqrt(squares) <= limit if self.workspace.settings.epsilon is None else squares <= limit**2

    def variable(self) -> Any:
        return self.block.cone_part[len(self.block.cone_part)]

    def _entry(self, label: str, entry: Function, signed: bool) -> Any:
        expression = self.at(entry)
        if is_number(expression):
            return float(expression)
        variable = self.variable()
        variable.setlb(0 if signed else None)
        self.block.feasibility[label] = variable == expression
        return variable

    def _dual_cone(self, cone: Cone, lines: range, fixed: Mapping[int, float]) -> list[Any]:
        if all(i in fixed for i in lines):
            return [fixed[i] for i in lines]
        image = [self.variable() for _ in lines]
        for i in cone.signed:
            image[i].setlb(0)
        self._keep_in(cone, image)
        duals = [combine(row, image) for row in np.linalg.inv(cone.dual)]
        for i, dual in zip(lines, duals, strict=True):
            if i in fixed:
                self.block.in_cone[len(self.block.in_cone)] = dual == fixed[i]
        return [fixed.get(i, dual) for i, dual in zip(lines, duals, strict=True)]

    def _keep_in(self, cone: Cone, point: Sequence[Any]) -> None:
        for relation in cone.relations(point, self):
            self.workspace.constrain(self.block.in_cone, len(self.block.in_cone), relation)


def _implied_equalities(form: Form) -> list[int]:
    """Rows that other equalities imply, as one does in every network. Their multipliers could drift
    without limit."""
    rows = [i for i, row in enumerate(form.rows) if row.equality and row.room.has_numeric_slopes]
    if len(rows) < 2 or len(rows) * len(form.names) > _DENSE:
        return []
    matrix = row_matrix([form.rows[i] for i in rows], len(form.names)).toarray()
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    triangle, order = linalg.qr((matrix / np.where(sizes > 0, sizes, 1)).T, mode="r", pivoting=True)
    return [rows[i] for i in order[int((np.abs(np.diag(triangle)) > 1e-13).sum()) :]]
