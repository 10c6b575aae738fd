"""The one writer of duals and KKT conditions. Followers and adversaries of every kind share it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var, quicksum
from scipy import sparse

from pyomo_nrb._formulations.bounds import Bound, implied_equalities
from pyomo_nrb._modeling.convex.function import Function, is_number, times
from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._transformations.curved import ConeWriter, gradient
from pyomo_nrb._transformations.disjunctions import bounded_variables, write_complementarity
from pyomo_nrb._transformations.statement import Statement
from pyomo_nrb._transformations.sums import combine, row_sums
from pyomo_nrb._transformations.workspace import Workspace

_UNPROVEN = Bound(math.inf, "the follower is not a plain linear program")


def new_point(block: Any, name: str, statement: Statement, own: bool, bounded: bool = True) -> list[Any]:
    """Variables for the statement's auxiliary variables, and with `own` for copies of the follower's too."""
    start = 0 if own else len(statement.variables)
    if not statement.names[start:]:
        return []
    variables = Var(statement.names[start:])
    block.add_component(name, variables)
    for variable, like in zip(variables.values(), [*statement.variables, *statement.definitions][start:], strict=True):
        variable.bounds = range_of(like) if bounded else (None, None)
    return list(variables.values())


class Conditions:
    """Writes on `block`. `point` has a variable per column; the dual of a linear or conic statement needs none.

    Its *lines* are the rows, then the entries of the cones. Each has a multiplier.
    """

    def __init__(self, workspace: Workspace, block: Any, statement: Statement, point: Sequence[Any] = ()) -> None:
        self.workspace, self.block, self.statement, self.point = workspace, block, statement, point
        self.weight: Any = 1.0
        """The multiplier of the cost."""
        self.multipliers: list[Any] = []
        self.labels = [*statement.labels]
        self.labels += [f"{row.label}[{i}]" for row in statement.cones for i in range(len(row.entries))]
        self.entries = [entry for row in statement.cones for entry in row.entries]
        self._copies = {id(v): z for v, z in zip(statement.variables, point, strict=False) if v is not z}
        self._cones = ConeWriter(workspace, block, statement.cones)

    def at(self, function: Function) -> Any:
        return function.at_copy(self.point, self._copies)

    @cached_property
    def rooms(self) -> list[Any]:
        """Of the rows, at the point."""
        statement = self.statement
        activities = row_sums(statement.dual.own, self.point)
        rooms = [limit - activity for limit, activity in zip(statement.limits, activities, strict=True)]
        for i, extra in statement.extra_room.items():
            rooms[i] = rooms[i] + self.at(extra)
        return rooms

    @cached_property
    def cost_gradient(self) -> dict[int, Any]:
        return gradient(self.statement.cost + self.statement.bend, self.at, self.point)

    def write_dual(
        self,
        bounds: Sequence[Bound] = (),
        fixed: Mapping[int, float] | None = None,
        normalised: Sequence[int] | None = None,
        drifting: bool = False,
    ) -> None:
        """Multipliers and stationarity. Those of the `fixed` lines are numbers, and unless they may be `drifting`,
        those of implied equalities are zero.

        With `normalised`, these are Fritz John's conditions: the cost gets a multiplier too, and that one, those
        of the listed rows and the cones' add up to 1. They hold even where Slater's condition fails.
        """
        workspace, block, statement, fixed = self.workspace, self.block, self.statement, fixed or {}
        labels, free = statement.labels, statement.dual.free.tolist()
        signed = [i for i, equality in enumerate(free) if not equality and i not in fixed]
        limits = [Bound(1.0) if i in (normalised or ()) else bounds[i] if bounds else _UNPROVEN for i in signed]
        known = bounded_variables(workspace, block, "multiplier", [labels[i] for i in signed], limits)
        block.free_multiplier = Var([labels[i] for i, equality in enumerate(free) if equality and i not in fixed])
        known.update(block.free_multiplier.items())
        if not (drifting or workspace.reading.used_duals or any(free[i] for i in fixed if i < len(free))):
            for i in implied_equalities(statement.dual, ~np.isin(np.arange(len(free)), list(statement.extra_room))):
                known[labels[i]].bounds = 0, 0
        self.multipliers = [fixed[i] if i in fixed else known[label] for i, label in enumerate(labels)]
        shares = [self.multipliers[i] for i in normalised or ()]
        for row in statement.cones:
            lines = range(len(self.multipliers), len(self.multipliers) + len(row.entries))
            self.multipliers += self._cones.multipliers(row.cone, [fixed.get(i) for i in lines])
            shares.append(combine(row.cone.interior, self.multipliers[lines.start :]))
        if normalised is not None:
            self.weight = block.weight = Var(bounds=(0, 1))
            block.normalised = Constraint(expr=self.weight + quicksum(shares) == 1)
            self.keep_weight_positive()
        self._write_stationarity(any_fixed=bool(fixed))

    def keep_weight_positive(self) -> None:
        workspace = self.workspace
        if workspace.settings.relaxed:
            self.block.positive = Constraint(expr=self.weight >= workspace.root.margin)
            workspace.guarded.append(self.weight)
        else:
            self.weight.setlb(workspace.settings.margin)

    def _write_stationarity(self, any_fixed: bool) -> None:
        workspace, block, statement = self.workspace, self.block, self.statement
        terms = [[total] for total in row_sums(sparse.csr_array(statement.dual.own.T), self.multipliers)]
        for k, slope in self.cost_gradient.items():
            terms[k].append(times(self.weight, slope))
        for i, line in (*statement.extra_room.items(), *enumerate(self.entries, len(statement.labels))):
            for k, slope in gradient(line, self.at, self.point).items():
                terms[k].append(times(-slope, self.multipliers[i]))
        block.stationarity = Constraint(AnySet)
        for name, parts in zip(statement.names, terms, strict=True):
            if not (any_fixed and all(map(is_number, parts))):  # fixed multipliers are feasible, up to rounding
                workspace.constrain(block.stationarity, name, quicksum(parts) == 0)
        workspace.record.sources.update(zip(statement.names, statement.variables, strict=False))

    def write_primal(self, bounds: Sequence[Bound] = ()) -> dict[str, Any]:
        """Feasibility and complementarity, after `write_dual`. Returns the slacks by label."""
        workspace, block, labels = self.workspace, self.block, self.statement.labels
        signed = np.flatnonzero(~self.statement.dual.free).tolist()
        limits = [bounds[i] if bounds else Bound(range_of(self.rooms[i])[1], _UNPROVEN.obstacle) for i in signed]
        slacks = bounded_variables(workspace, block, "slack", [labels[i] for i in signed], limits)
        block.feasibility = Constraint(AnySet)
        for label, room in zip(labels, self.rooms, strict=True):
            workspace.constrain(block.feasibility, label, room == slacks.get(label, 0))
        pairs = {labels[i]: (slacks[labels[i]], self.multipliers[i]) for i in signed}
        write_complementarity(workspace, block, {k: p for k, p in pairs.items() if 0 not in (p[0].ub, p[1].ub)})
        lines = slice(len(labels), None)
        self._cones.write_primal(self.labels[lines], list(map(self.at, self.entries)), self.multipliers[lines])
        return slacks
