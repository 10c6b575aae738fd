"""The moves away from an optimum of a `Conic` that add at most delta to its cost. The optimum is the origin."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import linalg, sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.conic import Solution, solve_conic
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector, stacked
from pyomo_nrb._problem.cones import Rotated
from pyomo_nrb._problem.conic import Conic

_BINDING = 1e-4  # an interior-point method leaves about 1e-5 in a multiplier that should be zero
_RANK = 1e-5


def repaired(conic: Conic) -> Conic:
    """With limits widened until the origin is feasible. Its violations must be rounding error."""
    limits, count = conic.limits.copy(), len(conic.equality)
    limits[:count] = np.where(conic.equality, 0, np.maximum(limits[:count], 0))
    for cone, span in conic.spans():
        shift = 1e-16
        while not cone.contains(limits[span]) and shift < math.inf:
            limits[span] = conic.limits[span] + shift * cone.interior
            shift *= 2
    return dataclasses.replace(conic, limits=limits)


def cost_of(conic: Conic, move: Vector) -> float:
    return float(conic.cost @ move + np.sum((conic.factor @ move) ** 2) / 2)


class Adversary:
    """Maximises over the moves that add at most `delta` to the cost. The origin must be optimal."""

    def __init__(self, conic: Conic, delta: float, solution: Solution, unit: float, clock: Clock) -> None:
        """`solution` is the follower's, from an interior-point method if there are cones. `unit` is the size of
        its cost's coefficients, beside which a gradient may be rounding error."""
        conic = dataclasses.replace(conic, cost=np.where(np.abs(conic.cost) > tolerances.LP * unit, conic.cost, 0))
        self.multipliers = np.zeros(0)
        """Of the lines of `conic`, at the latest worst move."""
        self._clock = clock
        self._basis: Sparse | None = None
        if delta == math.inf:
            self.conic = conic
        elif delta == 0 and conic.cones:
            self.conic, self._basis = _optimal_face(conic, solution, unit)
        elif delta == 0 or not conic.factor.nnz:
            # A convex quadratic is constant only along lines on which its squares are.
            flat = conic.with_rows(conic.factor, np.zeros(conic.factor.shape[0]), equality=True)
            self.conic = flat.with_rows(_flat_cost(conic)[None, :], np.array([delta]))
        else:
            matrix = stacked([np.array([conic.cost, 0 * conic.cost]), conic.factor])
            limits = np.append([delta, 1.0], np.zeros(conic.factor.shape[0]))
            self.conic = conic.with_cone(Rotated(len(limits)), matrix, limits)

    def worst(self, direction: Vector) -> Vector | None:
        """None if there is no limit."""
        basis = self._basis
        if not len(self.conic.cost) or not direction.any():
            return np.zeros(len(direction))
        solution = solve_conic(self.conic.towards(direction if basis is None else basis.T @ direction), self._clock)
        if solution.status is LPStatus.INFEASIBLE:
            raise NumericalError("No near-optimal response was found, although one exists. Rescale the model.")
        self.multipliers = solution.multipliers
        if solution.status is LPStatus.UNBOUNDED:
            return None
        return solution.point if basis is None else basis @ solution.point


def is_bounded(conic: Conic, count: int, delta: float, clock: Clock) -> bool:
    """Whether near-optimal moves are bounded in the first `count` variables. All level sets share their rays."""
    relaxed = dataclasses.replace(conic, integer=np.zeros_like(conic.integer))
    adversary = Adversary(relaxed, max(delta, 1.0), Solution(LPStatus.OPTIMAL, np.zeros(0), np.zeros(0)), 0.0, clock)
    direction = np.zeros(len(conic.cost))
    direction[:count] = np.random.default_rng(0).normal(size=count)
    return all(adversary.worst(sign * direction) is not None for sign in (1, -1))


def _flat_cost(conic: Conic) -> Vector:
    """The cost on the moves that leave the squares alone. The rest of it would only add rounding error."""
    if not conic.factor.nnz:
        return conic.cost
    factor = conic.factor.toarray()
    cost = conic.cost - factor.T @ np.linalg.lstsq(factor.T, conic.cost, rcond=None)[0]
    return np.where(np.abs(cost) > tolerances.NOISE * np.abs(conic.cost).max(), cost, 0)


def _optimal_face(conic: Conic, solution: Solution, unit: float) -> tuple[Conic, Sparse]:
    """The optimal set, in a basis of its own directions: in the whole space it has no interior.

    Every optimal response is complementary to the multipliers. So a priced row stays tight, and the point in a
    priced cone stays on the ray of the solution, which is central. Doubt about a multiplier or a rank only
    makes the set larger.
    """
    matrix, count = conic.matrix.toarray(), len(conic.equality)
    multipliers, central = solution.multipliers, conic.limits - matrix @ solution.point
    weights = np.abs(multipliers) * np.abs(matrix).max(axis=1, initial=0)
    priced = weights > _BINDING * np.abs(conic.cost).max(initial=unit)
    kept = np.ones(len(multipliers), dtype=bool)
    kept[:count] = ~(conic.equality | priced[:count])
    equations, rays = [conic.factor.toarray(), matrix[:count][~kept[:count]]], []
    for cone, span in conic.spans():
        ray, length = central[span], float(np.linalg.norm(central[span]))
        if priced[span].any() and length > _BINDING:
            across = matrix[span] - np.outer(ray, ray @ matrix[span]) / length**2
            equations.append(np.where(np.abs(across) > _RANK * np.abs(matrix[span]).max(axis=0), across, 0))
            rays.append((ray @ matrix[span] / length, max(0.0, ray @ conic.limits[span] / length)))
            kept[span] = False
        elif priced[span].any():
            # At the apex, the multiplier itself tells the one ray that may be open.
            normal = multipliers[span] / np.linalg.norm(multipliers[span])
            equations.append((normal @ matrix[span])[None, :])
            if cone.contains(cone.dual @ normal - _BINDING * cone.interior):
                equations.append(matrix[span])
                kept[span] = False
    normals = np.vstack(equations)
    lengths = np.linalg.norm(normals, axis=1)
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    basis = linalg.null_space(normals, _RANK) if len(normals) else np.eye(len(conic.cost))
    face = conic.keeping(kept).with_rows(conic.cost[None, :], np.zeros(1))
    for normal, length in rays:
        face = face.with_rows(normal[None, :], np.array([length]))
    before = face.matrix.toarray()
    reduced = before @ basis
    reduced[np.abs(reduced) <= _RANK * np.abs(before).max(axis=1, initial=0, keepdims=True)] = 0
    whole = np.zeros(basis.shape[1], dtype=bool)
    return dataclasses.replace(face, matrix=sparse.csr_array(reduced), integer=whole), sparse.csr_array(basis)
