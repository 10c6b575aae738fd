"""The linear certificate, for a follower whose costs alone depend on the leader."""

from __future__ import annotations

import math

import numpy as np
from pyomo.core import Constraint, Var, quicksum
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling.convex.form import feasible_set
from pyomo_nrb._modeling.convex.function import times
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._transformations.convex.adversary import ConicCertificate, ConvexFormulation
from pyomo_nrb._transformations.convex.conditions import Conditions
from pyomo_nrb._transformations.convex.optimality import is_priced
from pyomo_nrb._transformations.robustness import Duty


def has_linear_certificate(reading: Reading, protected: Protected, j: int) -> bool:
    return is_priced(reading.programs[j].smooth) and reading.direction(protected, j).has_numeric_slopes


def is_alone_in(reading: Reading, protected: Protected, j: int) -> bool:
    """Whether nothing but follower j moves the row."""
    normal = reading.problem.inequality(protected)[0]
    return not np.delete(normal, reading.problem.followers[j].columns).any()


class PriceCertificate(ConvexFormulation):
    """The dual certificate, divided by the multiplier of near-optimality, so that prices enter it linearly.

    That leaves one product, of the new multiplier and the ceiling. The ceiling is a number unless the leader or
    another follower is in the row too.
    """

    def write(self, duty: Duty, share: float | None = None) -> None:
        """A `share` of the row, fixed in advance, makes it linear in any case, but only sufficient."""
        workspace, block = self.workspace, duty.block
        form = self.adversary(duty, conic=True)
        lowest, highest = self._range(duty)
        ceiling = workspace.problem.inequality(duty.protected)[1] / duty.unit
        alone = is_alone_in(workspace.reading, duty.protected, self.j)
        if share is not None and not alone:
            alone, ceiling = True, share / duty.unit
            block.share = Constraint(expr=ceiling <= self.ceiling(duty, form))
        if alone and highest <= ceiling + tolerances.LP * max(1, abs(ceiling)):
            return
        if len(form.rows) == len(workspace.reading.programs[self.j].smooth.rows):  # every response is near-optimal
            reachable = highest < math.inf and self.ceiling(duty, form) >= highest
            block.everywhere = Constraint(expr=reachable if reachable is not False else workspace.root.zero >= 1)
            return
        conditions = Conditions(workspace, block, form)
        conditions.weight = block.weight = Var(bounds=(0, None))
        conditions.write_dual(fixed={len(form.rows) - 1: 1.0})
        if self.delta == 0:
            workspace.keep_positive(block, block.weight)
            workspace.caveat(
                f"At delta = 0 follower '{self.follower.name}' must strictly prefer a safe response, so the best "
                f"prices may not exist. The reformulation keeps a margin of {workspace.settings.margin:g} from ties."
            )
        value = quicksum(times(w, line.constant) for w, line in zip(conditions.multipliers, form.lines, strict=True))
        if alone:
            block.certificate = Constraint(expr=value <= block.weight * ceiling)
            return
        block.ceiling = Var(bounds=(lowest, highest))
        block.ceiling_definition = Constraint(expr=block.ceiling <= self.ceiling(duty, form))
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

    def _range(self, duty: Duty) -> tuple[float, float]:
        """Of the follower's part of the row, over its whole feasible set."""
        form = self.workspace.reading.programs[self.j].smooth
        extent = Extent(feasible_set(form.rows, len(form.names)), self.workspace.clock)
        direction = np.append(duty.direction, np.zeros(len(form.definitions)))
        lowest, highest = -extent.maximum(-direction, padding=0).value, extent.maximum(direction, padding=0).value
        return (lowest, highest) if lowest <= highest else (highest, highest) if highest > -math.inf else (0.0, 0.0)


class BestCertificate(ConicCertificate):
    """The linear certificate where it applies and is wanted, and otherwise the conic one."""

    def write(self, duty: Duty) -> None:
        workspace = self.workspace
        if workspace.settings.linear_certificate and has_linear_certificate(workspace.reading, duty.protected, self.j):
            PriceCertificate(workspace, self.j).write(duty)
        else:
            super().write(duty)


class InPlaceOfVertices(PriceCertificate):
    """What `nrb.disjunctive_extended` does where there are no vertices to list."""

    def check(self, protected: Protected) -> None:
        super().check(protected)
        reading = self.workspace.reading
        if has_linear_certificate(reading, protected, self.j):
            return
        form = reading.programs[self.j].smooth
        curved = not form.is_quadratic or form.squares
        cause = "is not a polyhedron, as the follower is curved" if curved else "moves with the leader's decision"
        raise UnsupportedModelError(
            f"The extended formulation lists the vertices of each adversary's dual, but for "
            f"'{reading.problem.row_name(protected.row)}' and follower '{self.follower.name}' that set {cause}. Use "
            'nrb.dual_bilinear or nrb.adversary_kkt, or SolverFactory("nrb") with method="auto".'
        )
