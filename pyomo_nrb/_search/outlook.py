"""What a solved node's basis tells of its children."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._search.nodes import Node
from pyomo_nrb._search.penalties import EdgeCone
from pyomo_nrb._search.relaxation import Relaxation, with_cuts

_BLOCK_ENTRIES = 1_000_000


class Outlook:
    """A solved node's slacks, and lower bounds on how far further constraints would raise its value."""

    def __init__(self, relaxation: Relaxation, node: Node) -> None:
        self.relaxation, self.node = relaxation, node
        self.quantities = at = node.relaxed.quantities[: len(relaxation.problem.lower)]
        self.slacks = relaxation.limits + np.concatenate([at, -at])

    def of_cuts(self, normals: Vector, limits: Vector) -> Vector:
        return self._penalties(-normals, normals @ self.node.relaxed.point - limits)

    def of_sides(self, sides: Indices) -> Vector:
        """For making each tight."""
        step = max(1, _BLOCK_ENTRIES // self.relaxation.problem.width)
        if len(sides) > step:
            return np.concatenate([self.of_sides(sides[i : i + step]) for i in range(0, len(sides), step)])
        return self._penalties(self.relaxation.normals(sides), self.slacks[sides])

    def speeds(self) -> Vector | None:
        """Per side: the most that it can rise for each unit of cost. None if that is unknown, or too dear."""
        relaxation = self.relaxation
        return self._cone.speeds(relaxation.rows) if relaxation.is_dense and self._cone is not None else None

    def _penalties(self, normals: Vector, rises: Vector) -> Vector:
        return np.zeros(len(rises)) if self._cone is None else self._cone.penalties(normals, rises)

    @cached_property
    def _cone(self) -> EdgeCone | None:
        relaxation, relaxed = self.relaxation, self.node.relaxed
        if relaxed.basic is None:
            return None
        n, count = relaxation.problem.width, len(self.quantities)
        lower, upper = with_cuts(*relaxation.bounds(self.node), relaxed.cuts)
        kept = np.ones(len(lower), dtype=bool)
        kept[relaxed.basic] = False
        basic = ~kept[:n]
        rows = relaxation.rows[n + np.flatnonzero(kept[n:count])]
        binding = [cut.normal(n) for cut, nonbasic in zip(relaxed.cuts, kept[count:], strict=True) if nonbasic]
        if binding and relaxation.is_dense:
            rows = np.concatenate([rows, binding])
        elif binding:
            rows = sparse.csr_array(sparse.vstack([rows, sparse.csr_array(np.array(binding))]))
        kept[:n] = True
        at = relaxed.quantities
        return EdgeCone(rows, basic, relaxation.problem.cost, (at - lower)[kept], (upper - at)[kept])
