"""`NearOptimalRobustLowerLevel`, the Block that declares a follower."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import Component, ComponentBase
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.duals import dual
from pyomo_nrb._modeling.guards import UNTRANSFORMED, add_guard

GUARD = "_nrb_untransformed"
_MISSING: Any = object()


@dataclass
class Declaration:
    """The block's keywords. As plain attributes, Pyomo would re-parent the components among them."""

    delta: Any
    lower: Any
    upper: Any
    variables: Any
    robust_objective: Any
    assume_convex: Any


class FollowerData(BlockData):
    """One follower."""

    def __getattr__(self, name: str) -> Any:
        # Not attributes of the class: the names stay free for components, such as a voltage angle or a Suffix.
        if name == "delta":
            return declared(self, "delta")
        if name == "dual":
            return functools.partial(dual, self)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_new_component = isinstance(value, Component) and value.parent_block() is None
        if name == "delta" and not is_new_component and self.component(name) is None:
            _require_delta(value)
            override(self, delta=value)
        else:
            super().__setattr__(name, value)


class NearOptimalRobustLowerLevel(Block):
    """A follower that may settle for any response within `delta` of its optimum.

    The variables, constraints and objective declared on the block and its sub-blocks are the follower's.
    Everything else in the model is the leader's. Takes the index sets and keywords of any Block, and:

    Args:
        delta: The tolerance, in the follower's objective units: a number or a Param. 0 protects against
            ties and `math.inf` against any feasible response. None or a negative value is the optimistic
            problem. Assign to `follower.delta` to change it.
        lower: An existing Block that is the follower, in place of declaring inside.
        upper: The Blocks or constraints to protect. By default, every leader constraint that mentions
            this follower's variables. The others hold for the optimal response only.
        variables: Follower variables declared outside the follower's block.
        robust_objective: Optimise the leader's worst near-optimal outcome.
        assume_convex: Vouch that the follower is convex and differentiable where that cannot be proven.

    `follower.dual(constraint)` is a variable that holds the constraint's multiplier at the optimal response.

    On an indexed block each keyword may be a dict or a rule `f(parent_block, *index)`. `delta`, `lower` and
    `variables` may also be components with the same index.

    Example:
        >>> m = pyo.ConcreteModel()
        >>> m.local = pyo.Var(bounds=(0, 8))
        >>> m.town = town = NearOptimalRobustLowerLevel(delta=25)
        >>> town.imports = pyo.Var(bounds=(0, None))
        >>> town.bill = pyo.Objective(expr=50 * town.imports)
        >>> town.demand = pyo.Constraint(expr=m.local + town.imports >= 10)
        >>> m.line = pyo.Constraint(expr=town.imports <= 6)
        >>> m.cost = pyo.Objective(expr=80 * m.local)
        >>> round(pyo.SolverFactory("nrb").solve(m).extra_info.objective, 6)
        360.0
    """

    _ComponentDataClass = FollowerData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not NearOptimalRobustLowerLevel:
            return super().__new__(cls)
        scalar = not args or (len(args) == 1 and args[0] is UnindexedComponent_set)
        return super().__new__(ScalarFollower if scalar else IndexedFollower)

    def __init__(
        self,
        *args: Any,
        delta: Any = _MISSING,
        lower: Any = None,
        upper: Any = None,
        variables: Any = None,
        robust_objective: Any = False,
        assume_convex: Any = False,
        **kwargs: Any,
    ) -> None:
        if delta is _MISSING:
            raise ModelError(
                "NearOptimalRobustLowerLevel needs delta=, the follower's tolerance. "
                "Pass delta=None for the optimistic problem."
            )
        if not (isinstance(delta, (Mapping, Component)) or _is_rule(delta)):
            _require_delta(delta)
        # A generator would be spent by the first solve, and cannot be cloned.
        upper, variables = (list(v) if hasattr(v, "__next__") else v for v in (upper, variables))
        self.__dict__["_nrb_declaration"] = Declaration(delta, lower, upper, variables, robust_objective, assume_convex)
        Block.__init__(self, *args, **kwargs)

    def _getitem_when_not_present(self, index: Any) -> Any:
        follower = super()._getitem_when_not_present(index)
        if follower.component(GUARD) is None:
            add_guard(follower, GUARD, UNTRANSFORMED)
        return follower


class ScalarFollower(FollowerData, NearOptimalRobustLowerLevel):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        NearOptimalRobustLowerLevel.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class IndexedFollower(NearOptimalRobustLowerLevel):
    def __setattr__(self, name: str, value: Any) -> None:
        if name != "delta":
            super().__setattr__(name, value)
            return
        self._nrb_declaration.delta = value
        for follower in self.values():
            follower.__dict__.get("_nrb_overrides", {}).pop("delta", None)


def override(follower: Any, **keywords: Any) -> None:
    """Change keywords for this follower alone."""
    follower.__dict__.setdefault("_nrb_overrides", {}).update(keywords)


def declared(follower: Any, keyword: str) -> Any:
    """The value of one of the block's keywords for this follower."""
    if keyword in follower.__dict__.get("_nrb_overrides", ()):
        return follower.__dict__["_nrb_overrides"][keyword]
    component, index = follower.parent_component(), follower.index()
    value = getattr(component.__dict__["_nrb_declaration"], keyword)
    if _is_rule(value):
        arguments = index if isinstance(index, tuple) else (index,) if component.is_indexed() else ()
        return value(follower.parent_block(), *arguments)
    if not component.is_indexed():
        return value
    by_index = isinstance(value, Component) and value.is_indexed() and value.dim() == component.dim()
    if isinstance(value, Mapping) or (by_index and keyword != "upper"):
        try:
            return value[index]
        except (KeyError, ValueError):
            raise ModelError(
                f"{keyword}= has no entry for follower '{follower.name}'. Give it one for each index."
            ) from None
    return value


def _is_rule(value: Any) -> bool:
    return callable(value) and not isinstance(value, (ComponentBase, NumericValue))


def _require_delta(value: Any) -> None:
    if isinstance(value, bool) or not (value is None or isinstance(value, (numbers.Real, NumericValue))):
        raise ModelError(f"delta must be a number, a Param or None, not {value!r}.")
