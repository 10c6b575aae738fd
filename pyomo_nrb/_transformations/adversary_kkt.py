"""Robustness as the KKT conditions of each adversary."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from pyomo.core import Constraint, Var
from scipy import sparse

from pyomo_nrb._formulations.bounds import Bound, Extent, at_copy, nearness, with_response
from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.system import adversary_dual
from pyomo_nrb._transformations.conditions import dual_bounds, write_kkt
from pyomo_nrb._transformations.convex.adversary import ConvexAdversaryKKT
from pyomo_nrb._transformations.robustness import Duty, Formulation
from pyomo_nrb._transformations.workspace import UNDERIVED, combine, row_sums


class AdversaryKKT(Formulation):
    """A copy z of the follower's variables is the worst response, and `H z <= H v + allowance`."""

    name = "nrb.adversary_kkt"
    general = ConvexAdversaryKKT

    def write(self, duty: Duty) -> None:
        workspace, follower, block = self.workspace, self.follower, duty.block
        block.response = Var([workspace.problem.names[column] for column in follower.columns])
        worst = list(block.response.values())
        matrix, limits = self._rows
        activities = row_sums(matrix, workspace.columns + worst)
        rooms = [limit - activity for limit, activity in zip(limits.tolist(), activities, strict=True)]
        dual = adversary_dual(self.system, follower, duty.direction)
        bounds = dual_bounds(workspace, dual, np.ones(len(self.labels), dtype=bool), duty.subject)
        write_kkt(workspace, block, dual, self.labels, follower.columns, rooms, self._slack_bounds, bounds)
        at_optimum = combine(duty.direction, [workspace.columns[column] for column in follower.columns])
        block.holds = Constraint(expr=combine(duty.direction, worst) <= at_optimum + duty.allowance)

    @cached_property
    def _rows(self) -> tuple[Sparse, Vector]:
        """The adversary's constraints over (w, z)."""
        follower, width = self.follower, self.workspace.problem.width
        matrix = at_copy(self.system.matrix, follower.columns)
        if not self.has_tolerance:
            return matrix, self.system.limits
        matrix = sparse.csr_array(sparse.vstack([matrix, nearness(follower, width)]))
        return matrix, np.append(self.system.limits, self.workspace.frozen_delta(self.j))

    @cached_property
    def _slack_bounds(self) -> list[Bound]:
        workspace = self.workspace
        if not workspace.settings.derive_bounds:
            return [UNDERIVED] * len(self.labels)
        extent = Extent(with_response(workspace.problem, self.j, near_optimal=True), workspace.clock)
        bounds = extent.slack_bounds(*self._rows)
        if self.has_tolerance:
            bounds[-1] = Bound(self._rows[1][-1])  # no response costs less than the optimal one
        return bounds
