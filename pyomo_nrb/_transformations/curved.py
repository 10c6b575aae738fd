"""What the conditions need beyond arrays: cones, and the gradients of expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var, exp, quicksum, sqrt
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._modeling.convex.form import ConeRow
from pyomo_nrb._modeling.convex.function import Function, is_number, is_zero, simplified, times
from pyomo_nrb._modeling.expressions import quietly, shorten
from pyomo_nrb._problem.cones import Cone
from pyomo_nrb._transformations.sums import combine
from pyomo_nrb._transformations.workspace import Workspace


def gradient(function: Function, at: Callable[[Function], Any], point: Sequence[Any]) -> dict[int, Any]:
    """`at` gives a function's expression in the variables of `point`."""
    if function.is_affine:
        return function.linear
    terms = {k: [slope] for k, slope in function.linear.items()}
    for weight, a, b in function.products:
        for first, second in ((a, b), (b, a)):
            factor = weight * at(second)
            for k, slope in first.linear.items():
                terms.setdefault(k, []).append(slope * factor)
    if function.atoms:
        expression = at(Function(atoms=function.atoms))
        try:
            with quietly():
                found = differentiate(expression, wrt_list=list(point), mode="reverse_symbolic")
        except (DifferentiationException, ValueError, NotImplementedError):
            raise UnsupportedModelError(
                f"The follower's term {shorten(expression)} cannot be differentiated. Restate it with smooth "
                "functions, or with an extra variable and constraints."
            ) from None
        terms |= {k: [*terms.get(k, ()), slope] for k, slope in enumerate(found) if not is_zero(slope)}
    return {k: simplified(quicksum(parts)) for k, parts in terms.items()}


class ConeWriter:
    """`exp`, `norm_at_most` and `variable` are what `Cone.relations` writes with."""

    def __init__(self, workspace: Workspace, block: Any, cones: list[ConeRow]) -> None:
        self._workspace, self._block, self._cones = workspace, block, cones
        if cones:
            block.in_cone, block.orthogonal = Constraint(AnySet), Constraint(AnySet)
            block.cone_part = Var(AnySet, dense=False)

    def multipliers(self, cone: Cone, fixed: list[float | None]) -> list[Any]:
        """A point of the dual cone, with the entries that are `fixed`."""
        if None not in fixed:
            return fixed
        image = [self.variable() for _ in fixed]
        for i in cone.signed:
            image[i].setlb(0)
        self._keep_in(cone, image)
        duals = [combine(row, image) for row in np.linalg.inv(cone.dual)]
        for number, dual in zip(fixed, duals, strict=True):
            if number is not None:
                self._block.in_cone[len(self._block.in_cone)] = dual == number
        return [dual if number is None else number for number, dual in zip(fixed, duals, strict=True)]

    def write_primal(self, labels: list[str], expressions: list[Any], multipliers: list[Any]) -> None:
        """Keep the entries in their cones, orthogonal to the multipliers. Each list runs through all the cones."""
        workspace, block, start = self._workspace, self._block, 0
        for row in self._cones:
            lines = range(start, start + len(row.entries))
            duals = multipliers[start : lines.stop]
            entries = [self._entry(labels[i], expressions[i], i - start in row.cone.signed) for i in lines]
            self._keep_in(row.cone, entries)
            gap = quicksum(times(w, s) for w, s in zip(duals, entries, strict=True))
            relaxed, start = workspace.settings.epsilon is not None, lines.stop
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
        return sqrt(squares) <= limit if self._workspace.settings.epsilon is None else squares <= limit**2

    def variable(self) -> Any:
        return self._block.cone_part[len(self._block.cone_part)]

    def _entry(self, label: str, expression: Any, signed: bool) -> Any:
        if is_number(expression):
            return float(expression)
        variable = self.variable()
        variable.setlb(0 if signed else None)
        self._block.feasibility[label] = variable == expression
        return variable

    def _keep_in(self, cone: Cone, point: Sequence[Any]) -> None:
        for relation in cone.relations(point, self):
            self._workspace.constrain(self._block.in_cone, len(self._block.in_cone), relation)
