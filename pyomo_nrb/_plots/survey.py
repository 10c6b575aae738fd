"""Choose the part of the plane to show and the x at which to slice it, and join the slices into shapes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_nrb._modeling.expressions import bounds_of
from pyomo_nrb._plots.curves import CLOSE, Span
from pyomo_nrb._plots.plane import Plane, Slices
from pyomo_nrb._problem.arrays import Mask, Vector

Limits = tuple[float, float]

_GRID, _MOST_CROSSINGS, _MOST_GAPS = 400, 20_000, 400
_DISTINCT = 80  # more integers than this would blur together, and are drawn as a continuum
_LADDER = np.logspace(-6, 6, 193)


class Window(NamedTuple):
    x: Limits
    y: Limits


def frame(plane: Plane, marks: list[tuple[float, float]], xlim: Limits | None, ylim: Limits | None) -> Window:
    """A window on the region's corners and on `marks`, with extra room on each side where the region goes on."""
    corners = _crossings(plane.lines(shifted=False))
    x = np.concatenate([_crossings(plane.lines(shifted=True))[0], [x for x, _ in marks], [0.0]])
    x = np.unique(x if plane.is_straight else np.concatenate([x, _LADDER, -_LADDER]))
    reach = max(1.0, np.abs(x).max())
    x = np.unique(np.concatenate([x, (x[1:] + x[:-1]) / 2, [-2 * reach, 2 * reach]]))
    slices = plane.at(x, integer=False)
    name = "region" if slices.region.filled.any() else "allowed"
    filled = getattr(slices, name).filled
    if not plane.is_straight:
        for _ in range(4):
            x = _divided(x, filled[1:] != filled[:-1])
            filled = getattr(plane.at(x, integer=False), name).filled
    ends = [*_ends(x, filled), *(_ends(x, slices.robust.filled) if plane.is_straight else ())]
    if filled.any():
        edges = getattr(plane.at(corners[0], integer=False), name)
        corners = corners[:, np.isclose(edges, corners[1], rtol=1e-7, atol=0).any(axis=0)]
    landmarks = [*corners[0], *ends, *(x for x, _ in marks)] or [0.0]
    across = xlim or _padded(min(landmarks), max(landmarks), filled[0], filled[-1])

    x = np.unique([*np.linspace(*across, 101), *(x for x in landmarks if across[0] <= x <= across[1])])
    slices = plane.at(x, integer=False)
    shape = getattr(slices, name)
    seen = [y for x, y in marks if across[0] <= x <= across[1]]
    heights = _finite([shape, slices.optimal.where(shape.filled), seen])
    heights = heights if len(heights) else _finite([corners[1], [0.0]])
    # A wide band must not shrink the rest to nothing.
    room = np.ptp(heights) or math.inf
    band = _finite([slices.band.where(shape.filled)])
    heights = np.append(heights, band[(band >= heights.min() - room) & (band <= heights.max() + room)])
    return Window(across, ylim or _padded(heights.min(), heights.max(), *np.isinf(shape).any(axis=1)))


def sample(plane: Plane, window: Window, marks: list[tuple[float, float]]) -> tuple[Vector, Slices]:
    """Slice at every corner that straight constraints can make, and on a grid that is refined wherever a set
    starts, ends or jumps. So a linear problem's shapes are exact, down to an isolated point."""
    (left, right), integer = window.x, plane.y.is_integer()
    levels = _integers(window.y) if integer else None
    lines = [*plane.lines(shifted=True), *(np.array([0, 1, -k]) for k in (() if levels is None else levels))]
    x = np.concatenate([np.linspace(left, right, _GRID), _crossings(lines)[0], [x for x, _ in marks], [0.0]])
    x = np.append(x, bounds_of(plane.x))
    x = np.unique(np.concatenate([np.floor(x), np.ceil(x)]) if plane.x.is_integer() else x)
    x = x[(x >= left) & (x <= right)]
    if not plane.x.is_integer():
        x = np.unique(np.append(x, (x[1:] + x[:-1]) / 2))
    slices = plane.at(x, integer)
    for _ in range(10):
        signs = np.sign(plane.cost.slope(x)) if plane.cost.is_affine else np.zeros(len(x))
        changes = np.abs(np.diff(signs)) > 0
        for span in slices:
            step = np.abs(np.diff(np.clip(span, *window.y))).max(axis=0, initial=0.0)
            changes |= np.diff(span.filled) | (step > (0.5 if levels is not None else np.ptp(window.y) / 50))
        finer = _divided(x, changes & (np.diff(x) > 1e-14 * (right - left)))
        new = np.setdiff1d(np.round(finer) if plane.x.is_integer() else finer, x)
        if not len(new):
            break
        x, order = np.unique(np.append(x, new), return_index=True)
        merged = np.append(np.array(slices), np.array(plane.at(new, integer)), axis=2)
        slices = Slices(*(Span(*ends) for ends in merged[:, :, order]))
    return x, slices


