"""What the pictures share: matplotlib, colours, and names as plain text."""

from __future__ import annotations

from typing import Any

from pyomo_nrb._errors import OptionError

# From Okabe and Ito's palette for colour-blind readers. Shapes repeat whatever a colour says.
BLUE, SKY, ORANGE, RED, GREY = "#0072b2", "#56b4e9", "#e69f00", "#d55e00", "#666666"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For any text that holds one of the user's names."""

_LONGEST = 40


def require_axes(ax: Any) -> None:
    """Fail before any long solve."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise OptionError(
            f'Pictures need matplotlib, which cannot be imported ({error}). Run pip install ".[plot]" in a clone of '
            "pyomo-nrb, or pip install matplotlib."
        ) from error
    if ax is not None and not isinstance(ax, Axes):
        raise OptionError(f"ax= takes one matplotlib Axes, not a {type(ax).__name__}. Pass one, or leave it out.")


def new_axes(height: float = 4.8) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, height), layout="constrained")[1]


def add_legend(ax: Any, entries: list[tuple[Any, str]]) -> None:
    """An entry without a handle is a remark. The legend goes below if the figure can make room for it there."""
    from matplotlib.lines import Line2D

    if not entries:
        return
    handles = [Line2D([], [], linestyle="") if handle is None else handle for handle, _ in entries]
    place: dict[str, Any] = {"loc": "best", "fontsize": "small"}
    if ax.figure.figure.get_layout_engine() is not None and ax.bbox.width >= 4.5 * ax.figure.dpi:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes, "frameon": False}
        place |= {"ncols": 2, "borderaxespad": 3.6}
    legend = ax.legend(handles, [label for _, label in entries], **place)
    for text in legend.get_texts():
        text.set(**LITERAL)


def shown(name: str) -> str:
    """On one line of bounded length. The end stays, since it holds the index."""
    text = "".join(c if c.isprintable() else " " for c in name)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2 - 1]}…{text[-_LONGEST // 2 :]}"


def figure_of(number: float, digits: int = 4) -> str:
    text = f"{number:,.0f}" if 10**digits - 1 <= abs(number) < 1e7 else f"{number + 0.0:.{digits}g}"
    return text.replace("inf", "∞").replace("-", "\N{MINUS SIGN}")
