"""What a method hands back to the solver, which verifies it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.status import Status

OWN_SEARCH = "nrb"


@dataclass(frozen=True, eq=False)
class Outcome:
    status: Status
    point: Vector | None = None
    """The best robust point. With `UNBOUNDED`, one far out on an improving ray, if the method has one."""
    bound: float = -math.inf
    """A lower bound on the unscaled problem's `cost @ w`."""
    nodes: int = 0
    rows: tuple[int, ...] = ()
    """With `NOT_ROBUST`: rows that cannot all be protected."""
    each_alone: bool = False
    """Whether each of `rows` is impossible to protect by itself."""
    booleans: tuple[bool | None, ...] = ()
    """Values for the leader's Boolean variables."""
    solver_time: float | None = None
    """The seconds spent inside an external solver."""
    method: str = ""
    """The method that `auto` chose."""
    detail: str = ""
    margin: float | None = None
    """The margin that the last pass kept, if one was needed."""
    prover: str = ""
    """Whose bound it is: `OWN_SEARCH`, or the name of another solver."""
    assumptions: tuple[str, ...] = ()
    """What else the bound rests on, as sentences."""
    fallbacks: tuple[Vector, ...] = ()
    """Worse solutions, the best last, for when `point` fails verification."""
    allowed_gap: float = 0.0
    """In `cost @ w`: how far from `bound` a solution is still optimal, by a tolerance that `assumptions` states."""


def relative_gap(objective: float | None, bound: float) -> float | None:
    """Both are in the leader's own units. None without a solution."""
    if objective is None:
        return None
    if objective:
        return abs(objective - bound) / abs(objective)
    return 0.0 if abs(bound) <= tolerances.GAP else math.inf


def shown_gap(objective: float | None, bound: float) -> str:
    """For a line of progress."""
    gap = relative_gap(objective, bound)
    return f"{gap:.2%}" if gap is not None and math.isfinite(gap) else "-"
