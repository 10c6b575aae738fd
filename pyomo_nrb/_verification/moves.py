"""One follower's problem as a `Conic` over its moves away from the point, in units of its own."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.level_sets import repaired
from pyomo_nrb._engines.units import conic_in_units
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector, entry_rows
from pyomo_nrb._problem.conic import Conic, ConicProgram
from pyomo_nrb._problem.quadratic import root_of
from pyomo_nrb._verification.site import Site
from pyomo_nrb._verification.sizes import ROUNDING, TIGHT, row_maxima

_NUDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Moves:
    """The variables are the follower's columns, then auxiliary ones. Only `conic` and `error` are scaled."""

    conic: Conic
    """If the response passes as feasible, the origin is."""
    error: Vector
    """Per line: by how much it was widened for that."""
    units: Vector
    cost_unit: float
    sizes: Vector
    """Per variable."""
    spread: Vector
    """Per column: the size of the error that the leader's values may put in its cost."""
    floor: float
    """The cost's size near zero."""
    rows: Indices
    """Per line: the problem's row that it states, or -1."""
    rates: Vector
    """Per line: by how much the user's least cost falls, per unit of its multiplier, as that row's bound rises."""


def moves_of(site: Site, j: int, scaled: bool = True) -> Moves:
    follower = site.problem.followers[j]
    moves = _polyhedral(site, j) if follower.conic is None else _curved(site, j, follower.conic)
    return (
        moves
        if moves.conic.integer.any() or not scaled
        else _scaled(moves, follower.delta or 0.0, site.sizes.floors[follower.columns])
    )


def _polyhedral(site: Site, j: int) -> Moves:
    follower, (rows, columns, values) = site.problem.followers[j], site.entries(j)
    n, (down, up), owned = len(follower.columns), site.room(follower), site.problem.owned(follower)
    where = np.append(np.arange(n), n + rows), np.append(np.arange(n), columns)
    quantities = sparse.csr_array((np.append(np.ones(n), values), where), (len(up), n))
    equality = site.lower[owned] == site.upper[owned]
    above, below = np.flatnonzero(np.isfinite(up)), np.flatnonzero(np.isfinite(down) & ~equality)
    lines, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
    matrix = quantities[lines]
    matrix.data *= signs[entry_rows(matrix)]
    gradient, spread, floor = site.gradient(follower)
    factor = sparse.csr_array((0, n)) if follower.hessian is None else root_of(follower.hessian)
    integer = site.problem.step[follower.columns] > 0
    conic = Conic(gradient, factor, matrix, np.append(up[above], -down[below]), equality[lines], (), integer)
    sizes, sources = site.sizes.columns[follower.columns], np.append(np.full(n, -1), follower.rows)[lines]
    moves = Moves(conic, np.zeros(len(lines)), np.ones(n), 1.0, sizes, spread, floor, sources, signs)
    return _at_integers(site, j, moves)


def _curved(site: Site, j: int, program: ConicProgram) -> Moves:
    follower, point, n = site.problem.followers[j], site.point, site.problem.width
    # On a bound a term takes its limit from inside, so that 0 log 0 is 0.
    nudge = _NUDGE * np.maximum(1, np.abs(point))
    inside = np.minimum(np.maximum(point, site.lower[:n] + nudge), site.upper[:n] - nudge).tolist()
    values, general = point.tolist(), program.at(point)
    auxiliary = np.array([x if math.isfinite(x := e.at(values)) else e.at(inside) for e in program.auxiliary])
    if general is None or not np.isfinite(auxiliary).all():
        raise NumericalError(f"A term of follower '{follower.name}' is undefined at these values.")
    here, count = np.append(point[follower.columns], auxiliary), len(general.equality)
    integer = np.append(site.problem.step[follower.columns] > 0, np.zeros(len(auxiliary), dtype=bool))
    kept = np.abs(general.limits) < tolerances.INFINITE * np.minimum(
        1, row_maxima(general.matrix, np.abs(general.matrix.data))
    )
    kept[count:] = True
    kept |= np.abs(general.limits) < 1
    conic = exact = dataclasses.replace(general, integer=integer).around(here).keeping(kept)
    sizes = np.append(site.sizes.columns[follower.columns], np.abs(auxiliary))
    if site.is_feasible(follower):
        steep = abs(exact.matrix)
        noise = steep @ (tolerances.LP * sizes / 10 + ROUNDING * np.abs(here))
        noise[len(exact.equality) :] = 0
        conic = repaired(dataclasses.replace(exact, limits=np.where(np.abs(exact.limits) > noise, exact.limits, 0)))
    cost = conic.cost * program.unit
    conic = dataclasses.replace(conic, cost=cost, factor=conic.factor * math.sqrt(program.unit))
    spread = np.zeros(len(follower.columns))
    for position in program.cost.moving_slopes:
        column = program.cost.slopes.indices[position]
        if column < len(spread) and site.sizes.columns[list(program.cost.moving_slopes[position].columns())].any():
            spread[column] = abs(cost[column])
    error, rows, rates = np.abs(conic.limits - exact.limits), program.rows[kept], program.rates[kept]
    moves = Moves(
        conic, error, np.ones(len(here)), 1.0, sizes, spread, min(1.0, program.unit), rows, rates / program.unit
    )
    return _at_integers(site, j, moves)


def _at_integers(site: Site, j: int, moves: Moves) -> Moves:
    """Integer moves lead from a fractional value to no response, so they start from the nearest integer."""
    columns, conic = site.problem.followers[j].columns, moves.conic
    if not site.fractional[columns].any():
        return moves
    step = np.zeros(len(conic.cost))
    step[: len(columns)] = rounding_move(site, j)
    return dataclasses.replace(moves, conic=conic.around(step))


def rounding_move(site: Site, j: int) -> Vector:
    columns = site.problem.followers[j].columns
    return np.where(site.fractional[columns], np.round(site.point[columns]) - site.point[columns], 0)


def _scaled(moves: Moves, delta: float, floors: Vector) -> Moves:
    matrix, count = moves.conic.matrix, len(moves.conic.equality)
    sizes = np.maximum(moves.sizes, np.append(floors, np.zeros(len(moves.sizes) - len(floors))))
    limits = np.abs(moves.conic.limits)
    limits *= limits > TIGHT * row_maxima(matrix, np.abs(matrix.data) * sizes[matrix.indices])
    # Without a bound nearby, only the distance that delta allows gives a scale.
    reach = math.sqrt(2 * delta) if moves.conic.factor.nnz and delta > tolerances.LP * moves.floor else 0.0
    conic, own, lines, unit = conic_in_units(moves.conic, limits[:count], reach)
    rates = moves.rates * unit / lines
    rates[count:] /= lines[count:]  # a row that spells a cone is quadratic in its lines
    return dataclasses.replace(moves, conic=conic, error=moves.error / lines, units=own, cost_unit=unit, rates=rates)
