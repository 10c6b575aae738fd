"""The report that `verify` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from pyomo_nrb._checking.display import FAILS, Part, Shown, as_text, first_rows

_SHOWN_VALUES, _SHOWN_ROWS = 8, 8


@dataclass(frozen=True)
class FollowerCheck:
    """One follower's optimality, in its own objective's sense and units.

    Attributes:
        name: The follower's block.
        delta: Its tolerance, or None if it is trusted to be optimal.
        objective: Its objective at the model's values.
        optimum: The best that it can do. Infinite if its problem is unbounded, NaN if it is infeasible.
        gap: How much worse `objective` is than `optimum`.
        near_optimal_set_bounded: None if it has no delta or no optimum, or if that is not known.
        ok: Whether the model holds an optimal response.
        duals: Optimal multipliers by constraint name, with Pyomo's sign convention.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> m.x["x"].value, m.follower.y["y"].value = 1.5, 2.25
        >>> follower = verify(m).followers[0]
        >>> follower.optimum, follower.gap, follower.ok
        (2.0, 0.25, False)
    """

    name: str
    delta: float | None
    objective: float
    optimum: float
    gap: float
    near_optimal_set_bounded: bool | None
    ok: bool
    duals: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ConstraintCheck:
    """One side of a protected constraint: `worst_case sense bound` must hold.

    Attributes:
        name: The constraint.
        sense: "<=" or ">=".
        bound: Its right-hand side.
        value: Its body at the model's values.
        worst_case: Its body at the worst near-optimal response.
        margin: The room left at `worst_case`; negative if the constraint breaks.
        response: That response, by variable name. None if the worst case is unbounded or undefined.
        safe_distance: No response within this Euclidean distance of the current one breaks the constraint.
            It is 0 for a constraint that is nonlinear in the followers' variables.
        ok: Whether the constraint holds at `worst_case`.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> m.x["x"].value, m.follower.y["y"].value = 1, 3
        >>> check = verify(m).constraints[0]
        >>> check.name, check.margin, check.response
        ('rows[capacity]', -2.0, {'follower.y[y]': 3.5})
    """

    name: str
    sense: str
    bound: float
    value: float
    worst_case: float
    margin: float
    response: dict[str, float] | None
    safe_distance: float
    ok: bool


@dataclass(frozen=True)
class Violation:
    """A constraint, bound or domain that the model's values themselves break.

    Attributes:
        name: What is broken.
        amount: By how much. NaN for a logical constraint, or for a multiplier that is not optimal.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> m.x["x"].value, m.follower.y["y"].value = 1, 2
        >>> [violation.amount for violation in verify(m).violations]
        [1.0]
    """

    name: str
    amount: float


@dataclass(frozen=True)
class Report(Shown):
    """What `verify` found. It is true if every check passes.

    `print` and a notebook cell show one screen, with the worst rows first. The fields are in the model's order.

    Attributes:
        followers: A `FollowerCheck` for each follower.
        constraints: A `ConstraintCheck` for each side of each protected constraint.
        violations: A `Violation` for whatever the values themselves break.
        objective: The leader's objective at the model's values.
        worst_objective: Its worst near-optimal value, if a follower has `robust_objective`.
        worst_objective_response: The response that gives it, by variable name.
        notes: What a transformation or a proof rests on, such as unproven bounds; and why a follower has no optimum.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> report = pyo.SolverFactory("nrb").solve(m).extra_info.report
        >>> report.ok, round(report.objective, 3), len(report.constraints)
        (True, -24.333, 2)
    """

    followers: tuple[FollowerCheck, ...]
    constraints: tuple[ConstraintCheck, ...]
    violations: tuple[Violation, ...]
    objective: float | None
    worst_objective: float | None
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

    def full_text(self) -> str:
        """What `print` shows, with no row left out."""
        return as_text(self._parts(None))

    def _parts(self, most: int | None = _SHOWN_ROWS) -> list[Part]:
        fewer = most and most // 2
        parts: list[Part] = [
            "Verified: feasible, optimal for the follower, and robust." if self.ok else "NOT verified."
        ]
        if self.objective is not None:
            worst = "" if self.worst_objective is None else f", at worst {self.worst_objective:.10g}"
            parts.append(f"Leader's objective: {self.objective:.10g}{worst}")
        extent = {True: "bounded", False: "unbounded", None: "-"}
        followers = [
            (f.name, f.delta, f.objective, f.optimum, f.gap, extent[f.near_optimal_set_bounded], _mark(f.ok))
            for f in sorted(self.followers, key=lambda f: (f.ok, 0 if f.ok else tightness(-f.gap)))
        ]
        header = "follower", "delta", "objective", "optimum", "gap", "near-optimal set", ""
        breaks = [(c.name, c.response) for c in worst_first(self.constraints) if not c.ok and c.response]
        violations = [(v.name, v.amount) for v in sorted(self.violations, key=lambda v: tightness(-v.amount))]
        notes = self.notes[:fewer]
        return [
            *parts,
            *first_rows(header, followers, fewer, "followers"),
            *constraint_table(self.constraints, most, "constraints"),
            *(f"'{name}' breaks at {_values(response)}" for name, response in breaks[:fewer]),
            *first_rows(("violated", "by"), violations, fewer, "violations"),
            *(f"Note: {note}" for note in notes),
            *[f"... and {len(self.notes) - len(notes):,} more in notes"] * (len(notes) < len(self.notes)),
        ]


def tightness(margin: float) -> float:
    """A key for sorting: an undefined margin is the worst."""
    return -math.inf if math.isnan(margin) else margin


def worst_first(checks: Sequence[ConstraintCheck]) -> list[ConstraintCheck]:
    return sorted(checks, key=lambda c: (c.ok, tightness(c.margin)))


def shown_margin(check: ConstraintCheck, margin: float) -> float:
    """Rounding error would read as a violation, and would stretch a logarithmic scale."""
    tiny = abs(margin) <= 1e-9 * max(abs(check.bound), abs(check.value))
    return 0.0 if check.ok and (margin < 0 or tiny) else margin


def constraint_table(checks: Sequence[ConstraintCheck], most: int | None, where: str) -> list[Part]:
    rows = [
        (c.name, c.value, c.worst_case, c.sense, c.bound, shown_margin(c, c.margin), c.safe_distance, _mark(c.ok))
        for c in worst_first(checks)
    ]
    return first_rows(
        ("protected", "value", "worst case", "", "bound", "margin", "safe distance", ""), rows, most, where
    )


def _mark(ok: bool) -> str:
    return "ok" if ok else FAILS


def _values(response: dict[str, float]) -> str:
    shown = response if len(response) <= _SHOWN_VALUES else {name: x for name, x in response.items() if x}
    parts = [f"{name} = {x:.8g}" for name, x in list(shown.items())[:_SHOWN_VALUES]]
    return ", ".join(parts + ["..."] * (len(parts) < len(response)))
