"""The conditions under which a transformed model is not ready for an ordinary solver."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.gdp import Disjunction

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.expressions import bounds_of
from pyomo_nrb._modeling.extraction import read_delta
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.shortcuts import plain_terms
from pyomo_nrb._modeling.walking import parameters_in, variables_in


@dataclass
class OpenDisjunctions:
    """Holds until the block's disjunctions are encoded. `highs` and `scip_direct` would ignore them."""

    block: Any

    def holds(self) -> bool:
        return next(self.block.component_data_objects(Disjunction, active=True), None) is not None


@dataclass
class ChangedData:
    """Holds once data changes that went into vertices, bounds or coefficients as plain numbers."""

    parameters: list[tuple[Any, Any]] = field(default_factory=list)
    fixed: list[tuple[Any, Any]] = field(default_factory=list)
    bounds: list[tuple[Any, float, float]] = field(default_factory=list)
    frozen_deltas: list[tuple[Any, float | None]] = field(default_factory=list)
    live_deltas: list[tuple[Any, Any]] = field(default_factory=list)
    """Followers whose delta Param stands in the reformulation itself."""

    @classmethod
    def watching(cls, reading: Reading) -> ChangedData:
        expressions = [component.expr for component in reading.constraints + reading.follower_objectives]
        expressions += [bound for v in reading.variables for bound in (v.lower, v.upper)]
        changes = cls(bounds=[(v, *bounds_of(v)) for v in reading.variables])
        changes.watch(expressions)
        return changes

    def watch(self, expressions: list[Any]) -> None:
        expressions = [e for e in expressions if not _holds_no_data(e)]
        parameters = {id(p): p for e in expressions for p in parameters_in(e)}
        fixed = {id(v): v for e in expressions for v in variables_in(e) if v.fixed}
        self.parameters += [(p, p.value) for p in parameters.values()]
        self.fixed += [(v, v.value) for v in fixed.values()]

    def holds(self) -> bool:
        return self.culprit() is not None

    def culprit(self) -> str | None:
        for parameter, number in self.parameters:
            if parameter(exception=False) != number:
                return f"Param '{parameter.name}'"
        for variable, number in self.fixed:
            if not variable.fixed or variable.value != number:
                return f"The fixed variable '{variable.name}'"
        for variable, lower, upper in self.bounds:
            low, high = variable.bounds
            if (-math.inf if low is None else low) < lower or (math.inf if high is None else high) > upper:
                return f"A bound of '{variable.name}'"
        for follower, delta in self.frozen_deltas:
            if _delta(follower) != delta:
                return f"delta of '{follower.name}'"
        for follower, parameter in self.live_deltas:
            now = _delta(follower)
            if declared(follower, "delta") is not parameter or now is None or not math.isfinite(now):
                return f"delta of '{follower.name}'"
        return None


def _holds_no_data(expression: Any) -> bool:
    """A quick test, which spares most rows two walks."""
    if isinstance(expression, RelationalExpression):
        return all(map(_holds_no_data, expression.args))
    return expression.__class__ in native_types or plain_terms(expression) is not None


def _delta(follower: Any) -> float | None:
    try:
        return read_delta(follower)
    except ModelError:
        return math.nan
