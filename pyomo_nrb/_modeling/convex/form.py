"""A convex program as rows and cones, with auxiliary variables in place of the terms that need them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._modeling.convex import atoms
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.function import Function, constant, is_number, is_zero, total
from pyomo_nrb._modeling.convex.quadratics import as_squares, root
from pyomo_nrb._problem.arrays import Sparse
from pyomo_nrb._problem.cones import Cone
from pyomo_nrb._problem.problem import Problem, polyhedron


@dataclass(frozen=True, eq=False)
class Row:
    """`room >= 0`, or `room == 0`."""

    label: str
    room: Function
    equality: bool = False
    source: Any = None
    """The user's constraint or variable."""
    rate: float = 1.0
    """By how much the least cost falls, per unit of multiplier, as the right-hand side rises; in the user's units."""


@dataclass(frozen=True, eq=False)
class ConeRow:
    label: str
    cone: Cone
    entries: list[Function]
    spelled: Row | None = None
    """The user's quadratic row that says the same."""


@dataclass(eq=False)
class Form:
    """Minimise `cost` plus half the sum of the squares of `squares`. In a conic form every function is affine."""

    variables: list[Any]
    """The follower's own, which come first."""
    names: list[str]
    definitions: list[Any] = field(default_factory=list)
    """The value of each auxiliary variable, as an expression."""
    cost: Function = field(default_factory=Function)
    squares: list[Function] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    cones: list[ConeRow] = field(default_factory=list)

    @property
    def lines(self) -> list[Function]:
        """The rows' rooms, then the cones' entries. Each has a multiplier."""
        return [row.room for row in self.rows] + [entry for cone in self.cones for entry in cone.entries]

    @property
    def matrix(self) -> Sparse:
        """Needs `has_numeric_rows`."""
        return row_matrix(self.rows, len(self.names))

    @property
    def is_polyhedral(self) -> bool:
        return not self.cones and all(row.room.is_affine for row in self.rows)

    @property
    def is_quadratic(self) -> bool:
        """Linear programs included."""
        return self.is_polyhedral and self.cost.is_affine

    @property
    def has_numeric_rows(self) -> bool:
        return all(line.has_numeric_slopes for line in self.lines)

    @property
    def has_fixed_set(self) -> bool:
        """Whether its feasible set is a polyhedron that the leader does not move."""
        return self.is_polyhedral and self.has_numeric_rows and all(is_number(r.room.constant) for r in self.rows)

    @property
    def whole_cost(self) -> Function:
        return self.cost + Function(products=tuple((0.5, part, part) for part in self.squares))


def row_matrix(rows: list[Row], width: int) -> Sparse:
    """The paper's B, for rows with numeric slopes."""
    entries = [(-slope, i, k) for i, row in enumerate(rows) for k, slope in row.room.linear.items()]
    values, heights, columns = np.array(entries, dtype=float).reshape(-1, 3).T
    return sparse.csr_array((values, (heights.astype(np.int32), columns.astype(np.int32))), (len(rows), width))


def feasible_set(rows: list[Row], width: int) -> Problem:
    """For rows that are affine, and that the leader does not move."""
    limits = np.array([row.room.constant for row in rows], dtype=float)
    return polyhedron(row_matrix(rows, width), limits, np.array([row.equality for row in rows], dtype=bool))


class FormBuilder:
    """With `keep_smooth`, a differentiable function stays as it is. Otherwise it becomes cones."""

    def __init__(self, variables: list[Any], box: Box, keep_smooth: bool) -> None:
        self.form = Form(variables, [variable.name for variable in variables])
        self._box, self._keep_smooth = box, keep_smooth
        self._subject, self._count = "", 0

    def minimise(self, name: str, cost: Function, can_be_positive: Callable[[Function], bool]) -> None:
        self._subject, self._count = name, 0
        cost, rest = as_squares(cost), []
        for weight, a, b in cost.products:
            if a is b and is_number(weight) and weight > 0:
                self.form.squares.append((a * root(2 * weight)).tidied())
            else:
                rest.append((weight, a, b))
        terms = []
        for weight, atom in cost.atoms:
            # An entropy falls infinitely steeply from zero, so its argument is positive wherever it can be.
            steep = isinstance(atom, atoms.Log) and not atom.positive and self._box.range(weight)[1] < 0
            terms.append((weight, replace(atom, positive=True) if steep and can_be_positive(atom.base) else atom))
        self.form.cost = self._lowered(Function(cost.linear, 0.0, tuple(rest), tuple(terms)))

    def add(self, row: Row) -> None:
        self._subject, self._count = row.label, 0
        room = self._lowered(row.room * -1.0) * -1.0
        self.form.rows.append(replace(row, room=room.tidied()))

    def add_cone(self, label: str, cone: Cone, entries: list[Function], spelled: Row | None = None) -> None:
        self.form.cones.append(ConeRow(label, cone, [entry.tidied() for entry in entries], spelled))

    def variable(self, definition: Any) -> Function:
        self.form.names.append(self._label())
        self.form.definitions.append(definition)
        return Function({len(self.form.names) - 1: 1.0})

    def above(self, function: Function) -> Function:
        """An affine function that the new cones keep above a convex one."""
        function = as_squares(function)
        squares = [a * root(weight) for weight, a, _ in function.products if is_number(weight)]
        terms = [(1.0, self._sum_of_squares(squares))] if squares else []
        terms += [(weight, self._sum_of_squares([a])) for weight, a, _ in function.products if not is_number(weight)]
        parts = [function.affine_part]
        for weight, atom in (*terms, *function.atoms):
            t = self.variable(atom.expr)
            atom.bound(self, t)
            parts.append(t * weight)
        return total(parts)

    def nonnegative(self, room: Function) -> None:
        self.form.rows.append(Row(self._label(), room.tidied()))

    def cone(self, cone: Cone, entries: list[Function]) -> None:
        self.add_cone(self._label(), cone, entries)

    def at(self, function: Function) -> Any:
        return function.at(self.form.variables)

    def _lowered(self, function: Function) -> Function:
        if not self._keep_smooth:
            return self.above(function).tidied()
        rough = tuple(term for term in function.atoms if not term[1].smooth and self._is_convex(*term))
        kept = tuple(term for term in function.atoms if not any(term is other for other in rough))
        smooth = Function(function.linear, function.constant, function.products, kept)
        return (smooth + self.above(Function(atoms=rough))).tidied()

    def _is_convex(self, weight: Any, atom: atoms.Atom) -> bool:
        return not is_zero(weight) and atom.curvature * self._box.sign(weight) > 0

    def _sum_of_squares(self, parts: list[Function]) -> atoms.Atom:
        return atoms.Ratio(sum(self.at(part) ** 2 for part in parts), parts, constant(1.0))

    def _label(self) -> str:
        self._count += 1
        return f"{self._subject}#{self._count}"
