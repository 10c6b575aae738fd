"""Origins and units for a Pyomo model: the presolve's, helped by what only the model's expressions show."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Objective
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.core.expr.numvalue import is_fixed
from pyomo.gdp import Disjunct
from scipy import sparse

from pyomo_nrb._modeling.disjuncts import restrictions
from pyomo_nrb._modeling.expressions import expanded
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.loose import switches_of
from pyomo_nrb._presolve.restating import in_units, origins, shifted
from pyomo_nrb._presolve.scaling import Scaled, scale
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Problem

_FAR = 1e5
_ROUNDS = 20
_SAMPLES = 9
_ORDINARY = 2.0**6  # an objective's unit that is nearer to 1 than this stays


@dataclass(frozen=True, eq=False)
class Units:
    quantities: Vector
    origin: Vector
    """Per quantity."""
    costs: Vector
    """Per follower."""
    objective: float


class Sizing:
    """For the reading's problem, and for others that differ from it only in their numbers."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def shift(self) -> Units | None:
        """Count each variable that bounds, rows or a nonlinear term place far from zero from there. None if none is."""
        reading, problem = self._reading, self._reading.problem
        n, count = problem.width, len(reading.variables)
        box = np.array([problem.lower[:n], problem.upper[:n]])
        box[:, count:] = [[-math.inf], [math.inf]]
        movable = np.arange(n) < count
        in_sets = {id(v) for c in reading.logic if c.ctype is not Disjunct for _, vs in restrictions(c) for v in vs}
        in_sets |= {id(variable) for _, _, variable in reading.used_duals}
        movable[:count] = [id(variable) not in in_sets for variable in reading.variables]
        parts, centres, _ = self._parts
        systems = (problem.matrix, problem.lower[n:], problem.upper[n:]), (parts, centres, centres)
        origin = np.zeros(n)
        for _ in range(_ROUNDS):
            ranges = _forced(*systems[0], box)
            wished = _forced(*systems[1], ranges)
            nearest = np.clip(np.minimum(np.maximum(0, wished[0]), wished[1]), *ranges)
            found = movable & (np.abs(nearest) >= _FAR) & np.isfinite(nearest)
            if not found.any():
                break
            box[:, found] = origin[found] = np.round(nearest[found])
            movable &= ~found
        ones = np.ones(len(problem.lower))
        return Units(ones, problem.quantities(origin), np.ones(len(problem.followers)), 1.0) if origin.any() else None

    def scaled(self, problem: Problem) -> Scaled:
        """As `scale`, with the affine parts of general terms as further rows, and without a say for any big M."""
        suspects = switches_of(problem, ratio=0)
        scaled = self._scaled(problem, suspects)
        big = switches_of(scaled.problem)
        return scaled if len(big) == len(suspects) else self._scaled(problem, big)

    def _scaled(self, problem: Problem, ignored: Indices) -> Scaled:
        n, terms, (parts, centres, arguments) = problem.width, problem.terms, self._parts
        matrix, bounds = problem.matrix.copy(), np.array([problem.lower, problem.upper])
        general = np.zeros(0, dtype=np.intp) if terms is None else terms.columns[~terms.quadratic]
        if not len(general) and not len(ignored):
            return scale(problem)
        silent = np.append(general, n + entry_rows(matrix)[ignored])
        bounds[:, silent] = [[-math.inf], [math.inf]]
        matrix.data[ignored] = 0
        limits = np.where(arguments & (centres == 0), 1, centres)
        lower, upper = (np.append(side, limits) for side in bounds)
        matrix = sparse.csr_array(sparse.vstack([matrix, parts]))
        found = scale(dataclasses.replace(problem, matrix=matrix, lower=lower, upper=upper))
        count = len(problem.lower)
        units, costs, objective = found.units[:count].copy(), found.cost_units.copy(), found.problem.objective_scale
        if len(general):
            units[general] = _variations(problem, found.column_origin, units[:n])[general]
            sizes = abs(problem.matrix) @ sparse.diags_array(units[:n])
            for row in np.unique(entry_rows(problem.matrix)[np.isin(problem.matrix.indices, general)]).tolist():
                units[n + row] = _typical(sizes[[row]].data)
            for j, follower in enumerate(problem.followers):
                if follower.term is not None and follower.term in general:
                    costs[j] = _typical(np.append(follower.cost * units[follower.columns], units[follower.term]))
            objective = _typical(problem.cost * units[:n])
        origin, sizes = origins(problem)
        restated = in_units(shifted(problem, origin, sizes), units, costs, abs(objective))
        return Scaled(restated, units, origin, costs, found.blur[:count])

    def units(self, problem: Problem) -> Units:
        """Without origins: those are for `shift`."""
        n, matrix, scaled = problem.width, problem.matrix, self.scaled(problem)
        units, costs = scaled.units.copy(), scaled.cost_units.copy()
        integer = problem.step > 0
        units[:n][integer] = 1
        # Whole numbers stay whole, so that they are still compared exactly.
        inexact = ~integer[matrix.indices] | (matrix.data != np.round(matrix.data))
        units[n:][np.bincount(entry_rows(matrix), inexact, matrix.shape[0]) == 0] = 1
        for j, follower in enumerate(problem.followers):
            used = follower.cost != 0
            whole = integer[follower.columns[used]].all() and (follower.cost == np.round(follower.cost)).all()
            costs[j] = 1 if whole and used.any() and follower.term is None else costs[j]
            for multiplier in follower.multipliers:
                if multiplier.column is not None:
                    units[multiplier.column] = costs[j] / units[n + multiplier.row]
        objective = abs(scaled.problem.objective_scale)
        ordinary = problem.terms is None or 1 / _ORDINARY <= objective <= _ORDINARY
        return Units(units, np.zeros(len(units)), costs, 1.0 if ordinary else objective)

    @cached_property
    def _parts(self) -> tuple[Sparse, Vector, Any]:
        """The affine parts of the nonlinear terms as rows, where each is zero, and whether it is an exponent."""
        reading = self._reading
        columns = {id(variable): j for j, variable in enumerate(reading.variables)}
        bodies = (c.expr if c.ctype is Objective else c.body for _, c in reading.terms)
        parts = [(expanded(part), is_argument) for body in bodies for part, is_argument in _affine_parts(body)]
        parts = [(form, flag) for form, flag in parts if flag or form.constant or len(form.linear_vars) > 1]
        matrix = sparse.csr_array(
            (
                np.array([a for form, _ in parts for a in form.linear_coefs], dtype=float),
                np.array([columns[id(v)] for form, _ in parts for v in form.linear_vars], dtype=np.int32),
                np.cumsum([0, *(len(form.linear_vars) for form, _ in parts)], dtype=np.int32),
            ),
            shape=(len(parts), reading.problem.width),
        )
        centres = np.array([-form.constant for form, _ in parts], dtype=float)
        return matrix, centres, np.array([flag for _, flag in parts], dtype=bool)


