"""Robustness against a convex follower: by the adversary's conic dual, or by its KKT conditions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, quicksum
from scipy import linalg

from pyomo_nrb._modeling.convex.form import ConeRow, Form, Row
from pyomo_nrb._modeling.convex.function import Function, constant, is_number, times
from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.cones import Rotated
from pyomo_nrb._transformations.conditions import NEAR_OPTIMAL
from pyomo_nrb._transformations.convex.conditions import Conditions, new_point
from pyomo_nrb._transformations.convex.optimality import curved_rows, is_priced, optimal_cost
from pyomo_nrb._transformations.robustness import Duty, Formulation

_MAGNIFIED = 16.0  # a solver's tolerance on a curved constraint is absolute, so larger multipliers are more exact


class ConvexFormulation(Formulation):
    @cached_property
    def delta(self) -> float:
        """In the units of the follower's program."""
        return float(self.workspace.frozen_delta(self.j) / self.workspace.reading.programs[self.j].unit)

    def adversary(self, duty: Duty, conic: bool) -> Form:
        """Maximise the protected row over the near-optimal responses. Its last row or cone says they are."""
        workspace, program = self.workspace, self.workspace.reading.programs[self.j]
        form = program.conic if conic and program.conic is not None else program.smooth
        goal, delta = workspace.reading.direction(duty.protected, self.j) * (-1 / duty.unit), self.delta
        adversary = dataclasses.replace(form, cost=goal, squares=[], rows=list(form.rows), cones=list(form.cones))
        if delta == math.inf:
            return adversary
        if delta == 0 and form.squares:
            # The squares are constant on the optimal set, so that of a quadratic program is a polyhedron.
            optimal, point = program.smooth, workspace.record.points[program.name]
            for i, part in enumerate(form.squares):
                move = Function(part.linear)
                adversary.rows.append(Row(f"{NEAR_OPTIMAL}[{i}]", move - constant(move.at(point)), equality=True))
            room = constant(_unsquared(optimal).at(point)) - _unsquared(form)
        else:
            room = constant(optimal_cost(workspace, self.j) + delta) - (
                form.cost if form is program.conic else form.whole_cost
            )
        if delta > 0 and form.squares and form is program.conic:
            adversary.cones.append(
                ConeRow(NEAR_OPTIMAL, Rotated(2 + len(form.squares)), [room, constant(1.0), *form.squares])
            )
        elif not room.is_constant:
            adversary.rows.append(Row(NEAR_OPTIMAL, room.tidied()))
        return adversary

    def normalised(self, form: Form) -> list[int] | None:
        """The rows whose multipliers Fritz John's conditions bound, where those conditions are wanted."""
        priced = [i for i, row in enumerate(form.rows) if row.label == NEAR_OPTIMAL and not row.room.has_numeric_slopes]
        if self.delta == 0 and not form.is_polyhedral:
            self.workspace.caveat(
                f"At delta = 0 the adversary of the curved follower '{self.follower.name}' fails Slater's condition, "
                "so the reformulation may be conservative, or infeasible. Use a positive delta, or SolverFactory(nrb)."
            )
        wanted = self.workspace.settings.relaxed and (priced or not form.is_polyhedral)
        return sorted({*curved_rows(form), *priced}) if wanted else None

    def limit_price_of_delta(self, duty: Duty, conditions: Conditions) -> None:
        """The optimal response leaves all of delta unspent, so `beta * delta` is at most the worst rise. Without
        that, spatial branching may never bound beta."""
        for label, beta in zip(conditions.labels, conditions.multipliers, strict=True):
            if label in (NEAR_OPTIMAL, f"{NEAR_OPTIMAL}[0]") and self.delta and not is_number(beta):
                duty.block.price_of_delta = Constraint(expr=self.delta * beta <= conditions.weight * duty.allowance)

    def ceiling(self, duty: Duty, form: Form) -> Any:
        """What the follower's part of the row may rise to."""
        return duty.allowance - form.cost.at(form.variables)


