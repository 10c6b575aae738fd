"""A linear near-optimal robust bilevel problem.

The columns w stack the leader's variables (the paper's x) and each follower's optimal response (v).
A *quantity* is a column or a row activity: quantity i < n is w[i], and quantity n + r is (matrix @ w)[r].
Every constraint is a bound on a quantity, and every objective is minimised.

In the paper's letters, a follower's rows are A x + B v <= b and its cost is d; a protected row is
G x + H z <= q, for each feasible z with d z <= d v + delta.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no annotations

EPIGRAPH = "worst objective"
"""The name of the column that a robust objective adds."""


@dataclass(frozen=True, eq=False)
class Follower:
    name: str
    columns: Indices
    rows: Indices
    cost: Vector
    """Over `columns`."""
    delta: float | None
    """In [0, inf]; None where the leader trusts the optimal response."""
    linear: bool = True
    """False if the arrays hold only a relaxation of it: it has nonlinear terms, prices or integer variables."""


@dataclass(frozen=True)
class Protected:
    """One side of a leader row that must survive the near-optimal responses of `followers`."""

    row: int
    side: int
    """+1 for the row's upper bound, -1 for its lower bound."""
    followers: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    matrix: Sparse
    lower: Vector
    upper: Vector
    names: tuple[str, ...]
    """`lower`, `upper` and `names` have an entry per quantity."""
    step: Vector
    """The spacing of an integer column's values; 0 for a continuous column."""
    cost: Vector
    followers: tuple[Follower, ...]
    protected: tuple[Protected, ...]
    objective_scale: float = 1.0
    objective_offset: float = 0.0
    epigraph: Protected | None = None
    """With a robust objective: the last row, which keeps the last column above the leader's cost."""

    @property
    def width(self) -> int:
        return len(self.cost)

    def quantities(self, point: Vector) -> Vector:
        return np.concatenate([point, self.matrix @ point])

    def objective(self, cost: float) -> float:
        """A value of `cost @ w` in the user's sense and units."""
        return float(self.objective_scale * cost + self.objective_offset)

    def cost_of(self, objective: float) -> float:
        """The inverse of `objective`."""
        return (objective - self.objective_offset) / self.objective_scale

    def owned(self, follower: Follower) -> Indices:
        """The quantities whose bounds are the follower's constraints: its columns, then its rows."""
        return np.concatenate([follower.columns, self.width + follower.rows])

    def inequality(self, protected: Protected) -> tuple[Vector, float]:
        """The protected row as `normal @ w <= limit`."""
        start, end = self.matrix.indptr[protected.row : protected.row + 2]
        normal = np.zeros(self.width)
        normal[self.matrix.indices[start:end]] = protected.side * self.matrix.data[start:end]
        quantity = self.width + protected.row
        return normal, float(self.upper[quantity] if protected.side > 0 else -self.lower[quantity])

    def row_name(self, row: int) -> str:
        return self.names[self.width + row]

    def label(self, quantity: int, side: int) -> str:
        """A name for one side of a quantity: a one-sided row keeps its own."""
        two_sided = np.isfinite(self.lower[quantity]) and np.isfinite(self.upper[quantity])
        if quantity >= self.width and not two_sided:
            return self.names[quantity]
        return self.names[quantity] + (".ub" if side > 0 else ".lb")


def linear_system(matrix: Sparse, lower: Vector, upper: Vector) -> Problem:
    """Bounds on the quantities, and nothing else."""
    width = matrix.shape[1]
    return Problem(sparse.csr_array(matrix), lower, upper, ("",) * len(lower), np.zeros(width), np.zeros(width), (), ())


def polyhedron(matrix: Sparse, limits: Vector, equality: Mask) -> Problem:
    """`matrix @ w <= limits` over free columns, with equality where `equality` says so."""
    free = np.full(matrix.shape[1], np.inf)
    return linear_system(matrix, np.append(-free, np.where(equality, limits, -np.inf)), np.append(free, limits))
