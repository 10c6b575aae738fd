"""What all robustness formulations share.

A protected row gives each of its followers an *allowance*, and the allowances fit in the row's slack at the
optimal response. A formulation then ensures that no near-optimal move of one follower adds more to the row
than its allowance. Followers are thus handled one at a time, and their worst cases add up.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Objective, Var

from pyomo_nrb._errors import ModelError
from pyomo_nrb._formulations.typical import typical_size
from pyomo_nrb._modeling.convex.function import Function
from pyomo_nrb._modeling.convex.sizes import unit_of
from pyomo_nrb._problem.problem import Problem, Protected
from pyomo_nrb._transformations.adversary import Formulation, Safeguard, direction_of
from pyomo_nrb._transformations.kkt import add_optimality
from pyomo_nrb._transformations.linearising import linearise_terms
from pyomo_nrb._transformations.strengthening import strengthen
from pyomo_nrb._transformations.sums import combine
from pyomo_nrb._transformations.workspace import Workspace


def add_optimistic(workspace: Workspace, followers: list[int]) -> None:
    """Their KKT conditions, with what strong duality adds to them."""
    for j in followers:
        add_optimality(workspace, j)
    strengthen(workspace, followers)
    linearise_terms(workspace)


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
    add_optimistic(workspace, followers)
    for j in followers:
        if problem.followers[j].delta in (None, float("inf")):
            workspace.frozen_delta(j)
        if problem.epigraph is not None and j in problem.epigraph.followers:
            replace_objective(workspace, problem.epigraph)
        formulation = kind(workspace, j)
        for protected in () if formulation.plain else problem.protected:
            if j in protected.followers:
                formulation.check(protected)
        for protected in rows:
            safeguard = new_safeguard(workspace, protected, j) if j in protected.followers else None
            if safeguard is not None:
                formulation.write(safeguard)
    if not workspace.settings.primal_rows and workspace.all_linear:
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


def new_safeguard(workspace: Workspace, protected: Protected, j: int) -> Safeguard | None:
    """None if follower j has its safeguard for this row already."""
    row, follower = _row_block(workspace, protected), workspace.problem.followers[j]
    if follower.name in row.against:
        return None
    block = workspace.new_block(row.against, follower.name, workspace.reading.followers[j])
    direction, unit = workspace.once(_in_units, protected, j)
    subject = f"'{row.index()}' (follower '{follower.name}')"
    return Safeguard(block, direction, row.allowance[follower.name], protected, subject, unit)


def _in_units(workspace: Workspace, protected: Protected, j: int) -> tuple[Function, float]:
    """Follower j's part of the row, and the unit that it is in."""
    reading, direction = workspace.reading, workspace.once(direction_of, protected, j)
    if reading.is_plain(j) or workspace.problem.step[workspace.problem.followers[j].columns].any():
        return direction, 1.0
    if direction.has_numeric_slopes:
        unit = typical_size(list(direction.linear.values()))
    else:
        unit = unit_of(direction, reading.programs[j].box)
    return direction * (1 / unit), unit


def _row_block(workspace: Workspace, protected: Protected) -> Any:
    problem, rows = workspace.problem, workspace.root.robustness
    label = _label(problem, protected)
    if label not in rows:
        block = workspace.new_block(rows, label, workspace.reading.constraints[protected.row])
        # Nonnegative allowances state the row at the optimal response too: the paper's primal inequality.
        stated = workspace.settings.primal_rows or protected == problem.epigraph or not workspace.all_linear
        least = 0 if stated else None
        block.allowance = Var([problem.followers[j].name for j in protected.followers], bounds=(least, None))
        normal, limit = problem.inequality(protected)
        units = [workspace.once(_in_units, protected, j)[1] for j in protected.followers]
        finest, rises = min(1.0, *units), combine(np.array(units), list(block.allowance.values()))
        block.fits = Constraint(expr=(workspace.dot(normal) + rises) / finest <= limit / finest)
        block.against = Block(AnySet)
    return rows[label]


def replace_objective(workspace: Workspace, epigraph: Protected) -> None:
    root, problem, objective = workspace.root, workspace.problem, workspace.reading.objective
    if root.component("objective") is None:
        _row_block(workspace, epigraph)
        worst = problem.objective_scale * root.worst_objective + problem.objective_offset
        workspace.edits.add(root, "objective", Objective(expr=worst, sense=objective.sense))
        workspace.deactivate(objective)
        if objective in workspace.record.stand_ins:
            workspace.deactivate(root.linearised[objective.name].restated)
