"""Change the user's model so that a failure, or Ctrl-C, leaves it as it was."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from pyomo.core import Block, BooleanVar, LogicalConstraint
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.stopping import checkpoint, stoppable
from pyomo_nrb._modeling.cloning import hushed
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.shortcuts import without_collection
from pyomo_nrb._transformations.settings import Settings
from pyomo_nrb._transformations.workspace import Workspace

logger = logging.getLogger(__name__)


def all_or_nothing(change: Callable[[ExitStack], object]) -> None:
    """`change` tells the stack how to take each of its steps back."""

    def attempt() -> None:
        with ExitStack() as undo:
            change(undo)
            checkpoint()
            undo.pop_all()

    with hushed(), without_collection():
        stoppable(attempt, Clock())


def edit(reading: Reading, settings: Settings, write: Callable[[Workspace], None]) -> None:
    """Write a reformulation, and log what the user should know of it."""

    def change(undo: ExitStack) -> None:
        workspace = Workspace(reading, settings, Clock(), undo)
        record = workspace.record
        supplied, unbounded, caveats = len(record.supplied), len(record.unbounded), len(record.caveats)
        write(workspace)
        _warn("%s", workspace.warnings)
        _warn("%s", record.caveats[caveats:])
        _warn(
            "The reformulation rests on unproven bounds that you supplied, and may cut off the optimum: %s.",
            record.supplied[supplied:],
        )
        if settings.derive_bounds:
            _warn("gdp.bigm and gdp.hull cannot encode this model. There is %s.", list(record.unbounded)[unbounded:])

    all_or_nothing(change)


def _warn(message: str, items: list[str]) -> None:
    if items:
        logger.warning(message, items[0] + (f" (and {len(items) - 1} more)" if len(items) > 1 else ""))


def remember_logic(model: Any, undo: ExitStack) -> None:
    """Be ready to take back an encoding: new components, deactivated logic, and the binaries of Booleans."""
    blocks = [(b, set(b.component_map())) for b in model.block_data_objects(descend_into=(Block, Disjunct))]
    active: list[Any] = []
    loose: list[tuple[Any, Any]] = []
    for block, _ in blocks:
        for component in block.component_objects((Disjunct, Disjunction, LogicalConstraint), descend_into=False):
            active += (part for part in (component, *component.values()) if part._active)
        loose += ((b, b._associated_binary) for b in block.component_data_objects(BooleanVar, descend_into=False))

    def restore() -> None:
        for block, names in blocks:
            for name in [name for name in block.component_map() if name not in names]:
                block.del_component(name)
        for part in active:
            part._active = True  # `activate` would also unfix an indicator, and wake every member
        for boolean, binary in loose:
            boolean._associated_binary = binary

    undo.callback(restore)
