"""Quadratic terms as sums of squares, and the quadratic spellings of second-order cones."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import sqrt
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.function import Function, constant, is_number, is_zero, times, total
from pyomo_nrb._problem.cones import Cone, Rotated, SecondOrder

_ROUNDING = 1e-11


def as_squares(function: Function) -> Function:
    """The same function, with its numeric products turned into squares of one sign if that can be done."""
    numeric = [p for p in function.products if is_number(p[0]) and p[1].has_numeric_slopes and p[2].has_numeric_slopes]
    if all(a is b for _, a, b in numeric) and len({weight > 0 for weight, _, _ in numeric}) <= 1:
        return function
    merged = set(map(id, numeric))
    parts = [
        Function(
            function.linear,
            function.constant,
            tuple(p for p in function.products if id(p) not in merged),
            function.atoms,
        )
    ]
    entries = []
    for weight, a, b in numeric:
        entries += [(weight * p * q / 2, i, k) for i, p in a.linear.items() for k, q in b.linear.items()]
        parts += [a * times(weight, b.constant), Function(b.linear) * times(weight, a.constant)]
    values, rows, columns = zip(*entries, strict=True)
    size = max(*rows, *columns) + 1
    half = sparse.csr_array((values, (rows, columns)), (size, size))
    matrix, gross = half + half.T, np.bincount(rows + columns, np.abs(values + values), size)
    count, labels = connected_components(matrix, directed=False)
    for label in range(count):
        members = np.flatnonzero((labels == label) & (gross > 0))
        units = np.sqrt(gross[members])  # so that a small variable's curvature is not taken for rounding error
        weights, directions = np.linalg.eigh(matrix[members][:, members].toarray() / np.outer(units, units))
        for weight, direction in zip(weights.tolist(), directions.T, strict=True):
            if abs(weight) > _ROUNDING:
                slopes = zip(members.tolist(), direction.tolist(), units.tolist(), strict=True)
                part = Function({k: slope * unit for k, slope, unit in slopes if abs(slope) > 1e-14})
                parts.append(Function(products=((weight, part, part),)))
    return total(parts)


def root(weight: Any) -> Any:
    return math.sqrt(weight) if is_number(weight) else sqrt(weight)


def norm_parts(function: Function, box: Box) -> list[Function] | None:
    """Affine functions whose squares add up to `function`, if it is such a sum."""
    function = as_squares(function).tidied()
    if function.atoms or any(a is not b or box.sign(weight) <= 0 for weight, a, b in function.products):
        return None
    parts, rest = [a * root(weight) for weight, a, _ in function.products], function.constant
    if function.linear:
        completed = _completed(parts, function.affine_part)
        if completed is None:
            return None
        parts, rest = completed
    if box.sign(rest) <= 0:
        return None
    return parts if is_zero(rest) else [*parts, constant(root(rest))]


def _completed(parts: list[Function], affine: Function) -> tuple[list[Function], float] | None:
    """Move a numeric linear term into the squares."""
    if not parts or not all(f.has_numeric_slopes and is_number(f.constant) for f in (affine, *parts)):
        return None
    columns = sorted({k for f in (affine, *parts) for k in f.linear})
    matrix = np.array([[part.linear.get(k, 0.0) for part in parts] for k in columns])
    target = np.array([affine.linear.get(k, 0.0) for k in columns]) / 2
    shifts = np.linalg.lstsq(matrix, target, rcond=None)[0]
    if np.abs(matrix @ shifts - target).max() > _ROUNDING * np.abs(target).max():
        return None
    rest = float(affine.constant - shifts @ (shifts + 2 * np.array([part.constant for part in parts])))
    moved = [part + constant(shift) for part, shift in zip(parts, shifts.tolist(), strict=True)]
    return moved, rest if abs(rest) > _ROUNDING * abs(affine.constant) else 0.0


def as_cone(function: Function, variables: list[Any], box: Box) -> tuple[Cone, list[Function]] | None:
    """`function <= 0` as a cone, if it reads: squares <= t ** 2, or squares <= a * b, with known signs."""
    for i, (weight, a, b) in enumerate(function.products):
        signs = box.sign(a.at(variables)), box.sign(b.at(variables))
        if box.sign(weight) * signs[0] * signs[1] >= 0:
            continue
        others = function.products[:i] + function.products[i + 1 :]
        parts = norm_parts(Function(function.linear, function.constant, others, function.atoms), box)
        if parts:
            size = -signs[0] * signs[1] * weight
            if a is b:
                return SecondOrder(1 + len(parts)), [a * (signs[0] * root(size)), *parts]
            return Rotated(2 + len(parts)), [a * (signs[0] * size / 2), b * float(signs[1]), *parts]
    return None
