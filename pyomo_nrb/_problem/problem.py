"""A near-optimal robust bilevel problem, as numbers.

The columns w stack the leader's variables (the paper's x), each follower's optimal response (v), and one column for
the nonlinear part of each row or objective, which `Problem.terms` defines. So the rows are always linear, and
without the definitions they are a relaxation.

A *quantity* is a column or a row activity: quantity i < n is w[i], and quantity n + r is (matrix @ w)[r].
Every constraint is a bound on a quantity, and every objective is minimised.

In the paper's letters, a follower's rows are A x + B v <= b and its cost is d; a protected row is
G x + H z <= q, for each feasible z with d z <= d v + delta.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector
from pyomo_nrb._problem.conic import ConicProgram
from pyomo_nrb._problem.quadratic import Weighted
from pyomo_nrb._problem.terms import Terms

EPIGRAPH = "worst objective"
"""The name of the column that a robust objective adds."""


@dataclass(frozen=True)
class Multiplier:
    """A multiplier that the leader uses: `factor` times the rate at which the follower's least cost changes with
    the bounds of `row`."""

    row: int
    factor: float
    column: int | None
    value: float = 0.0
    """What the leader has fixed it to, if it has no column; otherwise what the column adds to it."""


@dataclass(frozen=True, eq=False)
class Follower:
    """If it is `polyhedral`, it minimises `(cost + prices @ w) @ y + y @ hessian @ y / 2` over its `columns` y."""

    name: str
    columns: Indices
    rows: Indices
    cost: Vector
    delta: float | None
    """In [0, inf]; None where the leader trusts the optimal response."""
    linear: bool = True
    """Whether it is a plain linear program: continuous, with `cost` alone, no multiplier that the leader uses, and no
    nonlinear term that holds its variables in a protected row."""
    prices: Sparse | None = None
    """Its columns by all columns, with entries in the leader's alone."""
    hessian: Sparse | None = None
    polyhedral: bool = True
    """Whether its cost is as above, and its rows are linear in its own variables, with constant coefficients."""
    convex: bool = True
    """Whether it is proven convex once integrality is dropped."""
    term: int | None = None
    """The column of its objective's nonlinear part, which it minimises `term_weight` times. If it is not
    `polyhedral`, that adds to `cost @ y`; otherwise the fields above hold it already."""
    term_weight: float = 1.0
    conic: ConicProgram | None = None
    """If it is convex but not polyhedral."""
    multipliers: tuple[Multiplier, ...] = ()
    weighted: Weighted | None = None
    """Its whole cost, if it would be polyhedral but for the leader's weights on its quadratic terms."""

    def slopes(self, point: Vector) -> Vector:
        """The linear part of its cost at the leader's decision."""
        return self.cost if self.prices is None else self.cost + self.prices @ point[: self.prices.shape[1]]

    def gradient(self, point: Vector) -> Vector:
        return self.slopes(point) if self.hessian is None else self.slopes(point) + self.hessian @ point[self.columns]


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
    terms: Terms | None = None
    has_logic: bool = False
    """Whether the leader has further constraints, such as disjunctions, that only the model holds."""

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def is_linear(self) -> bool:
        """Whether the rows and the followers' `cost` are all there is to it."""
        return self.terms is None and not self.has_logic and all(follower.linear for follower in self.followers)

    def has_fixed_cost(self, follower: Follower) -> bool:
        """Whether it is a linear program in which the leader moves the right-hand sides alone."""
        plain = follower.polyhedral and follower.prices is None and follower.hessian is None
        return follower.linear or (plain and not self.step[follower.columns].any())

    @cached_property
    def findings(self) -> dict[str, Any]:
        """Structure that was costly to detect, kept by whoever found it."""
        return {}

    @cached_property
    def decisions(self) -> Mask:
        """Per column: whether the leader chooses it outright. A term or a multiplier follows from the others."""
        chosen = np.ones(self.width, dtype=bool)
        for follower in self.followers:
            chosen[follower.columns] = False
            chosen[[used.column for used in follower.multipliers if used.column is not None]] = False
        if self.terms is not None:
            chosen[self.terms.columns] = False
        return chosen

    @cached_property
    def needed_terms(self) -> Mask:
        """Per term: whether a row or the leader's objective holds it, and not only a follower's objective."""
        used = self.cost != 0
        used[self.matrix.indices] = True
        return used[:0] if self.terms is None else used[self.terms.columns]

    def is_linear_in(self, protected: Protected) -> bool:
        """Whether the row's followers move it by constant slopes."""
        if self.terms is None or all(self.followers[j].linear for j in protected.followers):
            return True
        inside = self.terms.mentions[np.flatnonzero(self.inequality(protected)[0][self.terms.columns])].indices
        return not len(inside) or not any(np.isin(inside, self.followers[j].columns).any() for j in protected.followers)

    def quantities(self, point: Vector) -> Vector:
        return np.concatenate([point, self.matrix @ point])

    def completed(self, point: Vector) -> Vector:
        """A copy in which the terms' columns have their true values."""
        point = point.copy()
        if self.terms is not None:
            point[self.terms.columns] = self.terms.values(point)
        return point

    def gradient(self, normal: Vector, point: Vector) -> Vector:
        """Of `normal @ w`, with each quadratic term counted through the columns in it."""
        if self.terms is None:
            return normal
        gradient = normal + self.terms.gradient(normal[self.terms.columns], point)
        gradient[self.terms.columns[self.terms.quadratic]] = 0
        return gradient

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


def merged(followers: Sequence[Follower]) -> Follower:
    """Polyhedral followers as one, which has the same optimal responses. It has no delta."""
    sizes = [len(follower.columns) for follower in followers]
    prices, hessian = None, None
    width = next((follower.prices.shape[1] for follower in followers if follower.prices is not None), None)
    if width is not None:
        parts = [
            sparse.csr_array((n, width)) if f.prices is None else f.prices
            for f, n in zip(followers, sizes, strict=True)
        ]
        prices = sparse.csr_array(sparse.vstack(parts))
    if any(follower.hessian is not None for follower in followers):
        parts = [
            sparse.csr_array((n, n)) if f.hessian is None else f.hessian for f, n in zip(followers, sizes, strict=True)
        ]
        hessian = sparse.csr_array(sparse.block_diag(parts))
    return Follower(
        followers[0].name,
        np.concatenate([follower.columns for follower in followers]),
        np.concatenate([follower.rows for follower in followers]),
        np.concatenate([follower.cost for follower in followers]),
        delta=None,
        linear=False,
        prices=prices,
        hessian=hessian,
        multipliers=tuple(used for follower in followers for used in follower.multipliers),
    )


def linear_system(matrix: Sparse, lower: Vector, upper: Vector) -> Problem:
    """Bounds on the quantities, and nothing else."""
    width = matrix.shape[1]
    return Problem(sparse.csr_array(matrix), lower, upper, ("",) * len(lower), np.zeros(width), np.zeros(width), (), ())


def polyhedron(matrix: Sparse, limits: Vector, equality: Mask) -> Problem:
    """`matrix @ w <= limits` over free columns, with equality where `equality` says so."""
    free = np.full(matrix.shape[1], np.inf)
    return linear_system(matrix, np.append(-free, np.where(equality, limits, -np.inf)), np.append(free, limits))
