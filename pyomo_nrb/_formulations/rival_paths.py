"""How a stored rival follows the leader. Any way is valid; one that keeps it a rival for longer cuts more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_nrb._oracles.rivals import Rival
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import constant_of, derivative, minus, substituted, times, total
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import Expression, column
from pyomo_nrb._problem.functions import Condition

TIGHT = 5 * tolerances.GENERAL
"""A condition with less room could fail within the relaxation's tolerance."""
_RANK, _SAME = 1e-6, 1e-5


@dataclass(frozen=True, eq=False)
class Path:
    """Equations that settle as many `unknowns`, whose Jacobian at `values` has the `inverse`. The rest stays put."""

    values: list[float]
    """The point, the rival, and any multipliers."""
    held: Sequence[Condition] = ()
    unknowns: Sequence[int] = ()
    inverse: Vector | None = None
    keeps_gain: bool = False
    """Whether the equations keep the rival's gain positive."""

    @property
    def is_explicit(self) -> bool:
        slopes = (derivative(row.excess, c) for row in self.held for c in self.unknowns)
        return all(constant_of(slope) is not None for slope in slopes)

    def residuals(self, replacements: dict[int, Expression]) -> list[Expression]:
        """Combinations of the equations that rise, near `values`, each with one unknown."""
        rows = [substituted(row.excess, replacements) for row in self.held]
        return [total(map(times, line, rows)) for line in (() if self.inverse is None else self.inverse.tolist())]


def along_equalities(rival: Rival, pair: Vector) -> Path:
    rows = [row for row in rival.conditions if row.equality]
    return _along(rival, pair.tolist(), rows if any(map(rival.moves, rows)) else [])


def along_tight(rival: Rival, pair: Vector) -> Path:
    rows = _tight(rival, pair, [row for row, part in rival.near.items() if not part.delta])
    return _along(rival, pair.tolist(), rows if any(map(rival.moves, rows)) else [])


def along_limit(rival: Rival, pair: Vector) -> Path:
    """An adversary that only just breaks its row, and so stays near-optimal for longest."""
    limit, rows = Condition(minus(rival.gain, tolerances.GENERAL), equality=True), _tight(rival, pair, list(rival.near))
    path = _along(rival, pair.tolist(), sorted([*rows, limit], key=lambda row: not row.equality))
    return Path(path.values, path.held, path.unknowns, path.inverse, keeps_gain=limit in path.held)


def along_minimum(rival: Rival, pair: Vector) -> Path:
    """Each follower without a tolerance stays at its local minimum."""
    values, exact = pair.tolist(), {row: part for row, part in rival.near.items() if not part.delta}
    rows, inner = _tight(rival, pair, list(exact)), _inner(rival, values)
    for part in exact.values():
        own, active = [c for c in part.columns if c in inner], [row.excess for row in part.conditions if row in rows]
        slopes, lagrangian = _jacobian([part.cost, *active], own, values), [part.cost]
        for row, multiplier in zip(active, np.linalg.lstsq(slopes[1:].T, -slopes[0], rcond=None)[0], strict=True):
            lagrangian.append(times(column(len(values)), row))
            values.append(float(multiplier))
        rows += [Condition(derivative(total(lagrangian), c)) for c in own]
    return _along(rival, values, rows)


def as_mirror_image(rival: Rival, pair: Vector) -> Path | None:
    """Responses that tie at every decision usually do so by symmetry: they differ in signs and in order."""
    values, n, rows = pair.tolist(), rival.width, []
    for c in rival.columns:
        others = (other - n for other in sorted(rival.columns, key=lambda other: other != c))
        images = ((o, sign) for o in others for sign in (1.0, -1.0) if abs(values[c] - sign * values[o]) < _SAME)
        if (image := next(images, None)) is None:
            return None
        if not rival.box.step[c] or rival.box.step[c] == rival.box.step[image[0]]:
            rows.append((c, Condition(minus(column(c), times(image[1], column(image[0]))))))
    return Path(values, [row for _, row in rows], [c for c, _ in rows], np.eye(len(rows)))


def _tight(rival: Rival, pair: Vector, without: list[Condition]) -> list[Condition]:
    rows = [row for row in rival.conditions if row.violation(pair.tolist()) > -TIGHT and row not in without]
    return sorted(rows, key=lambda row: not row.equality)


def _inner(rival: Rival, values: list[float]) -> list[int]:
    box = rival.box
    return [c for c in rival.columns if not box.step[c] and box.lower[c] + TIGHT < values[c] < box.upper[c] - TIGHT]


def _along(rival: Rival, values: list[float], rows: list[Condition]) -> Path:
    """It holds the rows that are independent, in order. Only an equality is worth moving a variable off its bound."""
    box, preferred = rival.box, [*_inner(rival, values), *range(2 * rival.width, len(values))]
    free = (c for c in rival.columns if not box.step[c] and box.lower[c] < box.upper[c])
    columns = [*preferred, *(c for c in free if c not in preferred)]
    slopes = _jacobian([row.excess for row in rows], columns, values)
    rest, lines, places = slopes.copy(), [], []
    for i, line in enumerate(rest):
        sizes = np.abs(line) * (np.abs(line) > _RANK * max(1e-2, np.abs(slopes[i]).max(initial=0)))
        sizes = sizes if rows[i].equality and not sizes[: len(preferred)].any() else sizes[: len(preferred)]
        if sizes.any():
            k = int(sizes.argmax())
            rest[i + 1 :] -= np.outer(rest[i + 1 :, k], line / line[k])
            lines.append(i)
            places.append(k)
    inverse = np.linalg.inv(slopes[np.ix_(lines, places)]).astype(float) if lines else None
    return Path(values, [rows[i] for i in lines], [columns[k] for k in places], inverse)


def _jacobian(functions: Sequence[Expression], columns: Sequence[int], values: list[float]) -> Vector:
    slopes = np.array([[derivative(function, c).at(values) for c in columns] for function in functions])
    return np.nan_to_num(slopes, posinf=0, neginf=0).reshape(len(functions), len(columns))
