"""A follower's problem, or an adversary's, ready to be written: its dual as arrays, and the rest as expressions.

A polyhedral follower comes from the arrays that the tree reads. Any other comes from its convex form, of which the
arrays take the constant coefficients.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.kkt import has_kkt
from pyomo_nrb._formulations.typical import divided, typical_size, typical_sizes
from pyomo_nrb._modeling.convex.form import ConeRow, Form, Row, row_matrix
from pyomo_nrb._modeling.convex.function import Function, is_number, is_zero
from pyomo_nrb._presolve.bounds import without_single_rows
from pyomo_nrb._problem.arrays import Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Follower
from pyomo_nrb._problem.quadratic import root_of
from pyomo_nrb._problem.system import Dual, System, follower_dual, leader_part
from pyomo_nrb._transformations.sums import row_sums
from pyomo_nrb._transformations.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise `-dual.target @ z + extra_cost(z) + bend(z)` within the cones, and the rows
    `dual.own[i] @ z <= limits[i] + extra_room[i](z)`, which are equalities where `dual.free`."""

    dual: Dual
    labels: tuple[str, ...]
    limits: list[Any]
    """Numbers, or expressions in the leader's variables."""
    names: list[str]
    variables: list[Any]
    """The follower's own, which come first in z."""
    extra_cost: Function = field(default_factory=Function)
    hessian: Sparse | None = None
    unit: float = 1.0
    """Of the cost, in the user's units."""
    sources: Sequence[Any] = ()
    rates: Sequence[float] = ()
    """`Row.source` and `Row.rate`, for each of a follower's rows."""

    definitions: list[Any] = field(default_factory=list)
    """The value of each auxiliary variable."""
    squares: list[Function] = field(default_factory=list)
    extra_room: dict[int, Function] = field(default_factory=dict)
    cones: list[ConeRow] = field(default_factory=list)

    @cached_property
    def cost(self) -> Function:
        """Without `bend`."""
        return linear_function(-self.dual.target) + self.extra_cost

    @cached_property
    def bend(self) -> Function:
        """Half of `z @ hessian @ z`, and of the sum of the squares of `squares`."""
        products = [(0.5, part, part) for part in self.squares]
        if self.hessian is not None:
            upper, z = sparse.triu(self.hessian).tocoo(), [Function({k: 1.0}) for k in range(len(self.names))]
            entries = zip(upper.data.tolist(), upper.row.tolist(), upper.col.tolist(), strict=True)
            products += [(h / 2 if i == k else h, z[i], z[k]) for h, i, k in entries]
        return Function(products=tuple(products))

    @cached_property
    def roots(self) -> list[Function]:
        """`bend` is half the sum of their squares."""
        return self.squares + ([] if self.hessian is None else row_functions(root_of(self.hessian)))

    @property
    def is_bent(self) -> bool:
        return bool(self.squares) or self.hessian is not None

    @property
    def curved_rows(self) -> list[int]:
        return [i for i, room in self.extra_room.items() if not room.is_affine]

    @property
    def is_polyhedral(self) -> bool:
        return not self.cones and not self.curved_rows

    @property
    def has_numeric_rows(self) -> bool:
        """Whether the arrays hold all its constraints."""
        return not self.cones and not self.extra_room

    @property
    def is_linear(self) -> bool:
        """Whether it is a linear program for each decision of the leader."""
        return self.is_polyhedral and self.extra_cost.is_affine and not self.is_bent

    @cached_property
    def has_fixed_set(self) -> bool:
        return self.has_numeric_rows and all(map(is_number, self.limits))

    @property
    def is_priced(self) -> bool:
        """Whether it is a linear program in which the leader moves nothing but the costs."""
        return self.is_linear and self.has_fixed_set

    def with_goal(self, goal: Function, near_optimal: bool = False) -> Statement:
        """Maximise `goal` instead. With `near_optimal` the dual has a row for the cost, which the caller labels."""
        direction, rest = split(goal, len(self.names))
        dual = self.dual.adversary(direction, near_optimal)
        return dataclasses.replace(self, dual=dual, extra_cost=rest * -1.0, hessian=None, squares=[])

    def with_cost(self, cost: Function) -> Statement:
        return dataclasses.replace(self.with_goal(cost * -1.0), hessian=self.hessian, squares=self.squares)

    def with_equalities(self, rows: list[Row]) -> Statement:
        own, extra = _split_rows(rows, len(self.names), len(self.labels))
        return dataclasses.replace(
            self,
            dual=self.dual.with_rows(own, free=True),
            labels=(*self.labels, *(row.label for row in rows)),
            limits=self.limits + [row.room.constant for row in rows],
            extra_room=self.extra_room | extra,
        )

    def as_form(self) -> Form:
        rooms = [
            Function(room.linear, limit) + self.extra_room.get(i, Function())
            for i, (room, limit) in enumerate(zip(row_functions(-self.dual.own), self.limits, strict=True))
        ]
        rows = list(map(Row, self.labels, rooms, self.dual.free.tolist()))
        return Form(self.variables, self.names, self.definitions, self.cost, self.roots, rows, self.cones)


