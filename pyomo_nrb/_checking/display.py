"""Sentences and tables, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import html
from collections.abc import Sequence

Part = str | tuple[Sequence[str], Sequence[Sequence[object]]]
"""A sentence, or a table's header and rows."""

FAILS = "FAILS"
"""As a row's last cell, it sets the row in bold."""


class Shown:
    """A result that `print` and a notebook cell show from its `_parts`."""

    __slots__ = ()

    def _parts(self) -> list[Part]:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def first_rows(header: Sequence[str], rows: Sequence[Sequence[object]], most: int | None, where: str) -> list[Part]:
    """A table that is cut short, and then says how much it leaves out and `where` that is."""
    if most is None or len(rows) <= most:
        return [(header, rows)]
    hidden = rows[most:]
    failing = sum(row[-1] == FAILS for row in hidden)
    return [
        (header, rows[:most]),
        f"... and {len(hidden):,} more{f' ({failing:,} failing)' * bool(failing)} in {where}",
    ]


def as_text(parts: Sequence[Part]) -> str:
    lines = (line for part in parts for line in ([part] if isinstance(part, str) else table(*part)))
    return "\n".join(lines).lstrip("\n")


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """Aligned lines after a blank one; nothing if there are no rows."""
    if not rows:
        return []
    cells = [list(header), *([_cell(x) for x in row] for row in rows)]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    justified = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return ["", *("  ".join(row).rstrip() for row in justified)]


def as_html(parts: Sequence[Part]) -> str:
    """For Jupyter. The classes keep MathJax away from a name with dollar signs."""
    body = "".join(f"<p>{html.escape(p)}</p>" if isinstance(p, str) else _html_table(*p) for p in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _html_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, row: Sequence[object]) -> str:
        first, *rest = (html.escape(_cell(x)) for x in row)
        cells = "".join(f'<{tag} style="text-align: right">{text}</{tag}>' for text in rest)
        weight = ' style="font-weight: bold"' * (row[-1] == FAILS)
        return f'<tr{weight}><{tag} style="text-align: left">{first}</{tag}>{cells}</tr>'

    if not rows:
        return ""
    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def _cell(entry: object) -> str:
    return f"{entry + 0.0:.8g}" if isinstance(entry, float) else str(entry)
