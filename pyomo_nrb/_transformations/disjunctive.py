"""Robustness as a disjunction over the vertices of the adversary's dual polyhedron."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._engines.vertices import dual_vertices
from pyomo_nrb._formulations.bounds import attainable
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.system import adversary_dual
from pyomo_nrb._transformations.convex.prices import InPlaceOfVertices
from pyomo_nrb._transformations.robustness import Duty, Formulation
from pyomo_nrb._transformations.workspace import combine, rounded_up


class Disjunctive(Formulation):
    """Some vertex (alpha, beta) has `alpha @ slacks + beta * delta <= allowance`.

    By stationarity this is the paper's inequality, less H v on both sides. In this form it holds only
    auxiliary variables, which can take derived bounds, and delta stands alone on the right-hand side.
    """

    name = "nrb.disjunctive_extended"
    general = InPlaceOfVertices
    enumerates = True

    def write(self, duty: Duty) -> None:
        workspace, block = self.workspace, duty.block
        dual = adversary_dual(self.system, self.follower, duty.direction)
        vertices = dual_vertices(dual, duty.subject, workspace.settings.vertex_limit, workspace.clock)
        count = len(self.system.labels)
        if len(vertices) > 1:
            vertices = vertices[
                attainable(workspace.problem, self.j, self.system, vertices[:, :count] > 0, workspace.clock)
            ]
        if not len(vertices):
            workspace.warnings.append(f"The model is infeasible: no decision protects {duty.subject}.")
            block.impossible = Constraint(expr=workspace.root.zero >= 1)
            return
        alphas, betas = vertices[:, :count], vertices[:, count:].sum(axis=1)
        slacks = [workspace.record.slacks.get(label) for label in self.system.labels]
        self._bound_allowance(duty, alphas, betas, slacks)
        delta = workspace.delta(self.j) if self.has_tolerance else 0.0

        block.vertex = Disjunct(range(len(vertices)))
        for disjunct, alpha, beta in zip(block.vertex.values(), alphas, betas.tolist(), strict=True):
            workspace.clock.remaining()
            relation = combine(alpha, slacks) - duty.allowance <= -beta * delta
            workspace.restrict(disjunct, "certificate", relation, [slacks[i] for i in np.flatnonzero(alpha)])
        block.some_vertex = Disjunction(expr=list(block.vertex.values()))

    def _bound_allowance(self, duty: Duty, alphas: Vector, betas: Vector, slacks: list[Any]) -> None:
        """The row's own slack bounds it for every delta. Failing that, no more than one vertex asks is needed."""
        workspace, bound = self.workspace, math.inf
        if workspace.settings.derive_bounds:
            normal, limit = workspace.problem.inequality(duty.protected)
            bound = workspace.extent.maximum(-normal, limit).value
        if bound == math.inf:
            tops = np.array([math.inf if slack is None or slack.ub is None else slack.ub for slack in slacks])
            needs = (alphas * np.where(alphas > 0, tops, 0)).sum(axis=1)
            if needs.min() == math.inf:
                return
            bound = (needs + betas * (workspace.frozen_delta(self.j) if self.has_tolerance else 0)).min()
        workspace.assign(duty.allowance, "ub", rounded_up(bound))
        if duty.allowance.lb is None:  # the certificate implies any negative bound
            workspace.assign(duty.allowance, "lb", -duty.allowance.ub)
