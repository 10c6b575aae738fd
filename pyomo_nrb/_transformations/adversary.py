"""The adversary, which maximises a protected row over a follower's near-optimal responses."""

from __future__ import annotations

import abc
import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pyomo.core import Constraint, quicksum
from pyomo.core.expr.numvalue import is_constant
from scipy import linalg, sparse

from pyomo_nrb._formulations.bounds import binding_part
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.convex.form import ConeRow, Row
from pyomo_nrb._modeling.convex.function import Function, constant, is_number
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.cones import Rotated
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._problem.system import System
from pyomo_nrb._transformations.conditions import Conditions
from pyomo_nrb._transformations.kkt import optimal_cost
from pyomo_nrb._transformations.statement import Statement, from_arrays, is_in_arrays, linear_function, statement_of
from pyomo_nrb._transformations.sums import row_sums
from pyomo_nrb._transformations.workspace import Workspace

NEAR_OPTIMAL = "near-optimality"
"""The label of an adversary's extra row."""


@dataclass(frozen=True, eq=False)
class Safeguard:
    """On `block`, keep `direction(z) - direction(v) <= allowance` for every near-optimal z of one follower."""

    block: Any
    direction: Function
    allowance: Any
    protected: Protected
    subject: str
    unit: float
    """Of `direction` and `allowance`, in the row's own units."""


def direction_of(workspace: Workspace, protected: Protected, j: int) -> Function:
    """What follower j adds to the row: the paper's H, which may depend on the leader. Refuses a nonlinear one."""
    problem = workspace.problem
    if is_in_arrays(workspace, j) and problem.is_linear_in(dataclasses.replace(protected, followers=(j,))):
        return linear_function(problem.inequality(protected)[0][problem.followers[j].columns])
    return workspace.reading.direction(protected, j)


class Formulation(abc.ABC):
    """Protects rows against one follower."""

    name: ClassVar[str]
    enumerates: ClassVar[bool] = False
    """Whether each row that can be dropped saves many vertices."""
    wants_bounds: ClassVar[bool] = False
    """Whether bounds are worth deriving even where no big-M needs them."""

    def __init__(self, workspace: Workspace, j: int) -> None:
        self.workspace, self.j = workspace, j
        self.follower = workspace.problem.followers[j]
        self.plain = workspace.reading.is_plain(j)
        """Whether its adversaries are linear programs in which the leader moves the right-hand sides alone."""
        self.has_tolerance = self.follower.delta != math.inf
        """Whether there is a near-optimality row."""

    @abc.abstractmethod
    def write(self, safeguard: Safeguard) -> None: ...

    def check(self, protected: Protected) -> None:
        """Refuse a row that it cannot protect."""
        if not self.plain:
            self.workspace.once(direction_of, protected, self.j)

    @cached_property
    def system(self) -> System:
        """A plain follower's constraints, less those that an adversary provably never meets."""
        workspace, system = self.workspace, self.workspace.system(self.j)
        if not (workspace.settings.derive_bounds or self.enumerates):
            return system
        return binding_part(workspace.problem, self.j, system, workspace.clock)

    @cached_property
    def statement(self) -> Statement:
        if self.plain:
            return from_arrays(self.workspace, self.follower, self.system)
        return statement_of(self.workspace, self.j)

    @cached_property
    def delta(self) -> float:
        """In the statement's units."""
        return float(self.workspace.frozen_delta(self.j) / self.statement.unit)

    @cached_property
    def live_delta(self) -> Any:
        """A plain follower's, for a right-hand side, where a Param stays mutable."""
        block = self.workspace.reading.followers[self.j]
        delta = declared(block, "delta")
        if is_constant(delta) or delta is not declared(block, "delta") or hasattr(delta, "fix"):
            return self.delta
        self.workspace.changes.live_deltas.append((block, delta))
        return delta

    @cached_property
    def around_optimum(self) -> Statement:
        """A quadratic follower's problem in the move z - v. Its multipliers give the gradient at v."""
        statement, record = self.statement, self.workspace.record
        multipliers = [record.multipliers[label] for label in statement.labels]
        slopes = row_sums(sparse.csr_array(-statement.dual.own.T), multipliers)
        return dataclasses.replace(
            statement.with_cost(Function(dict(enumerate(slopes)))),
            squares=[Function(part.linear) for part in statement.squares],
            limits=[record.slacks.get(label, 0.0) for label in statement.labels],
        )

    def adversary(self, safeguard: Safeguard, conic: bool = False, delta: float | None = None) -> Statement:
        """Its last row, or with `conic` and a quadratic cost its last cone, says that z is near-optimal."""
        workspace, goal, delta = self.workspace, safeguard.direction, self.delta if delta is None else delta
        statement = self.statement if self.plain else statement_of(workspace, self.j, conic)
        if not self.has_tolerance:
            return statement.with_goal(goal)
        if delta == 0 and statement.is_bent:
            # The squares are constant on the optimal set, so that of a quadratic program is a polyhedron.
            point = workspace.record.points[self.follower.name]
            moves = [Function(part.linear) - constant(Function(part.linear).at(point)) for part in statement.roots]
            rows = [Row(f"{NEAR_OPTIMAL}[{i}]", move, equality=True) for i, move in enumerate(moves)]
            statement = statement.with_equalities(rows).with_goal(_unsquared(statement) * -1.0)
            limit = _unsquared(self.statement).at(point)
        else:
            limit = workspace.once(optimal_cost, self.j) + delta
        if conic and statement.is_bent and statement.extra_cost.is_affine and not statement.curved_rows:
            return in_level_cone(statement, goal, limit)
        extra = (statement.extra_cost + statement.bend) * -1.0
        if extra.is_constant and not (self.plain or statement.dual.target.any()):
            return statement.with_goal(goal)
        return dataclasses.replace(
            statement.with_goal(goal, near_optimal=True),
            labels=(*statement.labels, NEAR_OPTIMAL),
            limits=[*statement.limits, limit],
            extra_room=statement.extra_room | ({} if extra.is_constant else {len(statement.labels): extra}),
        )

    def normalised(self, adversary: Statement) -> list[int] | None:
        """The rows whose multipliers Fritz John's conditions bound, where those conditions are wanted."""
        priced = [i for i, room in adversary.extra_room.items() if adversary.labels[i] == NEAR_OPTIMAL and room.linear]
        if not adversary.is_polyhedral and self.delta == 0:
            self.workspace.caveat(
                f"At delta = 0 the adversary of the curved follower '{self.follower.name}' fails Slater's condition, "
                "so the reformulation may be conservative, or infeasible. Use a positive delta, or SolverFactory(nrb)."
            )
        wanted = self.workspace.settings.relaxed and (priced or not adversary.is_polyhedral)
        return sorted({*adversary.curved_rows, *priced}) if wanted else None

    def limit_price_of_delta(self, safeguard: Safeguard, conditions: Conditions) -> None:
        """The optimal response leaves all of delta unspent, so `beta * delta` is at most the worst rise. Without
        that, spatial branching may never bound beta."""
        for label, beta in zip(conditions.labels, conditions.multipliers, strict=True):
            if label in (NEAR_OPTIMAL, f"{NEAR_OPTIMAL}[0]") and not self.plain and self.delta and not is_number(beta):
                relation = self.delta * beta <= conditions.weight * safeguard.allowance
                safeguard.block.price_of_delta = Constraint(expr=relation)

    def ceiling(self, safeguard: Safeguard) -> Any:
        """What the follower's part of the row may rise to."""
        return safeguard.direction.at(self.statement.variables) + safeguard.allowance


