"""A form as numbers, at the leader's current values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.convex.form import Form
from pyomo_nrb._modeling.convex.function import Function, is_number
from pyomo_nrb._modeling.expressions import quietly, shorten
from pyomo_nrb._modeling.reading import evaluate
from pyomo_nrb._problem.arrays import Sparse, Vector
from pyomo_nrb._problem.conic import Conic


def numbers(expressions: Sequence[Any]) -> Vector:
    with quietly():
        values = np.array([e if is_number(e) else evaluate(e) for e in expressions], dtype=float)
    if not np.isfinite(values).all():
        culprit = expressions[int(np.isfinite(values).argmin())]
        raise ModelError(f"The term {shorten(culprit)} is undefined at the model's values. Change them.")
    return values


def affine(functions: Sequence[Function], width: int) -> tuple[Sparse, Vector]:
    """The slopes and the constants."""
    starts = np.cumsum([0, *(len(function.linear) for function in functions)], dtype=np.int32)
    columns = np.array([k for function in functions for k in function.linear], dtype=np.int32)
    slopes = numbers([slope for function in functions for slope in function.linear.values()])
    matrix = sparse.csr_array((slopes, columns, starts), (len(functions), width))
    return matrix, numbers([function.constant for function in functions])


def dense(function: Function, width: int) -> Vector:
    return affine([function], width)[0].toarray()[0]


def conic_of(form: Form) -> Conic:
    width = len(form.names)
    (matrix, limits), (factor, offset) = affine(form.lines, width), affine(form.squares, width)
    equality = np.array([row.equality for row in form.rows], dtype=bool)
    cones = tuple(row.cone for row in form.cones)
    cost = dense(form.cost, width) + factor.T @ offset
    return Conic(cost, factor, -matrix, limits, equality, cones, np.zeros(width, dtype=bool))
