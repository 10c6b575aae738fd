"""Disjunctions, and the bounded variables in them that `gdp.bigm` and `gdp.hull` need."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Constraint, Var
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._formulations.bounds import Bound
from pyomo_nrb._transformations.workspace import Workspace

UNDERIVED = Bound(math.inf, "derive_bounds is off")
_REMEDIES = {
    "slack": "bound the variables in it, pass slack_bound=, or use nrb.indicator or SolverFactory(nrb)",
    "multiplier": "pass multiplier_bound=, or use nrb.indicator or SolverFactory(nrb)",
}


def bounded_variables(
    workspace: Workspace, block: Any, kind: str, labels: Sequence[str], bounds: Sequence[Bound]
) -> dict[str, Any]:
    """Nonnegative slacks or multipliers, for use in disjunctions.

    Pyomo's errors quote the name of a variable that lacks a bound, so such a name says what to do.
    """
    supplied = getattr(workspace.settings, f"{kind}_bound")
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
            workspace.record.supplied.append(f"{description} <= {supplied:g}")
        else:
            workspace.record.obstacles[variable] = f"no bound on {description}, as {bound.obstacle}: {_REMEDIES[kind]}"
    return variables


def restrict(workspace: Workspace, disjunct: Any, name: str, relation: Any, variables: Iterable[Any]) -> None:
    """Give a disjunct its constraint. `gdp.bigm` quotes the name if one of `variables` has no bound."""
    workspace.clock.remaining()
    for variable in variables:
        obstacle = workspace.record.obstacles.get(variable)
        if obstacle is not None:
            name = obstacle.replace("'", "")
            workspace.record.unbounded[obstacle] = None
    disjunct.add_component(name, Constraint(expr=relation))


def write_complementarity(workspace: Workspace, block: Any, pairs: dict[str, tuple[Any, Any]]) -> None:
    """`pairs` has a slack and its multiplier for each label."""
    if workspace.settings.epsilon is not None:
        block.complementarity = Constraint(AnySet)
        for label, (slack, multiplier) in pairs.items():
            block.complementarity[label] = slack * multiplier <= workspace.root.epsilon
        return
    block.binding = Disjunct(list(pairs))
    block.unpriced = Disjunct(list(pairs))
    block.complementarity = Disjunction(AnySet)
    for label, pair in pairs.items():
        for disjunct, variable in zip((block.binding[label], block.unpriced[label]), pair, strict=True):
            restrict(workspace, disjunct, "zero", variable <= 0, [variable])
        block.complementarity[label] = [block.binding[label], block.unpriced[label]]
        workspace.record.pairs[block.complementarity[label]] = pair


def rounded_up(bound: float) -> float:
    """Three digits, and clear of the true maximum: a bound within a solver's tolerance of it invites trouble."""
    return float(f"{1.01 * max(0.0, bound):.3g}")