def in_level_cone(statement: Statement, goal: Function, limit: Any) -> Statement:
    """Maximise `goal` while a quadratic cost stays within `limit`."""
    entries = [constant(limit) - statement.cost, constant(1.0), *statement.roots]
    cone = ConeRow(NEAR_OPTIMAL, Rotated(len(entries)), entries)
    return dataclasses.replace(statement.with_goal(goal), cones=[*statement.cones, cone])


def _unsquared(statement: Statement) -> Function:
    """The cost beside the squares, less the prices on moves that the squares rule out."""
    count, cost = len(statement.variables), statement.cost
    if cost.has_numeric_slopes or not all(part.has_numeric_slopes for part in statement.roots):
        return cost
    loose = linalg.null_space(np.array([[part.linear.get(k, 0.0) for k in range(count)] for part in statement.roots]))
    linear = {k: slope for k, slope in cost.linear.items() if k >= count}
    for k, shares in enumerate((loose @ loose.T).tolist()):
        terms = (share * cost.linear.get(i, 0.0) for i, share in enumerate(shares) if abs(share) > tolerances.NOISE)
        linear[k] = _without_noise(list(terms))
    return dataclasses.replace(cost, linear=linear).tidied()


def _without_noise(terms: list[Any]) -> Any:
    """Their sum, in which what cancels is exactly zero."""
    forms = [standard_form(term, quadratic=False) for term in terms]
    size = max((abs(x) for form in forms for x in (form.constant, *form.linear_coefs)), default=0.0)
    whole, least = standard_form(quicksum(terms), quadratic=False), tolerances.NOISE * size
    kept = [slope * v for slope, v in zip(whole.linear_coefs, whole.linear_vars, strict=True) if abs(slope) > least]
    kept += [] if whole.nonlinear_expr is None else [whole.nonlinear_expr]
    return quicksum([*kept, whole.constant * (abs(whole.constant) > least)])
