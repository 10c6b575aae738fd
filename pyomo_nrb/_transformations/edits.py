"""Changes to the user's model that can be taken back."""

from __future__ import annotations

import copy
from contextlib import ExitStack
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_nrb._engines.clock import Clock


class Edits:
    """Each change to what existed before goes through a method here, which tells `undo` how to take it back."""

    def __init__(self, undo: ExitStack, clock: Clock) -> None:
        self._undo, self._clock = undo, clock

    def add(self, block: Any, name: str, component: Any) -> Any:
        self._clock.remaining()
        block.add_component(name, component)
        self._undo.callback(block.del_component, component)
        return component

    def new_member(self, container: Any, index: Any) -> Any:
        self._clock.remaining()
        member = container[index]
        self._undo.callback(container.__delitem__, index)
        return member

    def deactivate(self, component: Any) -> None:
        component.deactivate()
        self._undo.callback(component.activate)

    def assign(self, owner: Any, name: str, value: Any) -> None:
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def restate(self, constraint: Any, relation: Any) -> None:
        self._undo.callback(constraint.set_value, constraint.expr)
        constraint.set_value(relation)

    def remember(self, state: Any) -> None:
        """Be ready to restore its attributes, and what they contain."""
        self._undo.callback(vars(state).update, {name: _copied(part) for name, part in vars(state).items()})


def _copied(part: Any) -> Any:
    """`copy.copy` of a ComponentMap may share its entries."""
    return ComponentMap(part.items()) if isinstance(part, ComponentMap) else copy.copy(part)
