"""The tables of applications.py, a function per suite."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Sequence

from workers import Message

_CLOSE, _CLOSE_IF_PUBLISHED = 0.02, 0.1


def _table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return "-" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value)

    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in (heading, ["---"] * len(heading), *rows))


def _name(run: Message) -> str:
    return f"`{run['case'].partition('.')[2]}`"


def _number(value: float | None) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.7g}"


def _gap(run: Message) -> float:
    if run.get("objective") is None or run.get("bound") is None:
        return math.inf
    return abs(run["bound"] - run["objective"]) / max(abs(run["objective"]), 1e-9)


def _percent(share: float, sign: str = "") -> str:
    return f"{round(100 * share, 2) + 0.0:{sign}.2f}%" if math.isfinite(share) else "-"


def _lead(run: Message, within: float = math.inf) -> float:
    """By how much its solution at that time beats the known value."""
    found = [value for seconds, value in run.get("solutions", ()) if seconds <= within]
    value = run.get("objective") if within >= run["cap"] or within >= run["seconds"] else found[-1] if found else None
    return (
        -math.inf if value is None else run["sense"] * (run["known"] - value) / (abs(run["known"]) or abs(value) or 1)
    )


def _meets_gap(run: Message) -> bool:
    return run["status"] == "optimal" or (not run["by_hand"] and _gap(run) <= (run["rel_gap"] or 0) * (1 + 1e-6))


def _first(run: Message) -> float:
    return run["solutions"][0][0] if run.get("solutions") else run["seconds"] if run.get("verified") else math.inf


def reach(runs: list[Message]) -> str:
    def close(run: Message) -> bool:
        return _lead(run) >= -(_CLOSE_IF_PUBLISHED if "published" in run["case"] else _CLOSE)

    def starts_soon(run: Message) -> bool:
        return (run.get("setup_seconds") or math.inf) <= max(1, 3 * run.get("build_seconds", 0))

    counts = {
        "A verified solution": lambda run: run.get("verified", False),
        "A finite bound": lambda run: math.isfinite(run.get("bound", math.inf)),
        "Proven optimal": lambda run: run["status"] == "optimal",
        "Within 2% of the known value (10% if published), or better": close,
        "A first solution within 5 s": lambda run: _first(run) <= 5,
        "Back within 2 s of the limit": lambda run: run["seconds"] <= run["cap"] + 2,
        "Under 1 GB": lambda run: run["megabytes"] < 1024,
        "Searching within 1 s, or three times the time to build": starts_soon,
    }
    rows = (
        [
            _name(r),
            _number(r.get("objective")),
            _percent(_lead(r), "+"),
            _percent(_gap(r)),
            r.get("build_seconds"),
            r.get("setup_seconds"),
            _first(r),
            r["seconds"],
            round(r["megabytes"]),
        ]
        for r in runs
    )
    heading = ["Case", "Objective", "Against known", "Gap", "Build s", "Set-up s", "First s", "Total s", "MB"]
    tallies = ([title, f"{sum(map(test, runs))} of {len(runs)}"] for title, test in counts.items())
    return f"{_table(heading, rows)}\n\n{_table(['Measure', 'Cases'], tallies)}"


def textbook(runs: list[Message]) -> str:
    def result(run: Message) -> object:
        if _meets_gap(run):
            return run["seconds"]
        return run["status"] if run.get("objective") is None else f"gap {_percent(_gap(run))}"

    pairs = list(zip(runs[::2], runs[1::2], strict=True))
    text = _table(["Case", "Our s", "Its s"], ([_name(ours), result(ours), result(its)] for ours, its in pairs))
    solved = [(ours, its) for ours, its in pairs if _meets_gap(its)]
    if not solved:
        return text
    ours, its = (sum(run["seconds"] for run in side) for side in zip(*solved, strict=True))
    mean = statistics.geometric_mean(b["seconds"] / a["seconds"] for a, b in solved)
    slow = sum(a["seconds"] > max(2, 3 * b["seconds"]) for a, b in solved)
    return (
        f"{text}\n\nOf the {len(solved)} that it solves we prove {sum(_meets_gap(a) for a, _ in solved)}, "
        f"in {ours:.1f} s against {its:.1f} s: a ratio of {its / ours:.2f}, with a geometric mean of {mean:.2f}. "
        f"On {slow} we take over 2 s and over three times its time."
    )


def gaps(runs: list[Message]) -> str:
    rows = (
        [_name(r), _number(r.get("objective")), _percent(_gap(r)), _percent(r["rel_gap"]), r["seconds"], met]
        for r in runs
        for met in ["yes" if _meets_gap(r) else "no"]
    )
    return _table(["Case", "Objective", "Gap", "Target", "Seconds", "Met"], rows)


markets = shared = gaps


def published(runs: list[Message]) -> str:
    rows = (
        [_name(r), _percent(_lead(r, 60), "+"), _percent(_lead(r), "+"), _percent(_gap(r)), r["seconds"]] for r in runs
    )
    return _table(["Case", "Against published at 60 s", "At the end", "Gap", "Seconds"], rows)


def growth(runs: list[Message]) -> str:
    rows = (
        [
            _name(r),
            r.get("build_seconds"),
            r.get("setup_seconds"),
            round(r.get("setup_megabytes", 0)),
            _first(r),
            _number(r.get("objective")),
            _percent(_gap(r)),
            r["seconds"],
        ]
        for r in runs
    )
    return _table(["Case", "Build s", "Set-up s", "MB for both", "First s", "Objective", "Gap", "Total s"], rows)


def faults(runs: list[Message]) -> list[str]:
    """Ours alone. A hand-written MILP's guessed big-M may well cut the optimum off."""
    ours, found = [run for run in runs if not run["by_hand"]], []
    for run in ours:
        if "bound" not in run or (run["objective"] is not None and not run["verified"]):
            found.append(f"{run['case']}: {run.get('message')}" + " It fails verification." * ("bound" in run))
            continue
        witnesses = [other["objective"] for other in ours if other["case"] == run["case"] and other.get("verified")]
        for value in witnesses + [run["known"]] * (run["known"] is not None):
            if run["sense"] * (run["bound"] - value) > 1e-5 * max(1, abs(value)):
                found.append(f"{run['case']}: the bound {run['bound']:.8g} excludes the value {value:.8g}.")
    return found
