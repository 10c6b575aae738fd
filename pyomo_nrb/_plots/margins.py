"""`plot_margins`: the room that each protected constraint has, at the optimal and at the worst response."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_nrb._analysis.verify import verify
from pyomo_nrb._checking.report import Report, shown_margin, worst_first
from pyomo_nrb._errors import OptionError
from pyomo_nrb._plots.canvas import BLUE, GREY, LITERAL, RED, add_legend, figure_of, new_axes, require_axes, shown


def plot_margins(report_or_model: Any, ax: Any = None, *, rows: int | None = 25) -> Any:
    """Draw each protected constraint's margin at the optimal response and at the worst near-optimal one.

    Args:
        report_or_model: A report from `verify`, the solver's results, or a model to verify at its current values.
        ax: The matplotlib Axes to draw on, which is returned. By default, that of a new figure.
        rows: The most constraints to show, tightest first. None shows all.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> _ = pyo.SolverFactory("nrb").solve(m)
        >>> plot_margins(m).get_title()
        'Every protected constraint holds'
    """
    require_axes(ax)
    if rows is not None and (not isinstance(rows, numbers.Integral) or rows < 1):
        raise OptionError(f"rows={rows!r} cannot be used. Pass a positive integer, or None for all.")
    report = _report_of(report_or_model)
    checks = worst_first(report.constraints)[:rows]
    ax = new_axes(2.2 + 0.26 * max(len(checks), 2)) if ax is None else ax
    ax.set_title(_title(report, len(checks)))
    if not checks:
        ax.set(xticks=[], yticks=[])
        return ax

    places, ok = np.arange(len(checks)), np.array([c.ok for c in checks])
    current = np.array([shown_margin(c, c.bound - c.value if c.sense == "<=" else c.value - c.bound) for c in checks])
    worst = np.array([shown_margin(c, c.margin) for c in checks])
    left, right = _set_scale(ax, np.append(current, worst))
    ax.axvspan(left, 0, color=RED, alpha=0.07, linewidth=0)
    ax.axvline(0, color="black", linewidth=1)
    ax.hlines(places, current, np.clip(worst, left, right), color="#b0b0b0", linewidth=2)
    response = "optimal" if all(follower.ok for follower in report.followers) else "current"
    hollow = {"marker": "o", "color": "black", "fillstyle": "none", "markersize": 10}
    entries = [(ax.plot(current, places, linestyle="", gid="current", **hollow)[0], f"{response} response")]
    for gid, kept, marker, colour, label in (
        ("holds", ok, "o", BLUE, "worst response: holds"),
        ("breaks", ~ok & np.isfinite(worst), "X", RED, "worst response: breaks"),
        ("unbounded", worst == -np.inf, "<", RED, "worst response: breaks without limit"),
    ):
        if kept.any():
            style = {"marker": marker, "color": colour, "markersize": 7, "linestyle": "", "clip_on": False}
            entries.append((ax.plot(np.clip(worst, left, right)[kept], places[kept], gid=gid, **style)[0], label))
    ax.set_yticks(
        places, [f"{shown(c.name)} {'≤' if c.sense == '<=' else '≥'} {figure_of(c.bound)}" for c in checks], **LITERAL
    )
    figures = ax.secondary_yaxis("right")
    figures.set_ticks(places, ["undefined" if math.isnan(margin) else figure_of(margin, 3) for margin in worst])
    figures.set_ylabel("Worst margin", color=GREY)
    figures.tick_params(length=0, labelcolor=GREY)
    ax.set(xlim=(left, right), ylim=(len(checks) - 0.4, -0.6))
    ax.set_xlabel("Margin, in each constraint's own units" + " (logarithmic)" * (ax.get_xscale() == "symlog"))
    add_legend(ax, entries)
    return ax


def _report_of(source: Any) -> Report:
    if isinstance(source, BlockData):
        return verify(source)
    info = getattr(source, "extra_info", source)
    report = getattr(info, "report", source)
    if report is None:
        raise OptionError(f"These results have no solution whose margins could be drawn. {info.message or ''}".strip())
    if not isinstance(report, Report):
        raise OptionError(
            f"plot_margins cannot draw a {type(source).__name__}. Pass a model, the solver's results, or a report "
            "from verify()."
        )
    return report


def _title(report: Report, count: int) -> str:
    total, broken = len(report.constraints), sum(not c.ok for c in report.constraints)
    if not total:
        return "No constraint is protected"
    title = f"Protected constraints: {broken} of {total} broken" if broken else "Every protected constraint holds"
    title += f" (the {count} tightest{'' if broken else f' of {total}'} shown)" * (count < total)
    return title + "\nThe values fail another check: see the report" * (not broken and not report.ok)


def _set_scale(ax: Any, margins: Any) -> tuple[float, float]:
    """Returns the limits. Rows in very different units get a scale that is logarithmic away from zero."""
    finite = np.append(margins[np.isfinite(margins)], 0.0)
    sizes = np.abs(finite[finite != 0])
    typical = max(np.quantile(sizes, 0.25, method="lower"), sizes.max() * 1e-9) if len(sizes) else 1.0
    if len(sizes) and sizes.max() > 300 * typical:
        ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(typical)))
        ax.xaxis.get_major_locator().set_params(numticks=9)
    scale = ax.xaxis.get_transform()
    low, high = scale.transform(np.array([finite.min(), finite.max()]))
    room = (high - low or 1.0) * np.array([0.25 if (margins == -np.inf).any() else 0.08, 0.06])
    left, right = scale.inverted().transform(np.array([low - room[0], high + room[1]]))
    return float(left), float(right)
