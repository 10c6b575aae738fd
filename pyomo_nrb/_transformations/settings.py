"""The options that shape a reformulation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pyomo.common.config import Bool, ConfigValue, PositiveInt

from pyomo_nrb._engines.vertices import VERTEX_LIMIT
from pyomo_nrb._problem import tolerances


@dataclass(frozen=True)
class Settings:
    derive_bounds: bool = True
    slack_bound: float | None = None
    multiplier_bound: float | None = None
    vertex_limit: int = VERTEX_LIMIT
    primal_rows: bool = True
    strong_duality: bool = False
    linear_certificate: bool = True
    margin: float = tolerances.MARGIN
    epsilon: float | None = None
    relaxed: bool = False
    """Whether to start from a relaxation, with a margin of zero, where no closed form is exact."""


def positive_number(value: Any) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError("expected a positive, finite number")
    return float(value)


def declare_shared_options(config: Any) -> None:
    """The settings that the transformations and the solver both take."""
    config.declare("vertex_limit", ConfigValue(VERTEX_LIMIT, PositiveInt, "The most vertices of one polyhedron."))
    config.declare("primal_rows", ConfigValue(True, Bool, "Also state protected rows at the optimal response."))
    config.declare("strong_duality", ConfigValue(False, Bool, "Add the strong-duality inequality."))
    config.declare("margin", ConfigValue(tolerances.MARGIN, positive_number, "By how much a strict inequality holds."))
