"""The output block of the transformations, and changes to the model that can be taken back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Param, Var
from pyomo.core.expr.numvalue import is_constant

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import ModelError
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.generated import GeneratedBlock
from pyomo_nrb._modeling.guards import add_guard
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.system import System, system_of
from pyomo_nrb._transformations.readiness import ChangedData, OpenDisjunctions
from pyomo_nrb._transformations.settings import Settings
from pyomo_nrb._transformations.sums import combine

_Made = TypeVar("_Made")


class Workspace:
    """Each change to what existed before goes through a method that tells `undo` how to take it back."""

    def __init__(
        self, reading: Reading, settings: Settings, clock: Clock, undo: ExitStack, watched: bool = True
    ) -> None:
        """Without `watched`, the model is a private copy whose data cannot change."""
        self.reading, self.problem, self.settings, self.clock = reading, reading.problem, settings, clock
        self.warnings: list[str] = []
        self.proven_infeasible = False
        """Whether it has turned out that no point is bilevel feasible."""
        self.guarded: list[Any] = []
        """The multipliers that must exceed the margin."""
        self.has_strict_cuts = False
        """Whether some cut must hold by the margin."""
        self.integral: set[int] = set()
        """The ids of continuous variables that take integer values alone."""
        self._undo = undo
        self._made: dict[Hashable, Any] = {}
        earlier = [block for block in reading.generated if block.parent_block() is reading.model]
        self.root = earlier[0] if earlier else self._new_root(watched)
        self.record = self.root.record
        self.changes: ChangedData = self.root.changed_data.condition
        culprit = self.changes.culprit()
        if culprit is not None:
            raise ModelError(
                f"{culprit} has changed since the model was transformed. Transform a fresh copy of the "
                "original model, for instance with create_using()."
            )
        for state in (self.record, self.changes):
            undo.callback(vars(state).update, {name: _copied(part) for name, part in vars(state).items()})
        self.columns = reading.variables + [self.record.stand_ins.get(c, term) for term, c in reading.terms]
        if self.problem.epigraph is not None:
            self.columns.append(self.root.worst_objective)
        if settings.epsilon is not None and self.root.component("epsilon") is None:
            self.add(self.root, "epsilon", Param(mutable=True, initialize=settings.epsilon))
            self.caveat("Complementarity is relaxed by epsilon, so responses are only nearly optimal.")

    @cached_property
    def positions(self) -> dict[int, int]:
        """The column of each variable, by id."""
        return {id(variable): j for j, variable in enumerate(self.reading.variables)}

    @cached_property
    def all_linear(self) -> bool:
        """Whether every follower is a plain linear program."""
        return all(follower.linear for follower in self.problem.followers)

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.problem, self.clock)

    def once(self, make: Callable[..., _Made], *arguments: Hashable) -> _Made:
        """`make(self, *arguments)`, which is called the first time only."""
        if (make, arguments) not in self._made:
            self._made[make, arguments] = make(self, *arguments)
        made: _Made = self._made[make, arguments]
        return made

    def system(self, j: int) -> System:
        return self.once(_system, j)

    def add(self, block: Any, name: str, component: Any) -> Any:
        self.clock.remaining()
        block.add_component(name, component)
        self._undo.callback(block.del_component, component)
        return component

    def new_block(self, container: Any, label: Any, source: Any) -> Any:
        self.clock.remaining()
        self.record.sources[label] = source
        block = container[label]
        self._undo.callback(container.__delitem__, label)
        return block

    def deactivate(self, component: Any) -> None:
        if component.active:
            component.deactivate()
            self._undo.callback(component.activate)
            self.record.deactivated.append(component)

    def assign(self, owner: Any, name: str, value: Any) -> None:
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def caveat(self, text: str) -> None:
        if text not in self.record.caveats:
            self.record.caveats.append(text)

    def keep_positive(self, block: Any, multiplier: Any) -> None:
        if self.settings.relaxed:
            block.positive = Constraint(expr=multiplier >= self.root.margin)
            self.guarded.append(multiplier)
        else:
            multiplier.setlb(self.settings.margin)

    def restate(self, constraint: Any, relation: Any) -> None:
        self._undo.callback(constraint.set_value, constraint.expr)
        constraint.set_value(relation)

    def delta(self, j: int) -> Any:
        """Follower j's delta for a right-hand side, where a Param stays mutable."""
        block = self.reading.followers[j]
        delta = declared(block, "delta")
        if is_constant(delta) or delta is not declared(block, "delta") or hasattr(delta, "fix"):
            return self.frozen_delta(j)
        self.changes.live_deltas.append((block, delta))
        return delta

    def frozen_delta(self, j: int) -> Any:
        delta = self.problem.followers[j].delta
        self.changes.frozen_deltas.append((self.reading.followers[j], delta))
        return delta

    def dot(self, normal: Vector) -> Any:
        return combine(normal, self.columns)

    def constrain(self, container: Any, index: Any, relation: Any) -> None:
        """Add a constraint that may have no variables, which the SCIP interfaces cannot take as it is."""
        self.clock.remaining()
        if not isinstance(relation, (bool, np.bool_)):
            container[index] = relation
        elif not relation:
            container[index] = self.root.zero >= 1

    def _new_root(self, watched: bool) -> Any:
        model = self.reading.model
        root = self.add(model, unique_component_name(model, "nrb_reformulation"), GeneratedBlock())
        root.optimality = Block(AnySet)
        root.robustness = Block(AnySet)
        root.zero = Var(bounds=(0, 0))
        root.worst_objective = Var()
        if self.settings.relaxed:
            root.margin = Var(bounds=(0, self.settings.margin))
        add_guard(
            root,
            "changed_data",
            "A Param, delta, bound or fixed variable has changed since the nrb transformation. Transform a "
            "fresh copy with create_using, or solve with SolverFactory(nrb)",
            ChangedData.watching(self.reading) if watched else ChangedData(),
        )
        add_guard(
            root,
            "open_disjunctions",
            "This model still holds disjunctions, which this solver would ignore. Apply gdp.bigm, gdp.hull "
            "or nrb.indicator first",
            OpenDisjunctions(root),
        )
        return root


def _system(workspace: Workspace, j: int) -> System:
    return system_of(workspace.problem, workspace.problem.followers[j])


def _copied(part: Any) -> Any:
    """`copy.copy` of a ComponentMap may share its entries."""
    return ComponentMap(part.items()) if isinstance(part, ComponentMap) else copy.copy(part)
