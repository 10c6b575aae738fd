"""The spacing of the values that a linear form takes over integers. With it, a strict inequality is a closed one."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

_DENOMINATORS = (1.0, 1e2, 1e4, 2520.0, 1e6)
_DIGITS, _EXACT_DIGITS = 26, 44  # binary
_FINEST = 1e-6  # beside a form's largest coefficient; the LPs' tolerances would blur a finer grid


def spacings(matrix: Sparse, step: Vector) -> Vector:
    """Per row. 0 if it holds a continuous column, or its coefficients have no common measure."""
    rows, count = entry_rows(matrix), matrix.shape[0]
    sizes = np.abs(matrix.data) * step[matrix.indices]
    largest = _largest(rows, sizes, count)
    found = np.zeros(count)
    open_rows = (np.bincount(rows, (sizes == 0) & (matrix.data != 0), count) == 0) & (largest > 0)
    for denominator in _DENOMINATORS:
        if not open_rows.any():
            break
        factor = denominator * np.exp2(_DIGITS - np.frexp(largest * denominator)[1])
        scaled = sizes * factor[rows]
        whole = np.round(scaled)
        fits = open_rows & (np.bincount(rows, np.abs(scaled - whole) > 1e-14 * scaled, count) == 0)
        divisors = np.zeros(count, dtype=np.int64)
        np.gcd.at(divisors, rows, whole.astype(np.int64))
        found[fits], open_rows = (divisors / factor)[fits], open_rows & ~fits
    return np.where(found >= _FINEST * np.maximum(largest, 1), found, 0)


def is_delicate(matrix: Sparse, step: Vector) -> Mask:
    """Per row: whether a whole step of an integer may get lost in the LPs' tolerances, as under a big M, or between
    large costs that nearly tie."""
    rows, count = entry_rows(matrix), matrix.shape[0]
    whole = step[matrix.indices] > 0
    sizes = np.abs(matrix.data) * np.where(whole, step[matrix.indices], 1)
    largest = _largest(rows, sizes * whole, count)
    scaled = sizes * whole * np.exp2(_EXACT_DIGITS - np.frexp(largest)[1])[rows]
    divisors = np.zeros(count, dtype=np.int64)
    np.gcd.at(divisors, rows, scaled.astype(np.int64))
    exact = (np.bincount(rows, scaled % 1, count) == 0) & (largest > 0)
    dwarfed = (sizes > 0) & (sizes < 10 * _FINEST * np.maximum(largest[rows], 1))
    return (np.bincount(rows, dwarfed, count) > 0) | (exact & (divisors < _FINEST * 2.0**_EXACT_DIGITS))


def objective_spacing(problem: Problem) -> float:
    """Of the leader's cost, at the points where the terms have their true values."""
    cost, terms, step = problem.cost, problem.terms, problem.step
    values, steps = [cost], [step]
    if terms is not None and (shares := cost[terms.columns]).any():
        if shares[~terms.quadratic].any():
            return 0.0
        linear = cost + shares @ terms.linear
        linear[terms.columns] = 0
        values = [linear, shares @ terms.weights, np.array([shares @ terms.constant])]
        steps = [step, step[terms.first] * step[terms.second], np.ones(1)]
    return float(spacings(sparse.csr_array(np.concatenate(values)[None, :]), np.concatenate(steps))[0])


def floored(limits: Vector, grid: Vector) -> Vector:
    """The largest values that are at most `limits`."""
    spacing = np.where(grid > 0, grid, 1)
    return np.where(grid > 0, np.floor((limits + tolerances.FEASIBLE) / spacing) * spacing, limits)


def below(limits: Vector, grid: Vector) -> Vector:
    """The largest values that are less than `limits`; without a grid, their supremum."""
    return -floored(-limits, grid) - grid


def _largest(rows: Indices, sizes: Vector, count: int) -> Vector:
    largest = np.zeros(count)
    np.maximum.at(largest, rows, sizes)
    return largest
