"""Robustness as the KKT conditions of each adversary."""

from __future__ import annotations

from functools import cached_property

from pyomo.core import Constraint

from pyomo_nrb._formulations.bounds import Bound, Extent, at_copy, with_response
from pyomo_nrb._transformations.adversary import Formulation, Safeguard
from pyomo_nrb._transformations.conditions import Conditions, new_point
from pyomo_nrb._transformations.disjunctions import UNDERIVED
from pyomo_nrb._transformations.ranges import dual_bounds


class AdversaryKKT(Formulation):
    """A copy z of the follower's variables is the worst response, and `H z <= H v + allowance`."""

    name = "nrb.adversary_kkt"

    def write(self, safeguard: Safeguard) -> None:
        workspace, block, adversary = self.workspace, safeguard.block, self.adversary(safeguard)
        worst = new_point(block, "response", adversary, own=True, bounded=not self.plain)
        conditions = Conditions(workspace, block, adversary, worst)
        bounds = dual_bounds(workspace, adversary.dual, safeguard.subject) if self.plain else ()
        conditions.write_dual(bounds, normalised=self.normalised(adversary), drifting=self.plain)
        conditions.write_primal(self._slack_bounds if self.plain else ())
        self.limit_price_of_delta(safeguard, conditions)
        block.holds = Constraint(expr=safeguard.direction.at(worst) <= self.ceiling(safeguard))

    @cached_property
    def _slack_bounds(self) -> list[Bound]:
        workspace, system = self.workspace, self.system
        if not workspace.settings.derive_bounds:
            return [UNDERIVED] * (len(system.labels) + self.has_tolerance)
        extent = Extent(with_response(workspace.problem, self.j, near_optimal=True), workspace.clock)
        bounds = extent.slack_bounds(at_copy(system.matrix, self.follower.columns), system.limits)
        return bounds + [Bound(self.delta)] * self.has_tolerance  # no response costs less than the optimal one
