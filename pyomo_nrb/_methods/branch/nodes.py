"""The nodes of the search tree, and the LP that bounds them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._numerics import tolerances
from pyomo_nrb._numerics.clock import Clock
from pyomo_nrb._numerics.lp import LinearProgram, LPStatus
from pyomo_nrb._numerics.regions import Region
from pyomo_nrb._problem.problem import Problem, Vector


@dataclass(frozen=True, eq=False, slots=True)
class Cut:
    """`normal @ w <= limit`."""

    normal: Vector
    limit: float

    @classmethod
    def of(cls, normal: Vector, limit: float) -> Cut:
        """Shrink a long normal, but leave a short one: stretching it would stretch its rounding error."""
        length = max(1.0, float(np.linalg.norm(normal)))
        normal = normal / length
        normal[np.abs(normal) <= tolerances.NOISE] = 0
        return cls(normal, limit / length)

    def reverse(self, margin: float = 0.0) -> Cut:
        return Cut(-self.normal, -self.limit - margin)


@dataclass(frozen=True, eq=False, slots=True)
class Relaxed:
    """The solution of a node's LP. An unbounded one has `bound` -inf and an improving `ray` from `point`."""

    bound: float
    point: Vector
    quantities: Vector
    """At `point`, or part of the way along `ray`, where every slack that the ray opens is positive."""
    basis: Any
    cuts: tuple[Cut, ...]
    """The rows that `basis` was found with."""
    ray: Vector | None = None


@dataclass(eq=False, slots=True)
class Node:
    relaxed: Relaxed
    limits: tuple[tuple[int, float, float], ...] = ()
    """Tightened bounds: (quantity, lower, upper)."""
    released: tuple[tuple[int, int, int], ...] = ()
    """Follower constraints whose multiplier is zero: (follower, its quantity, side)."""
    cuts: tuple[Cut, ...] = ()
    settled: frozenset[int] = frozenset()
    """Protected rows that the cuts make robust."""
    bases: tuple[tuple[int, bytes], ...] = ()
    """The adversaries' bases that ancestors branched on."""
    unexplored: list[Region] = field(default_factory=list)
    """If not empty, the node stands for what lies outside these regions, and has yet to be split by facet."""
    depth: int = 0

    def child(self) -> Node:
        return Node(
            self.relaxed,
            self.limits,
            self.released,
            self.cuts,
            self.settled,
            self.bases,
            depth=self.depth + 1,
        )


class Relaxation:
    """The high-point LP, moved from node to node."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._problem = problem
        self._lp = LinearProgram(problem.matrix, problem.cost, problem.lower, problem.upper, clock)
        self._cuts: tuple[Cut, ...] = ()
        self._last: Relaxed | None = None

    def bounds(self, node: Node | None) -> tuple[Vector, Vector]:
        lower, upper = self._problem.lower.copy(), self._problem.upper.copy()
        for quantity, low, high in node.limits if node else ():
            lower[quantity] = max(lower[quantity], low)
            upper[quantity] = min(upper[quantity], high)
        return lower, upper

    def solve(self, node: Node | None, cutoff: float) -> Relaxed | None:
        """Solve a node (None for the root) from its parent's basis. None if nothing in it beats `cutoff`."""
        lower, upper = self.bounds(node)
        if (lower > upper).any():
            return None
        lp = self._lp
        if node is not None:
            if node.relaxed is not self._last:
                self._load(node.relaxed.cuts)
                lp.restore_basis(node.relaxed.basis)
            self._load(node.cuts)
        self._last = None
        lp.set_bounds(lower, upper)
        status = lp.solve(cutoff)
        if status is LPStatus.UNBOUNDED:
            return self._unbounded(lower, upper)
        if status is not LPStatus.OPTIMAL or lp.value() >= cutoff:
            return None
        quantities = lp.quantities()
        self._last = Relaxed(lp.value(), quantities[: lp.width], quantities, lp.save_basis(), self._cuts)
        return self._last

    def _load(self, cuts: tuple[Cut, ...]) -> None:
        if cuts is self._cuts:
            return
        shared = 0
        for loaded, wanted in zip(self._cuts, cuts, strict=False):
            if loaded is not wanted:
                break
            shared += 1
        self._lp.keep_rows(self._problem.matrix.shape[0] + shared)
        for cut in cuts[shared:]:
            self._lp.add_row(cut.normal, cut.limit)
        self._cuts = cuts

    def _unbounded(self, lower: Vector, upper: Vector) -> Relaxed | None:
        """Find a point and a ray by bounded LPs, which also confirms that the node is unbounded."""
        lp, n = self._lp, self._problem.width
        lower = np.append(lower, [-math.inf] * len(self._cuts))
        upper = np.append(upper, [cut.limit for cut in self._cuts])
        reach = np.append(np.ones(n), np.full(lp.height, math.inf))
        try:
            lp.set_bounds(np.where(np.isinf(lower), -reach, 0), np.where(np.isinf(upper), reach, 0))
            if lp.solve() is not LPStatus.OPTIMAL or lp.value() >= 0:
                raise NumericalError("HiGHS calls an LP unbounded that has no improving ray.")
            ray = lp.point()
            lp.set_bounds(lower, upper)
            lp.set_cost(np.zeros(n))
            if lp.solve() is LPStatus.INFEASIBLE:
                return None
            point = lp.point()
            ray *= np.abs(point).max(initial=1.0)
            return Relaxed(-math.inf, point, self._problem.quantities(point + ray), lp.save_basis(), self._cuts, ray)
        finally:
            lp.set_bounds(lower, upper)
            lp.set_cost(self._problem.cost)
