"""`plot_sweep`: the leader's objective against delta."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_nrb._analysis.radius import Radius
from pyomo_nrb._analysis.radius import radius as find_radius
from pyomo_nrb._analysis.sweep import sweep
from pyomo_nrb._errors import OptionError
from pyomo_nrb._plots.canvas import BLUE, GREY, RED, add_legend, figure_of, new_axes, require_axes

# A record without an objective is marked on the axis itself, where it cannot be read as a value.
_UNSOLVED = {
    "infeasible": ("X", RED, "infeasible"),
    "unbounded": ("D", "black", "unbounded"),
    "unknown": ("s", GREY, "no solution found"),
}


class _Point(NamedTuple):
    """NaN stands for a missing number, and a delta of -1 for the optimistic problem."""

    delta: float
    objective: float
    bound: float
    status: str


def plot_sweep(records: Any, radius: Any = None, ax: Any = None, *, deltas: Any = None, **options: Any) -> Any:
    """Draw the leader's objective against delta, and mark the radius.

    Args:
        records: The result of `sweep`, or a DataFrame of it. Or a model, which is swept and not changed.
        radius: The result of `radius`, or a number. For a model it is computed, and the deltas may stand here.
        ax: The matplotlib Axes to draw on, which is returned. By default, that of a new figure.
        deltas: With a model, the deltas to solve. By default, 21 from 0 to the radius.
        **options: With a model, for `sweep` and `radius`.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> ax = plot_sweep(sweep(m, [None, 0, 2, 4, 5]), radius(m))
        >>> ax.get_ylabel()
        "Leader's objective"
    """
    require_axes(ax)
    is_model = isinstance(records, BlockData)
    if is_model and deltas is None and isinstance(radius, Iterable):
        radius, deltas = None, radius
    radius = _radius_of(radius)
    if is_model:
        records, radius = _swept(records, radius, deltas, options)
    elif deltas is not None or options:
        keyword = next(iter(options), "deltas")
        raise OptionError(f"{keyword}= has no meaning for records, which are solved already. Leave it out.")
    points = _points(records)
    ax = new_axes() if ax is None else ax
    swept = [point for point in points if point.delta >= 0]
    end = _set_scale(ax, [point.delta for point in swept], radius)
    entries = _draw_points(ax, [point._replace(delta=min(point.delta, end)) for point in swept], swept)
    for point in [point for point in points if point.delta < 0][:1]:
        if math.isnan(point.objective):
            entries.append((None, f"optimistic problem: {point.status.replace('_', ' ')}"))
        else:
            line = ax.axhline(point.objective, color=GREY, linewidth=1.2, dashes=(1, 2), gid="optimistic", zorder=1)
            label = "optimistic optimum" if point.status == "optimal" else "best optimistic solution found"
            entries.append((line, f"{label}, {figure_of(point.objective)}"))
    if radius is not None:
        entries += _draw_radius(ax, radius, end)
    ax.margins(y=0.12)
    ax.autoscale(axis="y")
    if all(math.isnan(point.objective) for point in points):
        ax.set_yticks([])
    ax.set(xlabel="Follower's tolerance δ", ylabel="Leader's objective")
    add_legend(ax, entries)
    return ax


def _radius_of(radius: Any) -> Radius | None:
    if radius is None or isinstance(radius, Radius):
        return radius
    if not isinstance(radius, numbers.Real) or not float(radius) >= 0:
        raise OptionError(f"radius={radius!r} cannot be used. Pass the result of radius(), or a nonnegative number.")
    return Radius(float(radius), None, "optimal", float(radius), "")


def _swept(model: Any, radius: Radius | None, deltas: Any, options: dict[str, Any]) -> tuple[Any, Radius]:
    if deltas is not None and not isinstance(deltas, Iterable):
        raise OptionError(f"deltas={deltas!r} cannot be used. Pass a list of numbers.")
    radius = find_radius(model, **options) if radius is None else radius
    if deltas is None:
        if radius.value == math.inf:
            raise OptionError("The radius is infinite, so it sets no range for the picture. Pass deltas=.")
        deltas = np.unique(np.linspace(0, radius.value or 0, 21)).tolist()
    return sweep(model, [None, *deltas], **options), radius


def _points(records: Any) -> list[_Point]:
    """By rising delta."""

    def number(entry: Any) -> float:
        return math.nan if entry is None else float(entry)

    if hasattr(records, "to_dict") and not isinstance(records, Mapping):
        records = records.reset_index().to_dict("records") if hasattr(records, "columns") else None
    try:
        found = [(number(r["delta"]), number(r["objective"]), number(r.get("bound")), r["status"]) for r in records]
    except (TypeError, ValueError, LookupError, AttributeError):
        found = []
    if not found:
        raise OptionError(
            "plot_sweep needs a model, or at least one record from sweep() with its delta, status and objective."
        )
    points = (
        _Point(delta if delta >= 0 else -1.0, objective if math.isfinite(objective) else math.nan, bound, str(status))
        for delta, objective, bound, status in found
    )
    return sorted(points, key=lambda point: point.delta)


def _set_scale(ax: Any, deltas: list[float], radius: Radius | None) -> float:
    """Returns the end of the axis, where an infinite delta stands."""
    finite = sorted({delta for delta in deltas if 0 < delta < math.inf})
    logarithmic = len(finite) > 2 and finite[-1] >= 30 * finite[(len(finite) - 1) // 2]
    largest = finite[-1] if finite else math.inf
    # A distant radius would squeeze the records into a corner.
    if radius is not None and radius.value and radius.value < largest * (100 if logarithmic else 4):
        finite.append(radius.value)
    last = max(finite, default=1.0)
    if logarithmic:
        ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(finite[0])))
    scale = ax.xaxis.get_transform()
    extent = scale.transform(np.array([last]))[0]
    left, end, right = scale.inverted().transform(extent * np.array([-0.04, 1.15, 1.2]))
    ax.set_xlim(left, right if math.inf in deltas else end)
    if math.inf in deltas:
        ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= last * 1.001]
        ax.set_xticks([*ticks, end], [*map(figure_of, ticks), "∞"])
    return float(end)


def _draw_points(ax: Any, placed: list[_Point], points: list[_Point]) -> list[tuple[Any, str]]:
    """`placed` are `points`, with an infinite delta moved onto the axis."""
    entries = []
    x, objective, bound = np.array([point[:3] for point in placed]).reshape(-1, 3).T
    status, solved = np.array([point.status for point in points], dtype=str), ~np.isnan(objective)
    proven, finite = solved & (status == "optimal"), np.isfinite([point.delta for point in points])
    ax.plot(x[finite], np.where(proven, objective, np.nan)[finite], color=BLUE, linewidth=1.2)
    for gid, kept, face, label in (
        ("optimal", proven, BLUE, "robust optimum"),
        ("unproven", solved & ~proven, "white", "verified, but not proven optimal"),
    ):
        if kept.any():
            style = {"color": BLUE, "markerfacecolor": face, "markersize": 6, "zorder": 3, "gid": gid}
            entries.append((ax.plot(x[kept], objective[kept], "o", **style)[0], label))
    gap = solved & ~proven & np.isfinite(bound)
    if gap.any():
        ax.vlines(x[gap], objective[gap], bound[gap], color=BLUE, linewidth=1, linestyles=":")
        entries.append((ax.plot(x[gap], bound[gap], "_", color=BLUE, markersize=10, gid="bound")[0], "its bound"))
    kinds = np.where(np.isin(status, list(_UNSOLVED)), status, "unknown")
    for kind, (marker, colour, label) in _UNSOLVED.items():
        foot = x[~solved & (kinds == kind)]
        if len(foot):
            style = {"color": colour, "markersize": 8, "transform": ax.get_xaxis_transform(), "gid": kind}
            entries.append((ax.plot(foot, 0 * foot, marker, clip_on=False, zorder=3, **style)[0], label))
    return entries


def _draw_radius(ax: Any, radius: Radius, end: float) -> list[tuple[Any, str]]:
    if radius.value is None:
        return [(None, "no radius: even δ = 0 is infeasible" if radius.status == "infeasible" else "radius unknown")]
    label = f"radius {'=' if radius.status == 'optimal' else '≥'} {figure_of(radius.value)}"
    if radius.value >= end:
        return [(None, label + ", beyond this range" * math.isfinite(radius.value))]
    proven = radius.value if radius.status == "optimal" else radius.bound
    if proven < end:
        ax.axvspan(proven, ax.get_xlim()[1], color=RED, alpha=0.07, linewidth=0, gid="beyond")
    return [(ax.axvline(radius.value, color=RED, linewidth=1.4, dashes=(5, 2), gid="radius", zorder=1), label)]