class ConicCertificate(ConvexFormulation):
    """`multipliers @ limits <= H v + allowance`, with one variable for each limit that the leader moves.

    A follower without a conic form gets Wolfe's dual instead.
    """

    def write(self, duty: Duty) -> None:
        form = self.adversary(duty, conic=True)
        self.write_for(duty, form, {}, self.normalised(form))

    def write_for(self, duty: Duty, form: Form, fixed: Mapping[int, float], normalised: list[int] | None) -> None:
        block, conic = duty.block, all(line.is_affine for line in form.lines)
        conditions = Conditions(
            self.workspace, block, form, () if conic else new_point(block, "response", form, own=True)
        )
        if not fixed and not form.is_polyhedral:
            conditions.weight = _MAGNIFIED
        conditions.write_dual(fixed=fixed, normalised=normalised)
        self.limit_price_of_delta(duty, conditions)
        if conic:
            limits = [
                self._limit(label, line.constant) for label, line in zip(conditions.labels, form.lines, strict=True)
            ]
        else:
            limits = [conditions.at(line) for line in form.lines]
        value = quicksum(times(w, limit) for w, limit in zip(conditions.multipliers, limits, strict=True))
        block.ceiling = Var()
        block.ceiling_definition = Constraint(expr=block.ceiling == self.ceiling(duty, form))
        reached = block.ceiling if conic else block.ceiling + conditions.at(form.cost)
        block.certificate = Constraint(expr=value <= conditions.weight * reached)

    def _limit(self, label: str, expression: Any) -> Any:
        limit, form = self.shared_limit(label, expression), self.workspace.reading.programs[self.j].smooth
        if not is_number(limit):
            if label == NEAR_OPTIMAL and is_priced(form):  # the dual objective's own range is unbounded
                expression = form.cost.at(self.workspace.record.points[self.follower.name]) + self.delta
            limit.bounds = range_of(expression)
        return limit


class ConvexAdversaryKKT(ConvexFormulation):
    def write(self, duty: Duty) -> None:
        form = self.adversary(duty, conic=False)
        conditions = Conditions(self.workspace, duty.block, form, new_point(duty.block, "response", form, own=True))
        conditions.write_dual(normalised=self.normalised(form))
        conditions.write_primal()
        self.limit_price_of_delta(duty, conditions)
        duty.block.holds = Constraint(expr=-conditions.at(form.cost) <= self.ceiling(duty, form))


def _unsquared(form: Form) -> Function:
    """The cost beside the squares, less the prices on moves that the squares rule out."""
    count, cost = len(form.variables), form.cost
    if cost.has_numeric_slopes or not all(part.has_numeric_slopes for part in form.squares):
        return cost
    loose = linalg.null_space(np.array([[part.linear.get(k, 0.0) for k in range(count)] for part in form.squares]))
    linear = {k: slope for k, slope in cost.linear.items() if k >= count}
    for k, shares in enumerate((loose @ loose.T).tolist()):
        terms = (share * cost.linear.get(i, 0.0) for i, share in enumerate(shares) if abs(share) > tolerances.NOISE)
        linear[k] = _without_noise(list(terms))
    return dataclasses.replace(cost, linear=linear).tidied()


def _without_noise(terms: list[Any]) -> Any:
    """Their sum, in which what cancels is exactly zero."""
    forms = [standard_form(term, quadratic=False) for term in terms]
    size = max((abs(x) for form in forms for x in (form.constant, *form.linear_coefs)), default=0.0)
    whole, least = standard_form(quicksum(terms), quadratic=False), tolerances.NOISE * size
    kept = [slope * v for slope, v in zip(whole.linear_coefs, whole.linear_vars, strict=True) if abs(slope) > least]
    kept += [] if whole.nonlinear_expr is None else [whole.nonlinear_expr]
    return quicksum([*kept, whole.constant * (abs(whole.constant) > least)])
