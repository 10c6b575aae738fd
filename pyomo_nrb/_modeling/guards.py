"""Constraints that stop an ordinary solver from answering a different problem than the user declared.

Solvers skip what they do not understand. So a guard uses a mutable Param without a value, whose name holds
the instruction: every solver and writer fails on it and quotes the name, while pprint, clone and pickle work.
"""

from __future__ import annotations

from typing import Any, Protocol

from pyomo.core import Param, Reals
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.constraint import ScalarConstraint

UNTRANSFORMED = (
    "This is a bilevel model. Solve it with SolverFactory(nrb), or apply TransformationFactory(nrb.extended) "
    "and then gdp.bigm before using another solver"
)


class Condition(Protocol):
    def holds(self) -> bool: ...


class _Speaking(type(ScalarBlock)):  # type: ignore[misc]
    def __repr__(cls) -> str:
        return f"<{UNTRANSFORMED}>"


class Notice(ScalarBlock, metaclass=_Speaking):
    """Carries the instruction as its name, and the Param.

    Its own ctype hides the Param from loops over the model. The LP writer and `scip_persistent` refuse an
    active one before they complain of two objectives, and print its name or its type.
    """

    def __init__(self) -> None:
        super().__init__(ctype=Notice)


Notice.__name__ = "BilevelModel_apply_nrb_extended"  # all that the GAMS and BARON writers print


class Guard(ScalarConstraint):
    """Active until it is deactivated and, if it has a condition, only while that holds."""

    notice: Notice
    condition: Condition | None = None

    @property
    def active(self) -> bool:
        return bool(self._active) and (self.condition is None or self.condition.holds())

    def activate(self) -> None:
        super().activate()
        if self.condition is None:
            self.notice.activate()

    def deactivate(self) -> None:
        super().deactivate()
        self.notice.deactivate()


def add_guard(block: Any, name: str, instruction: str, condition: Condition | None = None) -> None:
    notice = Notice()
    block.add_component(instruction, notice)
    notice.guard = Param(mutable=True, within=Reals)
    guard = Guard(expr=notice.guard == 0)
    guard.notice, guard.condition = notice, condition
    block.add_component(name, guard)
    if condition is not None:
        notice.deactivate()
