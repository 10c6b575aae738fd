"""The tables and the performance profiles of speed.py."""

from __future__ import annotations

import math
import statistics
import textwrap
from pathlib import Path

from workers import Message

SHIFT = 0.01
"""Seconds, added to each time in the geometric mean."""
OURS = ("default", "sweep")
_COLUMNS = "method|cap s|solved|wrong|total s|solver s|nodes|peak MB|ours s|total ratio|solver ratio|mean ratio"
_WIDTHS = (9, 6, 9, 6, 9, 9, 9, 8, 8, 17, 17, 17)
_COLOURS = {"default": "C0", "sweep": "C0", "plain": "C1", "kkt": "C2", "lazy": "C3", "extended": "C4", "pao": "C5"}
LEGEND = f"""\
Times run from a built Pyomo model to a verified answer. A capped run counts at its cap.
solver s: the part spent inside SCIP or, for PAO, HiGHS. ours s: our total on the cases that this method ran.
Ratios, on those cases: of totals, of the solver's part to our total, of geometric means shifted by {SHIFT} s."""


def solved(run: Message) -> bool:
    return run["status"] in ("optimal", "infeasible") and not run["wrong"]


def faults(runs: list[Message]) -> list[Message]:
    """The runs that are wrong, or that failed for a reason other than time."""
    return [run for run in runs if run["wrong"] or not (solved(run) or run["status"] == "time_limit")]


def _compared(runs: list[Message]) -> list[Message]:
    return [run for run in runs if run["binds"] and run["group"] != "proof"]


def _by(field: str, runs: list[Message]) -> dict[str, list[Message]]:
    return {value: [run for run in runs if run[field] == value] for value in dict.fromkeys(r[field] for r in runs)}


def _case(run: Message) -> str:
    return run["problem"] + ("" if run["delta"] is None else f" at delta {run['delta']:g}")


def _mean(runs: list[Message]) -> float:
    return statistics.geometric_mean(run["seconds"] + SHIFT for run in runs) - SHIFT


def ratios(theirs: list[Message], ours: list[Message]) -> list[str]:
    """An unfinished run of theirs makes each ratio a lower bound, and one of ours an upper bound."""
    short = tuple(any(r["status"] not in ("optimal", "infeasible") for r in runs) for runs in (theirs, ours))
    prefix = {(False, False): "", (True, False): "at least ", (False, True): "at most ", (True, True): "capped "}[short]
    total, inside = sum(run["seconds"] for run in ours), sum(run["solver_seconds"] or 0 for run in theirs)
    values = (sum(run["seconds"] for run in theirs) / total, inside / total, _mean(theirs) / _mean(ours))
    return [f"{prefix}{value:.{1 if value >= 10 else 2}f}" if value else "-" for value in values]


def _line(cells: list[str]) -> str:
    return " ".join([cells[0].ljust(_WIDTHS[0]), *map(str.rjust, cells[1:], _WIDTHS[1:])])


def _table(title: str, runs: list[Message]) -> list[str]:
    ours = {_case(run): run for run in runs if run["method"] in OURS}
    lines = ["", title, _line(_COLUMNS.split("|"))]
    for method, own in _by("method", runs).items():
        inside, nodes = sum(run["solver_seconds"] or 0 for run in own), sum(run["nodes"] for run in own)
        cells = [method, f"{own[0]['cap']:g}", f"{sum(map(solved, own))}/{len(own)}"]
        cells += [str(sum(bool(run["wrong"]) for run in own)), f"{sum(run['seconds'] for run in own):.2f}"]
        cells += [f"{inside:.2f}" if inside else "-", str(nodes or "-"), f"{max(r['megabytes'] for r in own):.0f}"]
        if method not in OURS:
            paired = [ours[_case(run)] for run in own]
            cells += [f"{sum(run['seconds'] for run in paired):.3f}", *ratios(own, paired)]
        lines.append(_line(cells))
    return lines


def report(name: str, suite: Message) -> str:
    runs, compared = suite["runs"], _compared(suite["runs"])
    lines = [
        f"== {name} ==",
        textwrap.fill(suite["sample"], 120),
        f"{suite['machine']}. The suite took {suite['seconds']:.0f} s.",
    ]
    if skipped := sum(not run["binds"] for run in runs):
        lines.append(f"Cases left out because robustness does not bind: {skipped}.")
    if sample := [_case(run) for run in runs if run["method"] == "lazy"]:
        lines.append(textwrap.fill(f"The paper's sample: {', '.join(sample)}.", 120))
    groups = _by("group", compared)
    for title, chosen in (groups | ({"together": compared} if len(groups) > 1 else {})).items():
        lines += _table(title, chosen)
    lines.append("")
    if any(" capped " in line for line in lines):
        lines.append('A ratio marked "capped" has capped runs on both sides, so it is no bound either way.')
    for run in (r for r in runs if r["group"] == "proof" or (r["method"], r["status"]) == ("default", "time_limit")):
        objective, bound, _ = run["answers"][0] if run["answers"] else (None, -math.inf, False)
        lines.append(
            f"{_case(run)}: {'proven' if solved(run) else 'NOT proven'} in {run['seconds']:.1f} s and {run['nodes']} "
            f"nodes; objective {'none' if objective is None else f'{objective:.8g}'}, bound {bound:.8g}."
        )
    for run in faults(runs):
        reason = f"is wrong: {run['wrong']}" if run["wrong"] else f"failed ({run['status']}): {run.get('message')}"
        lines.append(f"{_case(run)}: {run['method']} {reason}")
    ours = [run for run in runs if run["method"] in OURS]
    known = sum(run["known"] for run in ours)
    lines.append(f"Our wrong or failed answers: {len(faults(ours))} of {len(ours)}; {known} compared with optima.csv.")
    return "\n".join(lines) + "\n"


def plot(suites: dict[str, Message], path: Path) -> None:
    """Dolan and Moré's profiles. A method that ran on a sample has a dashed curve, over that sample."""
    from matplotlib.figure import Figure

    shown = {name: runs for name, suite in suites.items() if (runs := _compared(suite["runs"]))}
    across = min(3, len(shown)) or 1
    down = math.ceil(len(shown) / across) or 1
    figure = Figure(figsize=(4.2 * across, 3.6 * down), layout="constrained")
    for i, (name, runs) in enumerate(shown.items()):
        best = dict.fromkeys(map(_case, runs), math.inf)
        for run in filter(solved, runs):
            best[_case(run)] = min(best[_case(run)], run["seconds"])
        methods = _by("method", runs)
        factors = {m: sorted(r["seconds"] / best[_case(r)] for r in own if solved(r)) for m, own in methods.items()}
        end = 2 * max([5, *(factor for own in factors.values() for factor in own)])
        axes = figure.add_subplot(down, across, i + 1)
        for method, own in methods.items():
            shares = [100 * k / len(own) for k in range(len(factors[method]) + 1)]
            whole = len(own) == len(best)
            axes.step(
                [1, *factors[method], end],
                [*shares, shares[-1]],
                "-" if whole else "--",
                where="post",
                color=_COLOURS.get(method, "C7"),
                linewidth=2.5 if method in OURS else 1.5,
                label=method if whole else f"{method} (on {len(own)})",
            )
        axes.set(xscale="log", xlim=(0.9, end), ylim=(-3, 103), title=f"{name}: {len(best)} cases")
        axes.set(xlabel="time, as a multiple of the fastest", ylabel="% solved")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)
