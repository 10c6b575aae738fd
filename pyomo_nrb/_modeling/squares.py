"""Expand long sums of squares, such as a regression's loss, by matrix products. Pyomo takes each pair in turn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed
from scipy import sparse

from pyomo_nrb._modeling.expressions import expanded
from pyomo_nrb._problem.arrays import Sparse

_LONG = 6  # variables in a square


def long_squares(term: Any, columns: Mapping[int, int], width: int) -> tuple[Sparse, Any]:
    """Split a quadratic term into `(w, 1) @ matrix @ (w, 1)` and the rest. `columns` is by the id of the variable."""
    stack, rest = [(1.0, term)], list[Any]()
    weights: list[float] = []
    starts, places, slopes = [0], [], []
    while stack:
        weight, node = stack.pop()
        if isinstance(node, nodes.SumExpression) and not isinstance(node, nodes.LinearExpression):
            stack += [(weight, argument) for argument in node.args]
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-weight, node.arg(0)))
        elif isinstance(node, nodes.ProductExpression) and is_fixed(node.arg(0)):
            stack.append((weight * value(node.arg(0)), node.arg(1)))
        elif isinstance(node, (nodes.ProductExpression, nodes.DivisionExpression)) and is_fixed(node.arg(1)):
            factor = value(node.arg(1))
            stack.append(
                (weight / factor if isinstance(node, nodes.DivisionExpression) else weight * factor, node.arg(0))
            )
        elif _is_long_square(node) and (base := expanded(node.arg(0))).nonlinear_expr is None:
            weights.append(weight)
            places += [*(columns[id(variable)] for variable in base.linear_vars), width]
            slopes += [*base.linear_coefs, base.constant]
            starts.append(len(places))
        else:
            rest.append(weight * node)
    if not weights:
        return sparse.coo_array((width + 1, width + 1)), term
    rows = sparse.csr_array((slopes, places, starts), (len(weights), width + 1), dtype=float)
    return sparse.coo_array(rows.T @ sparse.diags_array(weights, dtype=float) @ rows), sum(rest)


def _is_long_square(node: Any) -> bool:
    if not isinstance(node, nodes.PowExpression) or not isinstance(node.arg(0), nodes.SumExpression):
        return False
    return bool(node.arg(0).nargs() >= _LONG and is_fixed(node.arg(1)) and value(node.arg(1)) == 2)