def _affine_parts(expression: Any) -> Iterator[tuple[Any, bool]]:
    """The largest affine expressions that are a factor, a base or a function's argument."""
    stack = [expression]
    while stack:
        node = stack.pop()
        if is_fixed(node) or node.polynomial_degree() in (0, 1):
            continue
        stack += node.args
        name = "" if node.is_named_expression_type() else node.getname()
        if name not in ("", "sum"):
            natural = isinstance(node, UnaryFunctionExpression) and name in ("exp", "sin", "cos")
            yield from ((part, natural) for part in node.args if not is_fixed(part) and part.polynomial_degree() == 1)


def _forced(matrix: Sparse, lower: Vector, upper: Vector, box: Vector) -> Vector:
    """The box after one look at each row."""
    rows, columns, found = entry_rows(matrix), matrix.indices, box.copy()
    for sign, limits in ((1, upper), (-1, -lower)):
        slopes = sign * matrix.data
        least = slopes * np.where(slopes == 0, 0, box[(slopes < 0).astype(int), columns])
        endless = least < -1e14  # a sum with such a term would lose the others
        least[endless] = 0
        known = (np.bincount(rows, endless, len(limits))[rows] == endless) & (slopes != 0)
        bounds = ((limits - np.bincount(rows, least, len(limits)))[rows] + least) / np.where(known, slopes, 1)
        np.minimum.at(found[1], columns[known & (slopes > 0)], bounds[known & (slopes > 0)])
        np.maximum.at(found[0], columns[known & (slopes < 0)], bounds[known & (slopes < 0)])
    return np.where(found[0] <= found[1], found, box)


def _variations(problem: Problem, origin: Vector, units: Vector) -> Vector:
    """By how much each term changes when its variables move by about their units."""
    lower, upper = problem.lower[: problem.width], problem.upper[: problem.width]
    start = np.clip(origin, lower, upper)
    low, high = np.maximum(lower, start - units), np.minimum(upper, start + units)
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (_SAMPLES, problem.width))
    with np.errstate(all="ignore"):
        values = np.array([problem.completed(low + share * (high - low)) for share in shares])
    return np.array([_typical(np.diff(column)) for column in values.T])


def _typical(sizes: Vector) -> float:
    """A power of 2."""
    sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
    return 2.0 ** round(float(np.median(np.log2(sizes)))) if len(sizes) else 1.0
