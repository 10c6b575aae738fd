"""`plot_geometry`: a problem with one variable at each level, drawn in the plane."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_nrb._analysis.copies import Copy
from pyomo_nrb._engines.stopping import releasing_highs
from pyomo_nrb._errors import OptionError
from pyomo_nrb._plots.canvas import (
    BLUE,
    LITERAL,
    ORANGE,
    RED,
    SKY,
    add_legend,
    figure_of,
    new_axes,
    require_axes,
    shown,
)
from pyomo_nrb._plots.curves import Span
from pyomo_nrb._plots.plane import Plane
from pyomo_nrb._plots.survey import Limits, Window, frame, sample, shapes
from pyomo_nrb._problem.arrays import Vector

# By field of `Slices`, from the back: the label, the colour of an area, and the colour and width of a line.
_SETS = {
    "allowed": ("follower's feasible set", "#f1f1f1", "#d4d4d4", 1.0),
    "region": ("feasible region", "#d0d0d0", "#8c8c8c", 1.2),
    "band": ("near-optimal responses", SKY + "70", SKY, 1.0),
    "robust": ("robust set", ORANGE + "e0", ORANGE, 7.0),
    "optimal": ("optimal responses", BLUE + "40", BLUE, 1.8),
}
_MARKS: dict[str, dict[str, Any]] = {
    "optimistic": {"marker": "o", "markersize": 12, "markerfacecolor": "none", "markeredgewidth": 1.6},
    "robust": {"marker": "*", "markersize": 14, "markeredgecolor": "white", "markeredgewidth": 0.6},
    "worst": {"marker": "X", "markersize": 9, "markeredgecolor": "white", "markeredgewidth": 0.6},
}
_DASHES = [(5, 2), (1, 1.5), (6, 2, 1, 2), (10, 3)]

Mark = tuple[tuple[float, float] | None, str]


@releasing_highs()
def plot_geometry(
    model: Any, ax: Any = None, *, xlim: Limits | None = None, ylim: Limits | None = None, **options: Any
) -> Any:
    """Draw the feasible region, the optimal and near-optimal responses, the robust set, and both optima.

    Args:
        model: It has one variable at each level, apart from fixed ones. It is not changed, and need not be solved.
        ax: The matplotlib Axes to draw on, which is returned. By default, that of a new figure.
        xlim: The (low, high) to show of the leader's variable.
        ylim: The same of the follower's.
        **options: For `SolverFactory("nrb")`, which finds the optima.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> ax = plot_geometry(m, xlim=(0, 9))
    """
    require_axes(ax)
    xlim, ylim = _limits("xlim", xlim), _limits("ylim", ylim)
    copy = Copy(model, None)
    plane = Plane(copy.reading)
    marks = _optima(copy, plane, options)
    points = [point for point, _ in marks.values() if point is not None]
    with np.errstate(all="ignore"):  # NaN stands for an empty slice, and for a function outside its domain
        window = frame(plane, points, xlim, ylim)
        x, slices = sample(plane, window, points)
        entries = []
        ax = new_axes(5.6) if ax is None else ax
        for name in _SETS:
            if plane.delta is not None or name not in ("band", "robust"):
                entries.append(_draw_set(ax, name, window, shapes(plane, window, x, getattr(slices, name))))
        entries += _draw_protected(ax, plane, window)
    for name in _MARKS:
        if name in marks:
            point, label = marks[name]
            style = {"color": "black", "linestyle": "", "zorder": 5, "gid": f"{name} point", **_MARKS[name]}
            entries.append((None if point is None else ax.plot(*point, **style)[0], label))
    ax.set(xlim=window.x, ylim=window.y)
    ax.set_title("The optimistic problem" if plane.delta is None else f"δ = {figure_of(plane.delta)}")
    for axis, variable, owner in ((ax.xaxis, plane.x, "Leader"), (ax.yaxis, plane.y, "Follower")):
        axis.set_label_text(f"{owner}: {shown(variable.name)}", **LITERAL)
        if variable.is_integer():
            axis.axes.locator_params(axis.axis_name, integer=True)
    add_legend(ax, entries)
    return ax


def _limits(keyword: str, limits: Any) -> Limits | None:
    if limits is None:
        return None
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise OptionError(f"{keyword}={limits!r} cannot be used. Pass two finite numbers, the lower one first.")
    return low, high


def _optima(copy: Copy, plane: Plane, options: dict[str, Any]) -> dict[str, Mark]:
    marks: dict[str, Mark] = {}
    for name in ("optimistic",) if plane.delta is None else ("optimistic", "robust"):
        copy.set_delta(plane.delta if name == "robust" else None)
        info = copy.solve(options)
        if info.report is None or not info.report.ok or info.status == "unbounded":
            marks[name] = None, f"no {name} optimum: {info.status.replace('_', ' ')}"
            continue
        label = f"{name} optimum" if info.status == "optimal" else f"best {name} solution found"
        label += "" if info.objective is None else f", objective {figure_of(info.objective)}"
        marks[name] = (plane.x.value, plane.y.value), label
        for worst in (info.report.worst_objective_response or {}).values():
            if not math.isclose(worst, plane.y.value, rel_tol=1e-6, abs_tol=1e-9):
                marks["worst"] = (plane.x.value, worst), "worst response for the objective"
    return marks


def _draw_set(ax: Any, name: str, window: Window, parts: Iterable[Vector]) -> tuple[Any, str]:
    """A part may be an area, a line or a point. Each kind is one collection, with `name` as its gid."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    label, fill, colour, width = _SETS[name]
    areas, lines, points = [], [], []
    for x, low, high in parts:
        outline = np.array([np.append(x, x[::-1]), np.append(low, high[::-1])]).T
        narrow, thin = np.ptp(x) <= 1e-6 * np.ptp(window.x), high - low <= 1e-6 * np.ptp(window.y)
        if narrow and thin.all():
            points.append(outline[len(x) // 2])
        elif narrow or np.diff(x) @ (high - low)[1:] <= 1e-6 * np.ptp(window.x) * np.ptp(window.y):
            lines.append(outline[: len(x)] if thin.all() else outline)
        else:
            areas.append(outline)
    # A set that is usually an area needs a stroke wide enough to show around those in front of it.
    stroke = {"allowed": 4.0, "region": 4.0, "band": 4.5}.get(name, width)
    stroke_colour = {"allowed": "#e4e4e4", "region": "#b0b0b0"}.get(name, colour)
    shared: dict[str, Any] = {"gid": name, "zorder": 1 + list(_SETS).index(name) / 10}
    filled = ax.add_collection(
        PolyCollection(areas, facecolors=fill, edgecolors=colour, linewidths=min(width, 2), **shared)
    )
    if name == "robust":
        filled.set_zorder(1.5)  # a wide line shows around the optimal responses, but an area would lie under them
    ax.add_collection(LineCollection(lines, colors=stroke_colour, linewidths=stroke, joinstyle="round", **shared))
    ax.scatter(*np.reshape(points, (-1, 2)).T, s=(stroke + 3) ** 2, color=stroke_colour, linewidths=0, **shared)
    if areas:
        return Patch(facecolor=fill, edgecolor=colour), label
    if lines:
        return Line2D([], [], color=stroke_colour, linewidth=stroke, solid_capstyle="butt"), label
    if points:
        return Line2D([], [], color=stroke_colour, linestyle="", marker="o", markersize=stroke + 2), label
    return None, f"{label}: none in view"


def _draw_protected(ax: Any, plane: Plane, window: Window) -> list[tuple[Any, str]]:
    """The edge of each protected constraint that crosses the window."""
    x = np.linspace(*window.x, 801)
    everything = Span(np.full(len(x), -np.inf), np.full(len(x), np.inf))
    edges: dict[str, list[Vector]] = {}
    for name, curve in plane.protected:
        for edge in curve.feasible(x, everything):
            if ((edge[:-1] <= window.y[1]) & (edge[1:] >= window.y[0]) & np.isfinite(np.diff(edge))).any():
                edges.setdefault(name, []).append(np.where(np.isfinite(edge), edge, np.nan))
    named, handles = len(edges) <= len(_DASHES), {}
    for i, (name, sides) in enumerate(edges.items()):
        for edge in sides:
            (line,) = ax.plot(x, edge, color=RED, linewidth=1.8, dashes=_DASHES[i * named], gid="protected", zorder=1.6)
            handles[f"protected: {shown(name)}" if named else "protected constraints"] = line
    return [(line, label) for label, line in handles.items()]
