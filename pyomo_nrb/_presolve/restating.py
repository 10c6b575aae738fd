"""Count a problem's quantities from other origins, in other units."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.ranges import narrowed
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Follower, Problem

_FAR = 1e5
_NARROW = 16
_POINT = 1e-13
_ROUNDS = 3


def origins(problem: Problem) -> tuple[Vector, Vector]:
    """Count a column that lies far from zero, such as a timestamp, from the nearer end of its range.

    Returns the origin of each quantity, and the size of the terms that went into it.
    """
    n, terms = problem.width, problem.terms
    low, high, limits = problem.lower[:n], problem.upper[:n], np.abs([problem.lower, problem.upper])
    start = _nearest(low, high, terms is not None)
    if terms is not None or limits[:, n:].max(initial=0, where=np.isfinite(limits[:, n:])) >= _FAR:
        low, high = narrowed(problem.matrix, problem.lower, problem.upper, problem.step > 0, _ROUNDS)
        # Rows set an origin only where they pin a column down: a mere large demand leaves it of the usual size.
        pinned = (start == 0) & (low <= high) & (np.maximum(low, -high) > _NARROW * (high - low))
        start[pinned] = _nearest(low, high, terms is not None)[pinned]
    if terms is not None:
        start[terms.columns] = 0
    if not start.any():
        return np.zeros(len(problem.lower)), np.zeros(len(problem.lower))
    if terms is not None:
        start[terms.columns] = np.where(terms.quadratic, terms.values(start), 0)
    if problem.epigraph is not None:  # or a relative gap would be relative to the origins
        start[-1] = 0
        start[-1] = problem.inequality(problem.epigraph)[0] @ start
    return problem.quantities(start), np.append(np.abs(start), abs(problem.matrix) @ np.abs(start))


def _nearest(low: Vector, high: Vector, has_products: bool) -> Vector:
    """A product squares the digits that a narrow range far from zero costs, so there a far smaller distance counts."""
    nearest, widths = np.minimum(np.maximum(0, low), high), high - low
    narrow = has_products & (np.abs(nearest) > _NARROW * widths) & (widths > _POINT * np.abs(nearest))
    far = ((np.abs(nearest) >= _FAR) | narrow) & np.isfinite(nearest)
    # A round origin shifts round data exactly.
    grain = np.exp2(np.floor(np.log2(np.where(narrow, np.clip(widths / 4, 1e-300, 1), 1))))
    return np.where(far, np.round(nearest / grain) * grain, 0)


def shifted(problem: Problem, origin: Vector, sizes: Vector) -> Problem:
    if not origin.any():
        return problem
    start = origin[: problem.width]
    lower, upper = (np.where(np.abs(x - origin) > 1e-15 * sizes, x - origin, 0) for x in (problem.lower, problem.upper))
    return dataclasses.replace(
        problem,
        lower=lower,
        upper=upper,
        objective_offset=problem.objective(float(problem.cost @ start)),
        terms=problem.terms and problem.terms.restated(np.ones(problem.width), start),
        followers=tuple(_shifted_follower(follower, start) for follower in problem.followers),
    )


def _shifted_follower(follower: Follower, start: Vector) -> Follower:
    multipliers = tuple(
        used if used.column is None else dataclasses.replace(used, value=-float(start[used.column]))
        for used in follower.multipliers
    )
    conic = follower.conic and dataclasses.replace(follower.conic, origin=start)
    weighted = follower.weighted and follower.weighted.restated(follower.columns, np.ones(len(start)), start, 1.0)
    return dataclasses.replace(
        follower, cost=follower.gradient(start), multipliers=multipliers, conic=conic, weighted=weighted
    )


def in_units(problem: Problem, units: Vector, cost_units: Vector, cost_unit: float) -> Problem:
    n = problem.width
    return dataclasses.replace(
        problem,
        matrix=_scaled(problem.matrix, 1 / units[n:], units),
        lower=problem.lower / units,
        upper=problem.upper / units,
        step=problem.step / units[:n],
        cost=problem.cost * units[:n] / cost_unit,
        objective_scale=problem.objective_scale * cost_unit,
        terms=problem.terms and problem.terms.restated(units[:n], np.zeros(n)),
        followers=tuple(_follower(f, units, n, unit) for f, unit in zip(problem.followers, cost_units, strict=True)),
    )


def _follower(follower: Follower, units: Vector, width: int, unit: float) -> Follower:
    own = units[follower.columns]
    delta = None if follower.delta is None else follower.delta / unit
    if follower.linear:
        return dataclasses.replace(follower, cost=follower.cost * own / unit, delta=delta)
    conic = follower.conic
    if conic is not None:
        rates = conic.rates * units[width + conic.rows] / unit
        conic = dataclasses.replace(conic, units=units[:width], unit=conic.unit / unit, rates=rates)
    multipliers = []
    for used in follower.multipliers:
        size = 1.0 if used.column is None else units[used.column]
        factor = used.factor * unit / units[width + used.row] / size
        multipliers.append(dataclasses.replace(used, factor=float(factor), value=float(used.value / size)))
    return dataclasses.replace(
        follower,
        cost=follower.cost * own / unit,
        delta=delta,
        prices=None if follower.prices is None else _scaled(follower.prices, own / unit, units),
        hessian=None if follower.hessian is None else _scaled(follower.hessian, own / unit, own),
        term_weight=follower.term_weight * (1.0 if follower.term is None else float(units[follower.term] / unit)),
        multipliers=tuple(multipliers),
        conic=conic,
        weighted=follower.weighted and follower.weighted.restated(follower.columns, units, np.zeros(width), unit),
    )


def _scaled(matrix: Sparse, by_row: Vector, by_column: Vector) -> Sparse:
    rows: Indices = entry_rows(matrix)
    data = matrix.data * by_column[matrix.indices] * by_row[rows]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
