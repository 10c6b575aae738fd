"""What all robustness formulations share.

A protected row gives each of its followers an *allowance*, and the allowances fit in the row's slack at the
optimal response. A formulation then ensures that no near-optimal move of one follower adds more to the row
than its allowance. Followers are thus handled one at a time, and their worst cases add up.
"""

from __future__ import annotations

import abc
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Objective, Var

from pyomo_nrb._errors import ModelError
from pyomo_nrb._formulations.bounds import binding_part
from pyomo_nrb._modeling.convex.sizes import unit_of
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem, Protected
from pyomo_nrb._problem.system import System
from pyomo_nrb._transformations.conditions import NEAR_OPTIMAL
from pyomo_nrb._transformations.convex.products import linearise_terms
from pyomo_nrb._transformations.kkt import add_optimality
from pyomo_nrb._transformations.workspace import Workspace, combine


@dataclass(frozen=True, eq=False)
class Duty:
    """On `block`, keep `direction @ (z - v) <= allowance` for every near-optimal z."""

    block: Any
    direction: Vector
    allowance: Any
    protected: Protected
    subject: str
    unit: float
    """Of `direction` and `allowance`, in the row's own units."""


class Formulation(abc.ABC):
    """Protects rows against one follower."""

    name: ClassVar[str]
    general: ClassVar[type[Formulation]]
    """Takes its place against a follower that the arrays do not hold."""
    enumerates: ClassVar[bool] = False
    """Whether each row that can be dropped saves many vertices."""
    wants_bounds: ClassVar[bool] = False
    """Whether bounds are worth deriving even where no big-M needs them."""

    def __init__(self, workspace: Workspace, j: int) -> None:
        self.workspace, self.j = workspace, j
        self.follower = workspace.problem.followers[j]

    @cached_property
    def system(self) -> System:
        """The follower's constraints, less those that an adversary provably never meets."""
        workspace, system = self.workspace, self.workspace.system(self.j)
        if not (workspace.settings.derive_bounds or self.enumerates):
            return system
        return binding_part(workspace.problem, self.j, system, workspace.clock)

    @cached_property
    def has_tolerance(self) -> bool:
        """Whether there is a near-optimality row."""
        return self.follower.delta != float("inf")

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Of the adversary's rows."""
        return self.system.labels + (NEAR_OPTIMAL,) * self.has_tolerance

    def shared_limit(self, label: str, expression: Any) -> Any:
        """A right-hand side as one variable, which all of this follower's certificates share; or as its number."""
        workspace, block = self.workspace, self.workspace.root.optimality[self.follower.name]
        if isinstance(expression, (int, float)):
            return expression
        if block.component("limit") is None:
            workspace.add(block, "limit", Var(AnySet, dense=False))
            workspace.add(block, "limit_definition", Constraint(AnySet))
        if label not in block.limit:
            block.limit_definition[label] = block.limit[label] == expression
        return block.limit[label]

    def check(self, protected: Protected) -> None:
        """Refuse a row that it cannot protect."""
        if self.j in self.workspace.reading.programs:
            self.workspace.reading.direction(protected, self.j)

    @abc.abstractmethod
    def write(self, duty: Duty) -> None: ...


def add_robustness(
    workspace: Workspace,
    kind: type[Formulation],
    followers: Iterable[int],
    rows: Iterable[Protected] | None = None,
) -> None:
    """Protect `rows` (by default all) against `followers`. What is protected already stays as it is."""
    problem = workspace.problem
    rows = problem.protected if rows is None else list(rows)
    followers = list(followers)
    for j in followers:
        name = problem.followers[j].name
        earlier = workspace.record.robustness.setdefault(name, kind.name)
        if earlier != kind.name:
            raise ModelError(
                f"Follower '{name}' was already transformed by {earlier}. Apply {kind.name} to a "
                "fresh copy of the original model, for instance with create_using()."
            )
        add_optimality(workspace, j)
    linearise_terms(workspace)
    for j in followers:
        if problem.followers[j].delta in (None, float("inf")):
            workspace.frozen_delta(j)
        if problem.epigraph is not None and j in problem.epigraph.followers:
            replace_objective(workspace, problem.epigraph)
        formulation = (kind if workspace.reading.is_plain(j) else kind.general)(workspace, j)
        for protected in problem.protected if j in workspace.reading.programs else ():
            if j in protected.followers:
                formulation.check(protected)
        for protected in rows:
            duty = new_duty(workspace, protected, j) if j in protected.followers else None
            if duty is not None:
                formulation.write(duty)
    if not workspace.settings.primal_rows and not workspace.reading.programs:
        _drop_primal_rows(workspace)


def _drop_primal_rows(workspace: Workspace) -> None:
    """Deactivate the leader's rows that robustness now implies."""
    problem, blocks = workspace.problem, workspace.root.robustness
    complete: dict[int, bool] = {}
    for protected in problem.protected:
        label = _label(problem, protected)
        done = (
            protected != problem.epigraph and label in blocks and len(blocks[label].against) == len(protected.followers)
        )
        complete[protected.row] = complete.get(protected.row, True) and done
    for row in (row for row, done in complete.items() if done):
        workspace.deactivate(workspace.reading.constraints[row])


def _label(problem: Problem, protected: Protected) -> str:
    return problem.label(problem.width + protected.row, protected.side)


def new_duty(workspace: Workspace, protected: Protected, j: int) -> Duty | None:
    """None if follower j has its duty to this row already."""
    row, follower = _row_block(workspace, protected), workspace.problem.followers[j]
    if follower.name in row.against:
        return None
    block = workspace.new_block(row.against, follower.name, workspace.reading.followers[j])
    direction = workspace.problem.inequality(protected)[0][follower.columns]
    subject = f"'{row.index()}' (follower '{follower.name}')"
    unit = _unit(workspace, protected, j)
    return Duty(block, direction / unit, row.allowance[follower.name], protected, subject, unit)


def _unit(workspace: Workspace, protected: Protected, j: int) -> float:
    reading = workspace.reading
    if reading.is_plain(j) or reading.programs[j].integer.any():
        return 1.0
    return unit_of(reading.direction(protected, j), reading.programs[j].box)


def _row_block(workspace: Workspace, protected: Protected) -> Any:
    problem, rows = workspace.problem, workspace.root.robustness
    label = _label(problem, protected)
    if label not in rows:
        block = workspace.new_block(rows, label, workspace.reading.constraints[protected.row])
        # Nonnegative allowances state the row at the optimal response too: the paper's primal inequality.
        stated = workspace.settings.primal_rows or protected == problem.epigraph or workspace.reading.programs
        least = 0 if stated else None
        block.allowance = Var([problem.followers[j].name for j in protected.followers], bounds=(least, None))
        normal, limit = problem.inequality(protected)
        units = [_unit(workspace, protected, j) for j in protected.followers]
        finest, rises = min(1.0, *units), combine(np.array(units), list(block.allowance.values()))
        block.fits = Constraint(expr=(workspace.dot(normal) + rises) / finest <= limit / finest)
        block.against = Block(AnySet)
    return rows[label]


def replace_objective(workspace: Workspace, epigraph: Protected) -> None:
    root, problem, objective = workspace.root, workspace.problem, workspace.reading.objective
    if root.component("objective") is None:
        _row_block(workspace, epigraph)
        worst = problem.objective_scale * root.worst_objective + problem.objective_offset
        workspace.add(root, "objective", Objective(expr=worst, sense=objective.sense))
        workspace.deactivate(objective)
        if objective in workspace.record.stand_ins:
            workspace.deactivate(root.linearised[objective.name].restated)
