"""Walk expressions safely from any thread.

Pyomo's `identify_*` functions keep one visitor each for the whole process. Two threads in one get each other's
variables, and an exception halfway breaks it for good. Here each walk has a visitor to itself.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.visitor import IdentifyMutableParamVisitor, IdentifyVariableVisitor
from pyomo.repn import generate_standard_repn

from pyomo_nrb._engines.stopping import checkpoint
from pyomo_nrb._modeling.cloning import ONE_THREAD

_idle: dict[str, list[Any]] = {"variables": [], "unfixed": [], "parameters": []}
"""A new visitor costs more than most walks. Only one that finished its walk comes back."""


def variables_in(expression: Any, include_fixed: bool = True) -> list[Any]:
    """Each once, in order of first mention."""
    idle = _idle["variables" if include_fixed else "unfixed"]
    return _walk(expression, idle, IdentifyVariableVisitor, include_fixed)


def parameters_in(expression: Any) -> list[Any]:
    """The mutable ones."""
    return _walk(expression, _idle["parameters"], IdentifyMutableParamVisitor)


def standard_form(expression: Any, quadratic: bool = True) -> Any:
    """Pyomo's `generate_standard_repn`, which gives a nonlinear part to the shared visitor."""
    checkpoint()
    with ONE_THREAD:
        return generate_standard_repn(expression, quadratic=quadratic)


def _walk(expression: Any, idle: list[Any], kind: type, *arguments: Any) -> list[Any]:
    checkpoint()
    try:
        visitor = idle.pop()
    except IndexError:
        visitor = kind(*arguments)
    found = list(visitor.walk_expression(expression))
    idle.append(visitor)
    return found
