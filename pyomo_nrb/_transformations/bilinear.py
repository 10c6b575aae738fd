"""Robustness as a dual certificate whose multipliers are variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var, quicksum

from pyomo_nrb._modeling.convex.function import is_number, times
from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._transformations.adversary import NEAR_OPTIMAL, Formulation, Safeguard, in_level_cone
from pyomo_nrb._transformations.conditions import Conditions, new_point
from pyomo_nrb._transformations.prices import PriceCertificate, has_linear_certificate
from pyomo_nrb._transformations.ranges import dual_bounds
from pyomo_nrb._transformations.statement import Statement

_MAGNIFIED = 16.0  # a solver's tolerance on a curved constraint is absolute, so larger multipliers are more exact


class Bilinear(Formulation):
    """`multipliers @ limits <= H v + allowance`, with one variable for each limit that the leader moves.

    For a plain follower that is one product per such row, and one more. A curved one gets its conic dual, or failing
    that Wolfe's.
    """

    name = "nrb.dual_bilinear"
    wants_bounds = True  # spatial branching may never end on unbounded factors

    def write(self, safeguard: Safeguard) -> None:
        workspace = self.workspace
        if self.plain:
            self._write_plain(safeguard)
        elif workspace.settings.linear_certificate and has_linear_certificate(workspace, safeguard.protected, self.j):
            PriceCertificate(workspace, self.j).write(safeguard)
        elif self.statement.hessian is not None and 0 < self.delta < math.inf:
            # In the move from the optimal response no large terms cancel, which a global solver would not see.
            adversary = in_level_cone(self.around_optimum, safeguard.direction, self.delta)
            self.write_conic(safeguard, adversary, {}, self.normalised(adversary), safeguard.allowance)
        else:
            adversary = self.adversary(safeguard, conic=True)
            self.write_conic(safeguard, adversary, {}, self.normalised(adversary))

    def _write_plain(self, safeguard: Safeguard) -> None:
        """Delta has a term of its own, where a Param stays mutable."""
        workspace, adversary = self.workspace, self.adversary(safeguard, delta=0.0)
        conditions = Conditions(workspace, safeguard.block, adversary)
        conditions.write_dual(dual_bounds(workspace, adversary.dual, safeguard.subject), drifting=True)
        limits = map(self._shared, adversary.labels, adversary.limits)
        terms = [multiplier * limit for multiplier, limit in zip(conditions.multipliers, limits, strict=True)]
        if self.has_tolerance:
            terms.append(self.live_delta * conditions.multipliers[-1])
        safeguard.block.certificate = Constraint(expr=quicksum(terms) <= self.ceiling(safeguard))

    def write_conic(
        self,
        safeguard: Safeguard,
        adversary: Statement,
        fixed: Mapping[int, float],
        normalised: list[int] | None,
        ceiling: Any = None,
    ) -> None:
        block, conic = safeguard.block, not adversary.curved_rows
        point = () if conic else new_point(block, "response", adversary, own=True)
        conditions = Conditions(self.workspace, block, adversary, point)
        if not fixed and not adversary.is_polyhedral:
            conditions.weight = _MAGNIFIED
        conditions.write_dual(fixed=fixed, normalised=normalised)
        self.limit_price_of_delta(safeguard, conditions)
        if conic:
            constants = adversary.limits + [entry.constant for entry in conditions.entries]
            limits = list(map(self._bounded, conditions.labels, constants))
        else:
            limits = conditions.rooms + list(map(conditions.at, conditions.entries))
        value = quicksum(times(w, limit) for w, limit in zip(conditions.multipliers, limits, strict=True))
        block.ceiling = Var()
        block.ceiling_definition = Constraint(
            expr=block.ceiling == (self.ceiling(safeguard) if ceiling is None else ceiling)
        )
        reached = block.ceiling if conic else block.ceiling + conditions.at(adversary.cost)
        block.certificate = Constraint(expr=value <= conditions.weight * reached)

    def _shared(self, label: str, expression: Any) -> Any:
        """A right-hand side as one variable, which all of this follower's certificates share; or as its number."""
        workspace, block = self.workspace, self.workspace.root.optimality[self.follower.name]
        if is_number(expression):
            return expression
        if block.component("limit") is None:
            workspace.edits.add(block, "limit", Var(AnySet, dense=False))
            workspace.edits.add(block, "limit_definition", Constraint(AnySet))
        if label not in block.limit:
            block.limit_definition[label] = block.limit[label] == expression
        return block.limit[label]

    def _bounded(self, label: str, expression: Any) -> Any:
        limit = self._shared(label, expression)
        if not is_number(limit):
            if label == NEAR_OPTIMAL and self.statement.is_priced:  # the dual objective's own range is unbounded
                expression = self.statement.cost.at(self.workspace.record.points[self.follower.name]) + self.delta
            limit.bounds = range_of(expression)
        return limit
