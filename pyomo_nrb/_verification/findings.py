"""What the check finds, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Protected


@dataclass(frozen=True, eq=False)
class Optimality:
    gap: float
    """The follower's cost less its optimum: inf if it is unbounded, nan if it has no feasible response."""
    ok: bool
    bounded: bool | None = None
    """Whether its near-optimal set is bounded; None without a delta or an optimum, or if it is not known."""
    prices: Vector | None = None
    """Per row: the rate at which its least cost changes with the right-hand side. NaN where there is none."""
    response: Vector | None = None
    """An optimal one."""
    note: str = ""
    ray: Vector | None = None
    """A direction in which its cost falls for ever: without limit, or towards a value that no response attains."""
    drift: float = 0.0
    """How far `response` lies from the checked one, relatively, where a curved cost is too flat for the gap to tell."""
    wrong_multipliers: bool = False
    """Whether those that the leader uses are not optimal ones."""


@dataclass(frozen=True, eq=False)
class Finding:
    """About one follower."""

    optimality: Optimality
    worst: list[Vector | None] = field(default_factory=list)
    """Per direction that was asked about: the move to the near-optimal response that goes furthest, or None if there
    is no limit. Empty if the follower has no optimum."""


@dataclass(frozen=True, eq=False)
class WorstCase:
    protected: Protected
    margin: float
    """The row's slack at the worst response: -inf if that is unbounded, nan if there is no optimal one."""
    ok: bool
    steepness: float
    """The row's Lipschitz constant in the followers' variables; infinite where none is known."""
    allowed: float = 0.0
    """If the margin is negative: how much of it passes as rounding error."""
    change: tuple[Vector, Indices, Vector] | None = None
    """The checked point, the followers' columns, and their worst values."""

    @cached_property
    def point(self) -> Vector | None:
        """The checked point with the worst responses put in."""
        if self.change is None:
            return None
        point = self.change[0].copy()
        point[self.change[1]] = self.change[2]
        return point


@dataclass(frozen=True, eq=False)
class Check:
    """`excess` and `violated` have an entry per quantity."""

    excess: Vector
    violated: Mask
    fractional: Mask
    followers: tuple[Optimality, ...]
    worst_cases: tuple[WorstCase, ...]

    @property
    def bilevel_feasible(self) -> bool:
        faulty = self.violated.any() or self.fractional.any()
        return not faulty and all(f.ok and not f.wrong_multipliers for f in self.followers)

    @property
    def ok(self) -> bool:
        """A robust objective's row counts like any other, so the point must hold its worst value."""
        return self.bilevel_feasible and all(case.ok for case in self.worst_cases)
