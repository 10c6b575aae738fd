"""The nodes of the search tree.

A *side* is a bound of a quantity: with n quantities, side i is the lower bound of i, and side n + i its upper bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.cuts import Cut

States: TypeAlias = NDArray[np.int8]
RELEASED, OPEN, TIGHT = 0, 1, 2
"""What a node knows of a side: no follower has a multiplier on it; nothing; its slack is zero."""


@dataclass(frozen=True, eq=False, slots=True)
class Relaxed:
    """The solution of a node's LP. An unbounded one has `bound` -inf and an improving `ray` from `point`."""

    bound: float
    point: Vector
    quantities: Vector
    """At `point`, or part of the way along `ray`, where every slack that the ray opens is positive."""
    basis: Any
    basic: Indices | None
    cuts: tuple[Cut, ...]
    """The rows that `basis` was found with."""
    ray: Vector | None = None


@dataclass(eq=False, slots=True)
class Node:
    relaxed: Relaxed
    """Its parent's, until it is solved."""
    sides: States
    limits: tuple[tuple[int, float, float], ...] = ()
    """Tightened bounds: (column, lower, upper)."""
    cuts: tuple[Cut, ...] = ()
    spare: tuple[tuple[Vector | Sparse, Vector, int], ...] = ()
    """(normals, limits, count): the first `count` of these cuts belong to siblings. Their reverses only keep the
    subtrees apart, so they join the LP once a solution needs them."""
    settled: frozenset[int] = frozenset()
    """Protected rows that the cuts make robust."""
    bases: tuple[tuple[int, bytes], ...] = ()
    """The adversaries' bases, or an empty key for a move, that ancestors branched on."""
    depth: int = 0
    responds: bool = False
    """Whether its solution is known to be bilevel feasible."""
    curves: tuple[Any, ...] = ()
    """Convex constraints of its subtree, which the handler that added them enforces by cuts."""
    is_solved: bool = False
    """Whether `relaxed` is its own already, from a trial."""
    box: Vector | None = None
    """Further limits, one per side. Nodes share it, so it is replaced and never changed."""

    @property
    def optimistic(self) -> bool:
        """Whether nothing on its path depends on delta."""
        return not self.cuts

    @property
    def bound(self) -> float:
        return self.relaxed.bound

    def child(self) -> Node:
        inherited = self.limits, self.cuts, self.spare, self.settled, self.bases
        return Node(self.relaxed, self.sides.copy(), *inherited, self.depth + 1, curves=self.curves, box=self.box)

    def within(self, column: int, lower: float, upper: float) -> Node:
        child = self.child()
        child.limits += ((column, lower, upper),)
        return child

    def tighten(self, sides: Indices | int) -> None:
        count = len(self.sides)
        self.sides[(sides + count // 2) % count] = RELEASED
        self.sides[sides] = TIGHT


class Children(NamedTuple):
    """The children of a node that have yet to be made, the most promising first."""

    bounds: list[float]
    order: list[int]
    make: Callable[[int], Node]
    depth: int
    optimistic: bool
    taken: int = 0

    @property
    def bound(self) -> float:
        return self.bounds[self.taken] if self.taken < len(self.bounds) else math.inf

    def take(self) -> tuple[Node, Children]:
        """The next, and the others."""
        return self.make(self.order[self.taken]), Children(*self[:-1], self.taken + 1)


NO_CHILDREN = Children([], [], lambda _: NotImplemented, 0, False)


def children(parent: Node, penalties: Vector, make: Callable[[int], Node], robust: bool = False) -> Children:
    """`make(i)` is a child whose value exceeds its parent's by at least `penalties[i]`."""
    order = np.argsort(penalties, kind="stable")
    bounds = (parent.relaxed.bound + penalties[order]).tolist()
    return Children(bounds, order.tolist(), make, parent.depth + 1, parent.optimistic and not robust)
