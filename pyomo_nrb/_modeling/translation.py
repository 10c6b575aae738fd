"""Turn Pyomo expressions, and a convex follower's form, into plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_numeric_types
from scipy import sparse

from pyomo_nrb._modeling.convex.form import Row
from pyomo_nrb._modeling.convex.function import Function, is_number
from pyomo_nrb._modeling.convex.program import Program
from pyomo_nrb._problem.conic import Affine, ConicProgram
from pyomo_nrb._problem.expression import FUNCTIONS, Expression, column, number

_OPERATORS = (
    (nodes.SumExpression, "+"),
    (nodes.ProductExpression, "*"),
    (nodes.DivisionExpression, "/"),
    (nodes.PowExpression, "**"),
    (nodes.NegationExpression, "neg"),
    (nodes.AbsExpression, "abs"),
)


class _Untranslatable(Exception):
    pass


class Translator:
    def __init__(self, columns: Mapping[int, int], rows: Mapping[int, int]) -> None:
        """Both are by the id of the variable or constraint."""
        self._columns, self._rows = columns, rows

    def expression(self, node: Any) -> Expression | None:
        """None if it holds a condition or an external function."""
        try:
            return self._walk(node)
        except _Untranslatable:
            return None

    def conic(self, program: Program) -> ConicProgram | None:
        form = program.conic
        if form is None:
            return None
        width, stated = len(form.names), list[Row | None](form.rows)
        for cone in form.cones:
            stated += [cone.spelled] + [None] * (len(cone.entries) - 1)
        try:
            return ConicProgram(
                cost=self._affine([form.cost], width),
                squares=self._affine(form.squares, width),
                lines=self._affine(form.lines, width),
                equality=np.array([row.equality for row in form.rows], dtype=bool),
                cones=tuple(row.cone for row in form.cones),
                auxiliary=tuple(map(self._walk, form.definitions)),
                unit=program.unit,
                rows=np.array([self._rows.get(id(row and row.source), -1) for row in stated], np.intp),
                rates=np.array([row.rate if row else 0.0 for row in stated]),
            )
        except _Untranslatable:
            return None

    def _affine(self, functions: Sequence[Function], width: int) -> Affine:
        starts = np.cumsum([0, *(len(function.linear) for function in functions)], dtype=np.int32)
        entries = [entry for function in functions for entry in sorted(function.linear.items(), key=lambda e: e[0])]
        slopes, constants = [slope for _, slope in entries], [function.constant for function in functions]
        fixed = [np.array([x if is_number(x) else 1 for x in part], dtype=float) for part in (slopes, constants)]
        moving = [{i: self._walk(x) for i, x in enumerate(part) if not is_number(x)} for part in (slopes, constants)]
        matrix = sparse.csr_array(
            (fixed[0], np.array([k for k, _ in entries], np.int32), starts), (len(functions), width)
        )
        return Affine(matrix, fixed[1], *moving)

    def _walk(self, node: Any) -> Expression:
        if node.__class__ in native_numeric_types:
            return number(node)
        if not node.is_expression_type():
            return column(self._columns[id(node)]) if id(node) in self._columns else number(value(node))
        if node.is_named_expression_type():
            return self._walk(node.arg(0))
        if isinstance(node, nodes.Expr_ifExpression) and (node.arg(0) in (True, False) or node.arg(0).is_fixed()):
            return self._walk(node.arg(1) if value(node.arg(0)) else node.arg(2))
        name = next((name for kind, name in _OPERATORS if isinstance(node, kind)), None)
        if name is None and isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            name = node.getname()
        if name is None:
            raise _Untranslatable
        return Expression(name, tuple(map(self._walk, node.args))) if node.nargs() else number(0)
