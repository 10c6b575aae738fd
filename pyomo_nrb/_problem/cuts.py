"""Linear inequalities that join a relaxation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector


@dataclass(frozen=True, eq=False, slots=True)
class Cut:
    """`normal @ w <= limit`."""

    normal: Vector
    limit: float


def normalised(normals: Vector, limits: Vector) -> tuple[Vector, Vector]:
    """Shrink a long normal, but leave a short one: stretching it would stretch its rounding error."""
    lengths = np.maximum(1.0, np.linalg.norm(normals, axis=-1))
    normals = normals / lengths[..., None]
    normals[np.abs(normals) <= tolerances.NOISE] = 0
    return normals, limits / lengths
