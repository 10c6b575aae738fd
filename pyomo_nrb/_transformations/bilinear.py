"""Robustness as a dual certificate whose multipliers are variables."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Constraint, quicksum

from pyomo_nrb._problem.system import adversary_dual, leader_part
from pyomo_nrb._transformations.conditions import dual_bounds, write_dual
from pyomo_nrb._transformations.convex.prices import BestCertificate
from pyomo_nrb._transformations.robustness import Duty, Formulation
from pyomo_nrb._transformations.workspace import combine, row_sums


class Bilinear(Formulation):
    """`alpha @ p + beta * (o + delta) <= H v + allowance`, with p = b - A x and o = d v as variables.

    That makes one product per follower row that depends on the leader, and one more.
    """

    name = "nrb.dual_bilinear"
    general = BestCertificate
    wants_bounds = True  # spatial branching may never end on unbounded factors

    def write(self, duty: Duty) -> None:
        workspace, follower = self.workspace, self.follower
        dual = adversary_dual(self.system, follower, duty.direction)
        bounds = dual_bounds(workspace, dual, np.ones(len(self.labels), dtype=bool), duty.subject)
        multipliers = write_dual(workspace, duty.block, dual, self.labels, follower.columns, bounds)
        terms = [multiplier * limit for multiplier, limit in zip(multipliers, self._limits, strict=True)]
        if self.has_tolerance:
            terms.append(workspace.delta(self.j) * multipliers[-1])
        at_optimum = combine(duty.direction, self._response)
        duty.block.certificate = Constraint(expr=quicksum(terms) <= at_optimum + duty.allowance)

    @cached_property
    def _response(self) -> list[Any]:
        return [self.workspace.columns[column] for column in self.follower.columns]

    @cached_property
    def _limits(self) -> list[Any]:
        """The adversary's right-hand sides without delta."""
        workspace, system, follower = self.workspace, self.system, self.follower
        leader = leader_part(system, follower)
        expressions = [
            limit - total
            for limit, total in zip(system.limits.tolist(), row_sums(leader, workspace.columns), strict=True)
        ]
        expressions += [combine(follower.cost, self._response)] * self.has_tolerance
        return [self.shared_limit(label, limit) for label, limit in zip(self.labels, expressions, strict=True)]
