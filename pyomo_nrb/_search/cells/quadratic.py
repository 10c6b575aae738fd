"""A strictly convex quadratic follower over a box.

Interpolate the corners' responses, multipliers and slacks to (y, l, s). That is feasible, and stationary up to a
residual r, which vanishes unless the leader weighs a quadratic term. By the monotonicity of the KKT conditions, the
true response `y + e`, with slacks `s'`, has

    e H e + l @ s' <= l @ s - r @ e.

The right side is the *gap*. It is zero where the corners share an active set.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_nrb._oracles.parametric import Parametric, Response
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Vector
from pyomo_nrb._search.cells.box import Box

_INDEPENDENT = 1e-9


class QuadraticPatch:
    def __init__(self, parametric: Parametric, box: Box, responses: Sequence[Response]) -> None:
        self._parametric, self._box, self._responses = parametric, box, responses
        self.points = np.array([response.point for response in responses])
        self._multipliers = np.array([response.multipliers for response in responses])
        self._slacks = np.array([response.slacks for response in responses])
        self._form = form = parametric.form(box.centre)
        self._pairs = self._multipliers @ self._slacks.T
        self._least = 1.0
        """Lengths are those of the Hessian at the centre. Nowhere in the box is one less than this times that."""
        self._residual = 0.0
        if len(parametric.weights):
            self._hessians = np.array([response.form.hessian for response in responses])
            self._least = float(np.linalg.eigvalsh(form.basis.T @ self._hessians @ form.basis).min(initial=1.0))
            images = np.einsum("jab,kb->jka", self._hessians, self.points) @ form.basis
            residuals = images - np.einsum("jja->ja", images)[:, None]
            self._residuals = np.linalg.norm(residuals + residuals.transpose(1, 0, 2), axis=2) / 2
            self._residual = float(box.bilinear(self._residuals).max())
        self.gaps = box.bilinear(self._pairs)
        self.error = self._residual / self._least + math.sqrt(self.gaps.max() / self._least)
        """The length of e, at most."""
        if self._residual:
            self._pairs = self._pairs + self.error * self._residuals
            self.gaps = box.bilinear(self._pairs)
        self._worst: dict[int, tuple[Vector, Vector]] = {}

    def decided(self) -> tuple[Mask, Mask]:
        """The sides that have no multiplier anywhere in the box, and those that are tight all over it."""
        parametric, error = self._parametric, self.error
        normals = parametric.signs[:, None] * self._form.moved[parametric.places]
        slacks, multipliers = self._slacks.min(axis=0), self._multipliers.min(axis=0)
        loose = slacks > error * np.linalg.norm(normals, axis=1) + tolerances.FEASIBLE
        tight = np.zeros(len(loose), dtype=bool)
        rest = np.flatnonzero(~loose)
        if 0 < len(rest) <= normals.shape[1] and not len(parametric.weights):
            # e is a combination of the other sides' normals, by the errors in their multipliers.
            values, vectors = np.linalg.eigh(normals[rest] @ normals[rest].T)
            if values[0] > _INDEPENDENT * values[-1]:
                tight[rest] = multipliers[rest] > error * np.sqrt(vectors**2 @ (1 / values)) + tolerances.FEASIBLE
        return loose, tight

    def errors(self, directions: Vector) -> Vector:
        """Per row: the most by which interpolation misses the response in it."""
        return self.error * np.linalg.norm(directions @ self._form.basis, axis=1)

    def steepest(self, move: Vector) -> Vector:
        """The direction in which a move is longest, beside the errors."""
        return self._form.hessian @ move

    def least(self, direction: Vector, decision: Vector) -> Vector:
        """Controls of a function below `direction @ response`, which is close at `decision`."""
        box, form = self._box, self._form
        controls, reduced = box.linear(self.points @ direction), direction @ form.basis
        length, largest = float(np.linalg.norm(reduced)), float(self.gaps.max())
        if length * self.error <= tolerances.LP or largest <= 0:
            return controls - length * self.error
        shares = box.shares(decision)
        gap = max(float(shares @ self._pairs @ shares), largest / 30)
        # For any pull, `-pull * direction @ e <= gap - min(e H e + l @ s' + pull * direction @ e)`.
        weights = self._multipliers.min(axis=0) * (self._slacks.max(axis=0) == 0)
        cost = -(weights @ self._parametric.normals) @ form.basis
        solver, best = self._parametric.within(form, self._slacks.max(axis=0), "enclosure"), None
        pull = 2 * math.sqrt(gap * self._least) / length
        for _ in range(2 if len(weights) else 1):
            slopes = (cost + pull * reduced) / (2 * self._least)
            move = -slopes if (found := solver.solve(slopes)) is None else found[0]
            depth = self._least * float(move @ (2 * slopes + move))
            if best is None or (gap - depth) / pull < (gap - best[1]) / best[0]:
                best = pull, depth
            pull *= min(10.0, math.sqrt(gap / max(-depth, 1e-2 * gap)))
        assert best is not None
        return controls - (self.gaps - best[1]) / best[0]

    def worst(self, key: int, direction: Vector) -> tuple[Vector, Vector]:
        """Interpolate the corners' worst responses too. Returns the controls of their value in `direction`, and of
        a bound on what they cost the follower."""
        if key in self._worst:
            return self._worst[key]
        parametric, box, form = self._parametric, self._box, self._form
        moves = np.array([parametric.worst(response, key, direction) for response in self._responses])
        losses = self._multipliers @ (self._slacks - moves @ parametric.normals.T).T
        if len(parametric.weights):
            length = np.sqrt(np.einsum("ka,ka->k", moves @ form.hessian, moves).max())
            losses += np.einsum("jkb,kb->jk", moves @ self._hessians, moves) / 2
            losses += self._residuals * (length + self._residual / (2 * self._least))
        else:
            losses += moves @ form.hessian @ moves.T / 2
        self._worst[key] = box.linear((self.points + moves) @ direction), box.bilinear(losses)
        return self._worst[key]
