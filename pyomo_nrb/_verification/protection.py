"""The protected rows at the leader's decision, and their worst cases."""

from __future__ import annotations

import math

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._verification.derivatives import degree_of, slopes_of
from pyomo_nrb._verification.findings import WorstCase
from pyomo_nrb._verification.site import Site
from pyomo_nrb._verification.sizes import ROUNDING, UNMOVED


class Guarded:
    """One protected row. `directions` has its slopes in each follower's columns: the paper's H, which the leader's
    values may set. It lacks the followers of a row that is not linear in them."""

    def __init__(self, site: Site, protected: Protected) -> None:
        self.protected, self._site = protected, site
        problem, matrix = site.problem, site.problem.matrix
        span = slice(matrix.indptr[protected.row], matrix.indptr[protected.row + 1])
        self._support, self._slopes = matrix.indices[span], matrix.data[span]
        normal = np.zeros(problem.width)
        normal[self._support] = protected.side * self._slopes
        is_linear = problem.terms is None or all(
            self._expand(normal, int(k)) for k in np.flatnonzero(normal[problem.terms.columns])
        )
        followers = [j for j in protected.followers if is_linear or problem.followers[j].linear]
        self.directions = {j: normal[problem.followers[j].columns] for j in followers}
        self._steepness = math.sqrt(sum(own @ own for own in self.directions.values())) if is_linear else math.inf

    def _expand(self, normal: Vector, k: int) -> bool:
        """Add the slopes of term k, if it is linear in the followers' columns."""
        site, terms, followers = self._site, self._site.problem.terms, self.protected.followers
        assert terms is not None
        weight = normal[terms.columns[k]]
        if all(site.problem.followers[j].linear for j in followers):
            return True
        if terms.quadratic[k]:
            pairs = terms.weights.indices[terms.weights.indptr[k] : terms.weights.indptr[k + 1]]
            span = slice(site.jacobian.indptr[k], site.jacobian.indptr[k + 1])
            normal[site.jacobian.indices[span]] += weight * site.jacobian.data[span]
            return not np.isin(site.owner[[terms.first[pairs], terms.second[pairs]]], followers).all(axis=0).any()
        expression, exposed = terms.general[k], set(np.flatnonzero(np.isin(site.owner, followers)).tolist())
        if expression is None or degree_of(expression, exposed) > 1:
            return False
        for column, slope in slopes_of(expression, site.point).items():
            normal[column] += weight * slope if column in exposed else 0
        return bool(np.isfinite(normal).all())

    def worst_case(self, moves: dict[int, Vector], rise: float = 0.0, size: float = 0.0) -> WorstCase:
        """`rise` and `size` are for the moves of the followers that have no direction."""
        site, protected = self._site, self.protected
        parts = [(site.problem.followers[j].columns, self.directions.get(j, 0 * own), own) for j, own in moves.items()]
        columns, normal, move = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        quantity, worst = site.problem.width + protected.row, site.point[columns] + move
        slack = site.up[quantity] if protected.side > 0 else -site.down[quantity]
        margin = float(slack - rise - normal @ move)
        allowed = 0.0 if margin >= 0 else float(site.rounding[quantity]) + self._allowed(columns, normal, move, size)
        return WorstCase(protected, margin, margin >= -allowed, self._steepness, allowed, (site.point, columns, worst))

    def _allowed(self, columns: Indices, normal: Vector, move: Vector, size: float) -> float:
        site, sizes, steps = self._site, self._site.sizes, np.abs(move)
        counted = sizes.columns[self._support] * np.minimum(sizes.shares[self._support], UNMOVED)
        size = np.abs(self._slopes * counted).max(initial=max(size, site.floors[self.protected.row]))
        worst = sizes.at(columns, site.point[columns] + move)
        moved = steps > tolerances.NOISE * np.maximum(worst, sizes.floors[columns])
        worst = np.maximum(worst, UNMOVED * steps * (site.problem.step[columns] == 0))
        return float(
            site.tolerance * np.abs(normal * worst)[moved].max(initial=size) + ROUNDING * np.abs(normal) @ steps
        )

    def without_limit(self) -> WorstCase:
        return WorstCase(self.protected, -math.inf, False, self._steepness)

    def undefined(self) -> WorstCase:
        return WorstCase(self.protected, math.nan, False, self._steepness)
