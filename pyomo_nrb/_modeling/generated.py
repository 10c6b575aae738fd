"""The block that transformations write to. The reader looks past it, to the model as it was declared."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import ScalarBlock


@dataclass
class Record:
    """What the transformations have done to a model. It is cloned and pickled with it."""

    deactivated: list[Any] = field(default_factory=list)
    """The user's objectives and the followers' guards."""
    sources: dict[str, Any] = field(default_factory=dict)
    """The user's component behind each label."""
    slacks: dict[str, Any] = field(default_factory=dict)
    """The slack variable of each follower inequality, by label."""
    multipliers: dict[str, Any] = field(default_factory=dict)
    """The multiplier of each follower constraint, by label."""
    pairs: Any = field(default_factory=ComponentMap)
    """By complementarity disjunction: its slack and its multiplier."""
    robustness: dict[str, str] = field(default_factory=dict)
    """By follower, the formulation that protects against it."""
    supplied: list[str] = field(default_factory=list)
    """Quantities that rest on a bound from the user."""
    obstacles: Any = field(default_factory=ComponentMap)
    """By variable without a bound: why it has none, and the remedies."""
    unbounded: dict[str, None] = field(default_factory=dict)
    """Those of the obstacles that matter, because their variable is in a disjunction. An ordered set."""
    caveats: list[str] = field(default_factory=list)
    """Why the reformulation's optimum may not be the true one."""
    points: dict[str, list[Any]] = field(default_factory=dict)
    """By follower: its variables, then the auxiliary ones of its KKT conditions."""
    strengthened: list[str] = field(default_factory=list)
    """The followers that have their duality rows."""
    stand_ins: Any = field(default_factory=ComponentMap)
    """By constraint or objective: the variable that takes the place of its nonlinear term."""

    def first_unbounded(self) -> str:
        """The first of `unbounded`, without its remedies."""
        return next(iter(self.unbounded)).rpartition(": ")[0]


class GeneratedBlock(ScalarBlock):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.record = Record()


def generated_around(component: Any) -> Any:
    """The generated block that holds a component, or None."""
    while component is not None and not isinstance(component, GeneratedBlock):
        component = component.parent_block()
    return component
