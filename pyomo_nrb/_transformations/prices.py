"""The linear certificate, for a follower whose costs alone depend on the leader."""

from __future__ import annotations

import math

import numpy as np
from pyomo.core import Constraint, Var, quicksum
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling.convex.function import times
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected, polyhedron
from pyomo_nrb._transformations.adversary import NEAR_OPTIMAL, Formulation, Safeguard, direction_of
from pyomo_nrb._transformations.conditions import Conditions
from pyomo_nrb._transformations.statement import statement_of
from pyomo_nrb._transformations.workspace import Workspace


def has_linear_certificate(workspace: Workspace, protected: Protected, j: int) -> bool:
    return statement_of(workspace, j).is_priced and workspace.once(direction_of, protected, j).has_numeric_slopes


def is_alone_in(reading: Reading, protected: Protected, j: int) -> bool:
    """Whether nothing but follower j moves the row."""
    normal = reading.problem.inequality(protected)[0]
    return not np.delete(normal, reading.problem.followers[j].columns).any()


class PriceCertificate(Formulation):
    """The dual certificate, divided by the multiplier of near-optimality, so that prices enter it linearly.

    That leaves one product, of the new multiplier and the ceiling. The ceiling is a number unless the leader or
    another follower is in the row too.
    """

    def write(self, safeguard: Safeguard, share: float | None = None) -> None:
        """A `share` of the row, fixed in advance, makes it linear in any case, but only sufficient."""
        workspace, block = self.workspace, safeguard.block
        adversary = self.adversary(safeguard, conic=True)
        lowest, highest = self._range(adversary.dual.target)
        ceiling = workspace.problem.inequality(safeguard.protected)[1] / safeguard.unit
        alone = is_alone_in(workspace.reading, safeguard.protected, self.j)
        if share is not None and not alone:
            alone, ceiling = True, share / safeguard.unit
            block.share = Constraint(expr=ceiling <= self.ceiling(safeguard))
        if alone and highest <= ceiling + tolerances.LP * max(1, abs(ceiling)):
            return
        if NEAR_OPTIMAL not in adversary.labels[-1:]:  # every response is near-optimal
            reachable = highest < math.inf and self.ceiling(safeguard) >= highest
            block.everywhere = Constraint(expr=reachable if reachable is not False else workspace.root.zero >= 1)
            return
        conditions = Conditions(workspace, block, adversary)
        conditions.weight = block.weight = Var(bounds=(0, None))
        conditions.write_dual(fixed={len(adversary.labels) - 1: 1.0})
        if self.delta == 0:
            conditions.keep_weight_positive()
            workspace.caveat(
                f"At delta = 0 follower '{self.follower.name}' must strictly prefer a safe response, so the best "
                f"prices may not exist. The reformulation keeps a margin of {workspace.settings.margin:g} from ties."
            )
        value = quicksum(times(w, limit) for w, limit in zip(conditions.multipliers, adversary.limits, strict=True))
        if alone:
            block.certificate = Constraint(expr=value <= block.weight * ceiling)
            return
        block.ceiling = Var(bounds=(lowest, highest))
        block.ceiling_definition = Constraint(expr=block.ceiling <= self.ceiling(safeguard))
        if highest == math.inf:
            block.certificate = Constraint(expr=value <= block.weight * block.ceiling)
            return
        # With a weight of zero the follower's own multipliers miss the certificate by delta.
        reach = workspace.settings.margin * (highest - lowest) if self.delta == 0 else self.delta
        block.excess = Var(bounds=(0, reach))
        block.certificate = Constraint(expr=value <= block.weight * block.ceiling + block.excess)
        block.certified, block.safe_everywhere = Disjunct(), Disjunct()
        block.certified.holds = Constraint(expr=block.excess <= 0)
        block.safe_everywhere.holds = Constraint(expr=block.ceiling >= highest)
        block.either = Disjunction(expr=[block.certified, block.safe_everywhere])

    def _range(self, direction: Vector) -> tuple[float, float]:
        """Of the follower's part of the row, over its whole feasible set."""
        extent = self.workspace.once(_feasible_set, self.j)
        lowest, highest = -extent.maximum(-direction, padding=0).value, extent.maximum(direction, padding=0).value
        return (lowest, highest) if lowest <= highest else (highest, highest) if highest > -math.inf else (0.0, 0.0)


def _feasible_set(workspace: Workspace, j: int) -> Extent:
    statement = statement_of(workspace, j)
    return Extent(
        polyhedron(statement.dual.own, np.array(statement.limits, float), statement.dual.free), workspace.clock
    )
