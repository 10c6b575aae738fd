"""What the parts of one reformulation share."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnySet
from pyomo.core import Block, Param, Var

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import ModelError
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling.generated import GeneratedBlock
from pyomo_nrb._modeling.guards import add_guard
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.system import System, system_of
from pyomo_nrb._transformations.edits import Edits
from pyomo_nrb._transformations.readiness import ChangedData, OpenDisjunctions
from pyomo_nrb._transformations.settings import Settings
from pyomo_nrb._transformations.sums import combine

_Made = TypeVar("_Made")


class Workspace:
    """The model as it was read, the settings, the output block `root`, and what has been worked out so far."""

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
        self.edits = Edits(undo, clock)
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
        self.edits.remember(self.record)
        self.edits.remember(self.changes)
        self.columns = reading.variables + [self.record.stand_ins.get(c, term) for term, c in reading.terms]
        if self.problem.epigraph is not None:
            self.columns.append(self.root.worst_objective)
        if settings.epsilon is not None and self.root.component("epsilon") is None:
            self.edits.add(self.root, "epsilon", Param(mutable=True, initialize=settings.epsilon))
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

    def new_block(self, container: Any, label: str, source: Any) -> Any:
        self.record.sources[label] = source
        return self.edits.new_member(container, label)

    def deactivate(self, component: Any) -> None:
        """It still counts as part of the model that the user declared."""
        if component.active:
            self.edits.deactivate(component)
            self.record.deactivated.append(component)

    def caveat(self, text: str) -> None:
        if text not in self.record.caveats:
            self.record.caveats.append(text)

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
        root = self.edits.add(model, unique_component_name(model, "nrb_reformulation"), GeneratedBlock())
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
