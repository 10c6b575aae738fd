"""Linear inequalities that join a relaxation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector


@dataclass(frozen=True, eq=False, slots=True)
class Cut:
    """`values @ w[columns] <= limit`, with each column once."""

    columns: Indices
    values: Vector
    limit: float
    optional: bool = False
    """Whether it may be dropped once it is slack, since whoever made it would make it again."""

    @classmethod
    def of(cls, normal: Vector, limit: float, optional: bool = False) -> Cut:
        columns = np.flatnonzero(normal)
        return cls(columns, normal[columns], float(limit), optional)

    @classmethod
    def summing(cls, columns: Indices, values: Vector, limit: float, optional: bool = False) -> Cut:
        """Normalised, from entries that may name a column twice."""
        distinct, places = np.unique(columns, return_inverse=True)
        values, scaled = normalised(np.bincount(places, values, len(distinct)).astype(float), np.array(limit))
        return cls(distinct[values != 0], values[values != 0], float(scaled), optional)

    def normal(self, width: int) -> Vector:
        normal = np.zeros(width)
        normal[self.columns] = self.values
        return normal

    def excess(self, point: Vector) -> float:
        return float(self.values @ point[self.columns] - self.limit)

    def equals(self, other: Cut) -> bool:
        same = self.limit == other.limit and np.array_equal(self.columns, other.columns)
        return same and np.array_equal(self.values, other.values)


def normalised(normals: Vector, limits: Vector) -> tuple[Vector, Vector]:
    """Shrink a long normal, but leave a short one: stretching it would stretch its rounding error."""
    lengths = np.maximum(1.0, np.linalg.norm(normals, axis=-1))
    normals = normals / lengths[..., None]
    normals[np.abs(normals) <= tolerances.NOISE] = 0
    return normals, limits / lengths
