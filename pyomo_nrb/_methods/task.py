"""What the solver hands to a method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._numerics.clock import Clock
from pyomo_nrb._numerics.scaling import Scaled


@dataclass(frozen=True, eq=False)
class Task:
    reading: Reading
    scaled: Scaled
    config: Any
    """The solver's options."""
    clock: Clock
    log: Callable[[str], None]