def shapes(plane: Plane, window: Window, x: Vector, span: Span) -> Iterator[Vector]:
    """Each connected part as the rows (x, low, high). What is unbounded ends beyond the window."""
    height = np.ptp(window.y)
    low, high = np.clip(span, window.y[0] - height, window.y[1] + height)
    if plane.x.is_integer() and _integers(window.x) is not None:
        joined = np.zeros(len(x), dtype=bool)[1:]
    else:
        apart = np.maximum(low[1:] - high[:-1], low[:-1] - high[1:]) > height / 50
        joined = ~(apart & (np.diff(x) <= CLOSE * np.ptp(window.x)))
    levels = _integers(window.y) if plane.y.is_integer() else None
    if levels is None:
        for run in _runs(span.filled, joined):
            yield np.array([x[run], low[run], high[run]])
    for level in () if levels is None else levels:
        for run in _runs((low <= level) & (level <= high), joined):
            yield np.array([x[run][[0, -1]], [level] * 2, [level] * 2])


def _runs(filled: Mask, joined: Mask) -> Iterator[slice]:
    linked = filled[1:] & filled[:-1] & joined
    starts, ends = (
        np.flatnonzero(filled & ~np.append(False, linked)),
        np.flatnonzero(filled & ~np.append(linked, False)),
    )
    return map(slice, starts, ends + 1)


def _crossings(lines: Iterable[Vector]) -> Vector:
    """The rows x and y. A vertical line counts even if nothing crosses it."""
    table = np.unique(np.array(list(lines)).reshape(-1, 3), axis=0)
    vertical = table[(table[:, 1] == 0) & (table[:, 0] != 0)]
    first, second = (table[side] for side in np.triu_indices(len(table), 1))
    x, y, weight = np.cross(first, second).T
    crossing = np.abs(weight) > 1e-12 * np.abs(first[:, 0] * second[:, 1])
    y = np.where(np.abs(y) <= 1e-11 * np.abs(first[:, 2] * second[:, 0]), 0.0, y)
    points = np.array([x[crossing], y[crossing]]) / weight[crossing]
    points = points[:, :: 1 + points.shape[1] // _MOST_CROSSINGS]
    return np.append(points, [-vertical[:, 2] / vertical[:, 0], np.full(len(vertical), np.nan)], axis=1)


def _divided(x: Vector, gaps: Mask) -> Vector:
    chosen = np.flatnonzero(gaps)[:_MOST_GAPS]
    return np.unique(np.append(x, np.linspace(x[chosen], x[chosen + 1], 17)))


def _ends(x: Vector, filled: Mask) -> list[float]:
    """Where a set starts or stops."""
    return [*x[1:][filled[1:] & ~filled[:-1]], *x[:-1][filled[:-1] & ~filled[1:]]]


def _finite(parts: list) -> Vector:
    values = np.concatenate([np.ravel(part) for part in parts])
    return values[np.isfinite(values)]


def _integers(limits: Limits) -> Vector | None:
    """None if there are too many to tell apart."""
    return np.arange(math.ceil(limits[0]), math.floor(limits[1]) + 1.0) if np.ptp(limits) <= _DISTINCT else None


def _padded(low: float, high: float, open_below: bool, open_above: bool) -> Limits:
    size = max(abs(low), abs(high))
    extent = high - low if high - low > 1e-7 * size else 4 * size or 4.0
    return float(low - extent * (0.6 if open_below else 0.08)), float(high + extent * (0.6 if open_above else 0.08))
