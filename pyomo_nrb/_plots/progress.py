"""`plot_progress`: the solution and the bound against time."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from pyomo_nrb._errors import OptionError
from pyomo_nrb._plots.canvas import BLUE, GREY, ORANGE, SKY, add_legend, figure_of, new_axes, require_axes
from pyomo_nrb._problem.arrays import Vector

_MARKERS = "osD^vPX*"
_REACH = 10  # how far the window extends, in final gaps or twentieths of the objective


def plot_progress(results: Any, ax: Any = None) -> Any:
    """Draw a solve's best solution and its bound against time, and mark what found each solution.

    Early values that lie far from the final ones are left outside the window. `ax.autoscale()` shows them.

    Args:
        results: What `solve` returned, or its `extra_info`.
        ax: The matplotlib Axes to draw on, which is returned. By default, that of a new figure.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> plot_progress(pyo.SolverFactory("nrb").solve(m)).get_title()
        'Optimal: gap 0.00%'
    """
    require_axes(ax)
    info = getattr(results, "extra_info", None) or results
    history = getattr(info, "history", None)
    if not isinstance(history, tuple) or not history:
        raise OptionError(
            f'plot_progress cannot draw a {type(results).__name__}. Pass the results of SolverFactory("nrb").'
        )
    figures = np.array([event[:3] for event in history], dtype=float)
    seconds, objective, bound = np.where(np.isfinite(figures), figures, np.nan).T
    sources = np.array([event[3] for event in history])
    ax = new_axes() if ax is None else ax
    ax.fill_between(seconds, objective, bound, step="post", color=SKY, alpha=0.15, linewidth=0)
    entries = []
    for gid, values, colour, dashes in (("solution", objective, BLUE, "-"), ("bound", bound, ORANGE, "--")):
        if np.isnan(values).all():
            entries.append((None, f"no {gid}"))
            continue
        # The dot at the end also shows a value that came at the last moment.
        style: dict[str, Any] = {"color": colour, "linestyle": dashes, "marker": ".", "markevery": [-1]}
        label = gid if np.isnan(values[-1]) else f"{gid}, {figure_of(values[-1], 6)} at the end"
        entries.append((ax.step(seconds, values, where="post", gid=gid, **style)[0], label))
    finders = [name for name in dict.fromkeys(sources.tolist()) if name not in ("", "start")]
    for name, marker in zip(finders, itertools.cycle(_MARKERS)):
        found, style = sources == name, {"color": BLUE, "markerfacecolor": "white", "markersize": 5, "gid": name}
        entries.append((ax.plot(seconds[found], objective[found], marker, **style)[0], f"found by {name}"))
    for ready in seconds[sources == "start"][:1]:
        entries.append((ax.axvspan(0, ready, color=GREY, alpha=0.12, linewidth=0, gid="set-up"), "set-up"))
    gap = f": gap {info.gap:.2%}" if info.gap is not None and math.isfinite(info.gap) else ""
    ax.set_title(info.status.replace("_", " ").capitalize() + gap)
    ax.set(xlabel="Seconds", ylabel="Leader's objective", xlim=(0, 1.03 * seconds[-1] or 1))
    _set_window(ax, objective, bound)
    add_legend(ax, entries)
    return ax


def _set_window(ax: Any, objective: Vector, bound: Vector) -> None:
    """A root bound or a first solution can be thousands of times the optimum, and would flatten the rest."""
    series = [known for values in (objective, bound) if len(known := values[~np.isnan(values)])]
    if not series:
        ax.set_yticks([])
        return
    ax.ticklabel_format(axis="y", useOffset=False)
    values, last = np.concatenate(series), np.array([known[-1] for known in series])
    reach = _REACH * max(np.ptp(last), np.abs(last).max() / 20)
    near = values[np.abs(values - last.mean()) <= reach]
    if len(near) < len(values) and np.ptp(near) > 1e-6 * reach:
        ax.set_ylim(near.min() - 0.1 * np.ptp(near), near.max() + 0.1 * np.ptp(near))
