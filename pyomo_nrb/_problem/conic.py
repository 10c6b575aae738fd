"""A follower's problem at one decision of the leader."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.cones import Cone
from pyomo_nrb._problem.problem import Mask, Sparse, Vector


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimise `cost @ z + |factor @ z| ** 2 / 2`.

    The first entries of `limits - matrix @ z` are nonnegative, or zero where `equality` says so. The rest lie
    in `cones`, in turn.
    """

    cost: Vector
    factor: Sparse
    matrix: Sparse
    limits: Vector
    equality: Mask
    cones: tuple[Cone, ...]
    integer: Mask

    def spans(self) -> Iterator[tuple[Cone, slice]]:
        start = len(self.equality)
        for cone in self.cones:
            yield cone, slice(start, start + len(cone.interior))
            start += len(cone.interior)

    def around(self, point: Vector) -> Conic:
        """The same problem in the move `z - point`."""
        cost = self.cost + self.factor.T @ (self.factor @ point)
        return dataclasses.replace(self, cost=cost, limits=self.limits - self.matrix @ point)

    def towards(self, direction: Vector) -> Conic:
        """Maximise `direction @ z` instead."""
        return dataclasses.replace(self, cost=-direction, factor=sparse.csr_array((0, len(direction))))

    def with_rows(self, matrix: Sparse, limits: Vector, equality: bool = False) -> Conic:
        count = len(self.equality)
        return dataclasses.replace(
            self,
            matrix=sparse.csr_array(
                sparse.vstack([self.matrix[:count], sparse.csr_array(matrix), self.matrix[count:]])
            ),
            limits=np.concatenate([self.limits[:count], limits, self.limits[count:]]),
            equality=np.append(self.equality, np.full(len(limits), equality)),
        )

    def with_cone(self, cone: Cone, matrix: Sparse, limits: Vector) -> Conic:
        stacked = sparse.csr_array(sparse.vstack([self.matrix, matrix]))
        return dataclasses.replace(
            self, matrix=stacked, limits=np.append(self.limits, limits), cones=(*self.cones, cone)
        )

    def keeping(self, lines: Mask) -> Conic:
        """With only these rows and cones."""
        return dataclasses.replace(
            self,
            matrix=self.matrix[np.flatnonzero(lines)],
            limits=self.limits[lines],
            equality=self.equality[lines[: len(self.equality)]],
            cones=tuple(cone for cone, span in self.spans() if lines[span.start]),
        )
