"""The output block of the transformations, and the means to write arrays into it as Pyomo components."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigValue, PositiveInt
from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Param, Var, quicksum
from pyomo.core.expr.numvalue import is_constant

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.stopping import checkpoint
from pyomo_nrb._engines.vertices import VERTEX_LIMIT
from pyomo_nrb._errors import ModelError
from pyomo_nrb._formulations.bounds import Bound, Extent
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.generated import GeneratedBlock
from pyomo_nrb._modeling.guards import add_guard
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.system import System, system_of
from pyomo_nrb._transformations.readiness import ChangedData, OpenDisjunctions

UNDERIVED = Bound(math.inf, "derive_bounds is off")
_REMEDIES = {
    "slack": "bound the variables in it, pass slack_bound=, or use nrb.indicator or SolverFactory(nrb)",
    "multiplier": "pass multiplier_bound=, or use nrb.indicator or SolverFactory(nrb)",
}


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
        self._systems: dict[int, System] = {}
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
    def extent(self) -> Extent:
        return Extent(self.problem, self.clock)

    def system(self, j: int) -> System:
        if j not in self._systems:
            system = self._systems[j] = system_of(self.problem, self.problem.followers[j])
            self.record.sources.update(zip(system.labels, map(self.reading.source, system.quantities), strict=True))
        return self._systems[j]

    def add(self, block: Any, name: str, component: Any) -> Any:
        self.clock.remaining()
        block.add_component(name, component)
        self._undo.callback(block.del_component, component)
        return component

    def new_block(self, container: Any, label: str, source: Any) -> Any:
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

    def bounded_variables(
        self, block: Any, kind: str, labels: Sequence[str], bounds: Sequence[Bound]
    ) -> dict[str, Any]:
        """Nonnegative slacks or multipliers, for use in disjunctions.

        Pyomo's errors quote the name of a variable that lacks a bound, so such a name says what to do.
        """
        supplied = getattr(self.settings, f"{kind}_bound")
        lacks = [bound.value == math.inf and supplied is None for bound in bounds]
        lacking = [label for label, lack in zip(labels, lacks, strict=True) if lack]
        usual = Var([label for label, lack in zip(labels, lacks, strict=True) if not lack], bounds=(0, None))
        block.add_component(kind, usual)
        unbounded = Var(lacking, bounds=(0, None))
        if lacking:
            block.add_component(f"{kind} without a proven bound: {_REMEDIES[kind]}", unbounded)
        variables = {}
        for label, bound in zip(labels, bounds, strict=True):
            variable = variables[label] = usual[label] if label in usual else unbounded[label]
            description = f"the {kind} of '{label}'"
            if bound.value < math.inf:
                variable.setub(rounded_up(bound.value))
            elif supplied is not None:
                variable.setub(supplied)
                self.record.supplied.append(f"{description} <= {supplied:g}")
            else:
                self.record.obstacles[variable] = f"no bound on {description}, as {bound.obstacle}: {_REMEDIES[kind]}"
        return variables

    def restrict(self, disjunct: Any, name: str, relation: Any, variables: Iterable[Any]) -> None:
        """Give a disjunct its constraint. `gdp.bigm` quotes the name if one of `variables` has no bound."""
        self.clock.remaining()
        for variable in variables:
            obstacle = self.record.obstacles.get(variable)
            if obstacle is not None:
                name = obstacle.replace("'", "")
                self.record.unbounded[obstacle] = None
        disjunct.add_component(name, Constraint(expr=relation))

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


def _copied(part: Any) -> Any:
    """`copy.copy` of a ComponentMap may share its entries."""
    return ComponentMap(part.items()) if isinstance(part, ComponentMap) else copy.copy(part)


def rounded_up(bound: float) -> float:
    """Three digits, and clear of the true maximum: a bound within a solver's tolerance of it invites trouble."""
    return float(f"{1.01 * max(0.0, bound):.3g}")


def combine(coefficients: Vector, terms: Sequence[Any]) -> Any:
    return quicksum(float(coefficients[j]) * terms[j] for j in np.flatnonzero(coefficients).tolist())


def row_sums(matrix: Sparse, terms: Sequence[Any]) -> Iterator[Any]:
    """`matrix @ terms`, a row at a time."""
    data, indices, starts = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()
    for row in range(matrix.shape[0]):
        checkpoint()
        yield quicksum(data[k] * terms[indices[k]] for k in range(starts[row], starts[row + 1]) if data[k])