def statement_of(workspace: Workspace, j: int, conic: bool = False) -> Statement:
    """Of follower j. With `conic`, a curved one's smooth functions become cones where they can."""
    return workspace.once(_statement, j, conic and not is_in_arrays(workspace, j))


def is_in_arrays(workspace: Workspace, j: int) -> bool:
    return has_kkt(workspace.problem, workspace.problem.followers[j])


def _statement(workspace: Workspace, j: int, conic: bool) -> Statement:
    if is_in_arrays(workspace, j):
        return from_arrays(workspace, workspace.problem.followers[j], workspace.system(j))
    program = workspace.reading.programs[j]
    return _from_form(program.conic if conic and program.conic is not None else program.smooth, program.unit)


def from_arrays(workspace: Workspace, follower: Follower, system: System) -> Statement:
    """Prices or a quadratic cost bring units in which the multipliers are near 1."""
    dual, columns, unit, sizes = follower_dual(system, follower), workspace.columns, 1.0, np.ones(len(system.limits))
    if not workspace.problem.has_fixed_cost(follower):
        unit, sizes = _cost_unit(workspace, follower), typical_sizes(dual.own)
    moves = row_sums(divided(leader_part(system, follower), sizes), columns)
    prices = () if follower.prices is None else row_sums(follower.prices / unit, columns)
    return Statement(
        Dual(divided(dual.own, sizes), dual.free, dual.target / unit),
        system.labels,
        [limit - move for limit, move in zip((system.limits / sizes).tolist(), moves, strict=True)],
        [workspace.problem.names[column] for column in follower.columns],
        [columns[column] for column in follower.columns],
        Function({k: price for k, price in enumerate(prices) if not is_zero(price)}),
        None if follower.hessian is None else follower.hessian / unit,
        unit,
        list(map(workspace.reading.source, system.quantities.tolist())),
        (system.sides * unit / sizes).tolist(),
    )


def _cost_unit(workspace: Workspace, follower: Follower) -> float:
    """A price counts at its largest, or as 1 if that is unbounded."""
    slopes = np.tile(follower.cost, (2, 1))
    if (prices := follower.prices) is not None:
        ends = np.sort(prices.data * workspace.once(_stated_bounds)[:, prices.indices], axis=0)
        slopes += [np.bincount(entry_rows(prices), end, len(follower.cost)) for end in ends]
    sizes = np.nan_to_num(np.abs(slopes).max(axis=0), nan=1.0, posinf=1.0).tolist()
    return typical_size(sizes + ([] if follower.hessian is None else (follower.hessian.data / 2).tolist()))


def _stated_bounds(workspace: Workspace) -> Vector:
    problem = without_single_rows(workspace.problem)
    return np.array([problem.lower, problem.upper])


def _from_form(form: Form, unit: float) -> Statement:
    (cost, extra_cost), (own, extra_room) = split(form.cost, len(form.names)), _split_rows(form.rows, len(form.names))
    return Statement(
        Dual(own, np.array([row.equality for row in form.rows], dtype=bool), -cost),
        tuple(row.label for row in form.rows),
        [row.room.constant for row in form.rows],
        form.names,
        form.variables,
        extra_cost,
        unit=unit,
        sources=[row.source for row in form.rows],
        rates=[row.rate for row in form.rows],
        definitions=form.definitions,
        squares=form.squares,
        extra_room=extra_room,
        cones=form.cones,
    )


def split(function: Function, width: int) -> tuple[Vector, Function]:
    """Its constant slopes, and all its other terms in z."""
    slopes, numeric = np.zeros(width), _numeric(function).linear
    slopes[list(numeric)] = list(numeric.values())
    return slopes, _rest(function)


def _split_rows(rows: list[Row], width: int, start: int = 0) -> tuple[Sparse, dict[int, Function]]:
    rests = {i: _rest(row.room) for i, row in enumerate(rows, start)}
    own = row_matrix([Row(row.label, _numeric(row.room)) for row in rows], width)
    return own, {i: rest for i, rest in rests.items() if not rest.is_constant}


def _numeric(function: Function) -> Function:
    return Function({k: slope for k, slope in function.linear.items() if is_number(slope)})


def _rest(function: Function) -> Function:
    moving = {k: slope for k, slope in function.linear.items() if not is_number(slope)}
    return Function(moving, 0.0, function.products, function.atoms)


def linear_function(slopes: Vector) -> Function:
    return Function({k: float(slopes[k]) for k in np.flatnonzero(slopes).tolist()})


def row_functions(matrix: Sparse) -> list[Function]:
    data, indices, starts = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()
    return [Function({indices[k]: data[k] for k in range(*starts[i : i + 2])}) for i in range(matrix.shape[0])]
