"""Robustness as a disjunction over the vertices of the adversary's dual polyhedron."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._engines.vertices import dual_vertices
from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._formulations.bounds import attainable
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._transformations.adversary import Formulation, Safeguard
from pyomo_nrb._transformations.disjunctions import restrict, rounded_up
from pyomo_nrb._transformations.prices import PriceCertificate, has_linear_certificate
from pyomo_nrb._transformations.sums import combine


class Disjunctive(Formulation):
    """Some vertex (alpha, beta) has `alpha @ slacks + beta * delta <= allowance`.

    By stationarity this is the paper's inequality, less H v on both sides. In this form it holds only
    auxiliary variables, which can take derived bounds, and delta stands alone on the right-hand side.
    Against prices there are no vertices to list, and the linear certificate takes their place.
    """

    name = "nrb.disjunctive_extended"
    enumerates = True

    def check(self, protected: Protected) -> None:
        super().check(protected)
        if self.plain or has_linear_certificate(self.workspace, protected, self.j):
            return
        curved = not self.statement.is_linear
        cause = "is not a polyhedron, as the follower is curved" if curved else "moves with the leader's decision"
        raise UnsupportedModelError(
            f"The extended formulation lists the vertices of each adversary's dual, but for "
            f"'{self.workspace.problem.row_name(protected.row)}' and follower '{self.follower.name}' that set {cause}. "
            'Use nrb.dual_bilinear or nrb.adversary_kkt, or SolverFactory("nrb") with method="auto".'
        )

    def write(self, safeguard: Safeguard) -> None:
        workspace, block = self.workspace, safeguard.block
        if not self.plain:
            PriceCertificate(workspace, self.j).write(safeguard)
            return
        dual = self.adversary(safeguard, delta=0.0).dual
        vertices = dual_vertices(dual, safeguard.subject, workspace.settings.vertex_limit, workspace.clock)
        count = len(self.system.labels)
        if len(vertices) > 1:
            vertices = vertices[
                attainable(workspace.problem, self.j, self.system, vertices[:, :count] > 0, workspace.clock)
            ]
        if not len(vertices):
            workspace.warnings.append(f"The model is infeasible: no decision protects {safeguard.subject}.")
            block.impossible = Constraint(expr=workspace.root.zero >= 1)
            return
        alphas, betas = vertices[:, :count], vertices[:, count:].sum(axis=1)
        slacks = [workspace.record.slacks.get(label) for label in self.system.labels]
        self._bound_allowance(safeguard, alphas, betas, slacks)
        delta = self.live_delta if self.has_tolerance else 0.0

        block.vertex = Disjunct(range(len(vertices)))
        for disjunct, alpha, beta in zip(block.vertex.values(), alphas, betas.tolist(), strict=True):
            workspace.clock.remaining()
            relation = combine(alpha, slacks) - safeguard.allowance <= -beta * delta
            restrict(workspace, disjunct, "certificate", relation, [slacks[i] for i in np.flatnonzero(alpha)])
        block.some_vertex = Disjunction(expr=list(block.vertex.values()))

    def _bound_allowance(self, safeguard: Safeguard, alphas: Vector, betas: Vector, slacks: list[Any]) -> None:
        """The row's own slack bounds it for every delta. Failing that, no more than one vertex asks is needed."""
        workspace, bound = self.workspace, math.inf
        if workspace.settings.derive_bounds:
            normal, limit = workspace.problem.inequality(safeguard.protected)
            bound = workspace.extent.maximum(-normal, limit).value
        if bound == math.inf:
            tops = np.array([math.inf if slack is None or slack.ub is None else slack.ub for slack in slacks])
            needs = (alphas * np.where(alphas > 0, tops, 0)).sum(axis=1)
            if needs.min() == math.inf:
                return
            bound = (needs + betas * (workspace.frozen_delta(self.j) if self.has_tolerance else 0)).min()
        workspace.edits.assign(safeguard.allowance, "ub", rounded_up(bound))
        if safeguard.allowance.lb is None:  # the certificate implies any negative bound
            workspace.edits.assign(safeguard.allowance, "lb", -safeguard.allowance.ub)
