"""The report that `verify` returns."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

_SHOWN_VALUES = 8

Part = str | tuple[Sequence[str], Sequence[Sequence[object]]]
"""A sentence, or a table's header and rows."""


@dataclass(frozen=True)
class FollowerCheck:
    """One follower's optimality, in its own objective's sense and units."""

    name: str
    delta: float | None
    objective: float
    optimum: float
    """Infinite if the follower's problem is unbounded, NaN if it is infeasible."""
    gap: float
    near_optimal_set_bounded: bool | None
    """None if the follower has no delta or no optimum, or if it is not known."""
    ok: bool
    duals: dict[str, float] = field(default_factory=dict)
    """Optimal multipliers by constraint name, with Pyomo's sign convention."""


@dataclass(frozen=True)
class ConstraintCheck:
    """One side of a protected constraint: `worst_case sense bound` must hold."""

    name: str
    sense: str
    bound: float
    value: float
    """The constraint's body at the model's values."""
    worst_case: float
    """The body at the worst near-optimal response."""
    margin: float
    """The room left at `worst_case`; negative if the constraint breaks."""
    response: dict[str, float] | None
    """That response, by variable name. None if the worst case is unbounded or undefined."""
    safe_distance: float
    """No response within this Euclidean distance of the current one breaks the constraint."""
    ok: bool


@dataclass(frozen=True)
class Violation:
    """A constraint, bound or domain that the model's values themselves break."""

    name: str
    amount: float


@dataclass(frozen=True)
class Report:
    followers: tuple[FollowerCheck, ...]
    constraints: tuple[ConstraintCheck, ...]
    violations: tuple[Violation, ...]
    objective: float | None
    """The leader's objective at the model's values."""
    worst_objective: float | None
    """Its worst near-optimal value, if a follower has `robust_objective`."""
    worst_objective_response: dict[str, float] | None
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the values are feasible, optimal for each follower, and robust."""
        finite = self.worst_objective is None or math.isfinite(self.worst_objective)
        optimal, robust = all(f.ok for f in self.followers), all(c.ok for c in self.constraints)
        return finite and optimal and robust and not self.violations

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return "\n".join(line for part in self._parts() for line in ([part] if isinstance(part, str) else table(*part)))

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> list[Part]:
        parts: list[Part] = [
            "Verified: feasible, optimal for the follower, and robust." if self.ok else "NOT verified."
        ]
        if self.objective is not None:
            worst = "" if self.worst_objective is None else f", at worst {self.worst_objective:.10g}"
            parts.append(f"Leader's objective: {self.objective:.10g}{worst}")
        extent = {True: "bounded", False: "unbounded", None: "-"}
        followers = [
            (f.name, f.delta, f.objective, f.optimum, f.gap, extent[f.near_optimal_set_bounded], _mark(f.ok))
            for f in self.followers
        ]
        constraints = [
            (c.name, c.value, c.worst_case, c.sense, c.bound, c.margin, c.safe_distance, _mark(c.ok))
            for c in self.constraints
        ]
        return [
            *parts,
            (("follower", "delta", "objective", "optimum", "gap", "near-optimal set", ""), followers),
            (("protected", "value", "worst case", "", "bound", "margin", "safe distance", ""), constraints),
            *(f"'{c.name}' breaks at {_values(c.response)}" for c in self.constraints if not c.ok and c.response),
            (("violated", "by"), [(v.name, v.amount) for v in self.violations]),
            *(f"Note: {note}" for note in self.notes),
        ]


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
        weight = ' style="font-weight: bold"' * (row[-1] == _mark(False))
        return f'<tr{weight}><{tag} style="text-align: left">{first}</{tag}>{cells}</tr>'

    if not rows:
        return ""
    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def _cell(entry: object) -> str:
    return f"{entry + 0.0:.8g}" if isinstance(entry, float) else str(entry)


def _mark(ok: bool) -> str:
    return "ok" if ok else "FAILS"


def _values(response: dict[str, float]) -> str:
    shown = response if len(response) <= _SHOWN_VALUES else {name: x for name, x in response.items() if x}
    parts = [f"{name} = {x:.8g}" for name, x in list(shown.items())[:_SHOWN_VALUES]]
    return ", ".join(parts + ["..."] * (len(parts) < len(response)))
