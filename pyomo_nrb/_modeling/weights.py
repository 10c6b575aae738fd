"""Recognise a quadratic cost in which the leader's variables multiply squares, as in a penalty's weight."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._modeling.convex.function import Function, is_number, times
from pyomo_nrb._modeling.convex.program import Program
from pyomo_nrb._modeling.expressions import expanded
from pyomo_nrb._presolve.curvature import LARGEST
from pyomo_nrb._problem.arrays import Sparse
from pyomo_nrb._problem.quadratic import Weighted


def weighted_cost(program: Program, columns: Mapping[int, int], width: int) -> Weighted | None:
    """`columns` is by the id of the variable. None unless the rows are linear, and the cost's gradient is affine in
    the leader's variables."""
    cost, count = program.cost, len(program.variables)
    factors = [factor for _, a, b in cost.products for factor in (a, b)]
    if (
        count > LARGEST
        or cost.atoms
        or not all(f.is_affine and f.has_numeric_slopes for f in (*factors, *(r.room for r in program.rows)))
    ):
        return None
    slopes = [({k: 1.0}, slope) for k, slope in cost.linear.items()]
    groups: dict[int, list[tuple[float, Function, Function]]] = defaultdict(list)
    for weight, a, b in cost.products:
        if (parts := _affine(weight, columns, width)) is None:
            return None
        for column, share in parts:
            groups[column].append((share * program.unit, a, b))
        for own, other in ((a, b), (b, a)):
            slopes.append((own.linear, times(weight, other.constant)))
    entries: dict[int, Any] = defaultdict(lambda: np.zeros(count))
    for where, coefficient in slopes:
        if (parts := _affine(coefficient, columns, width)) is None:
            return None
        for column, share in parts:
            entries[column][list(where)] += share * program.unit * np.array(list(where.values()))
    constant = entries.pop(width, np.zeros(count))
    linear = sparse.csr_array(np.array(list(entries.values())).reshape(-1, count).T)
    prices = sparse.csr_array(
        (linear.data, np.array(list(entries), np.int32)[linear.indices], linear.indptr), (count, width)
    )
    hessian = _hessian(groups.pop(width, []), count)
    weights = {column: _hessian(group, count) for column, group in groups.items()}
    return Weighted(constant, prices, hessian, weights) if weights else None


def _affine(coefficient: Any, columns: Mapping[int, int], width: int) -> list[tuple[int, float]] | None:
    """Its entries by column, with the constant at `width`."""
    if is_number(coefficient):
        return [(width, coefficient)]
    form = expanded(coefficient)
    if form.nonlinear_expr is not None:
        return None
    entries = [(columns[id(v)], float(c)) for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)]
    return [*entries, (width, float(form.constant))]


def _hessian(products: list[tuple[float, Function, Function]], count: int) -> Sparse:
    first, second = np.zeros((2, len(products), count))
    for i, (weight, a, b) in enumerate(products):
        first[i, list(a.linear)], second[i, list(b.linear)] = list(a.linear.values()), list(b.linear.values())
        first[i] *= weight
    half = first.T @ second
    return sparse.csr_array(half + half.T)
