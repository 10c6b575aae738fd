"""The tables and the plot of `paper.py`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

RATIOS = (0.01, 0.05, 0.1, 0.5, 3.0)
SETS = ("MIPS", "ALTMIPS")
PROVEN = ("optimal", "infeasible")

Run = dict[str, Any]


class Runs:
    def __init__(self, runs: list[Run], cap: float) -> None:
        self._runs, self.cap = runs, cap
        self.exact = {run["problem"]: run for run in self.of("branch")}
        self.sample = {run["problem"] for run in self.of("enumeration")}

    def of(self, experiment: str, collection: str | None = None) -> list[Run]:
        return [run for run in self._runs if run["experiment"] == experiment and collection in (None, run["set"])]

    def timed(self, method: str, collection: str | None = None) -> list[Run]:
        return [run for run in self.of(method, collection) if run["problem"] in self.sample]

    def times(self, method: str, collection: str) -> list[float]:
        """Of the sample's runs that ended with a proof or, for a heuristic, a solution."""
        ends = (*PROVEN, "feasible") if method.startswith("heuristic") else PROVEN
        runs = self.timed(method, collection)
        return sorted(run["seconds"] for run in runs if run["status"] in ends and run["seconds"] <= self.cap)

    def matches(self, run: Run) -> bool:
        exact = self.exact[run["problem"]]["objective"]
        if exact is None or run["objective"] is None:
            return exact is run["objective"]
        return math.isclose(run["objective"], exact, rel_tol=1e-5)


def summarise(all_runs: list[Run], methods: Sequence[str], cap: float, picture: Path) -> tuple[str, int]:
    """The tables as Markdown, and how many proven answers differ from region branching's."""
    runs = Runs(all_runs, cap)
    proofs = [r for method in methods if method != "branch" for r in runs.of(method) if r["status"] in PROVEN]
    wrong = [run for run in proofs if not runs.matches(run)]
    sections = [_robustness(runs), _enumeration(runs), _methods(runs, methods), _heuristic(runs), _inequality(runs)]
    sections.append(f"{len(wrong)} of {len(proofs)} proven answers of the other methods differ from `branch`.")
    sections += [f"- {run['problem']}, {run['experiment']}: {run['status']} {run['objective']}" for run in wrong]
    _plot(runs, methods, picture)
    return "\n\n".join(sections) + "\n", len(wrong)


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _quantiles(times: Sequence[float]) -> list[str]:
    return [f"{x:.2f}" for x in (np.mean(times), *np.quantile(times, [0.1, 0.5, 0.9]))] if times else ["-"] * 4


def _robustness(runs: Runs) -> str:
    broken = np.array([run["broken"] for run in runs.of("robustness", "MIPS") if run["broken"]]).reshape(
        -1, len(RATIOS)
    )
    rows = [(ratio, (n > 0).sum(), (n == 1).sum(), (n > 1).sum()) for ratio, n in zip(RATIOS, broken.T, strict=True)]
    table = _table(
        f"Optimistic solutions of {len(broken)} MIPS problems", ("δ_r", "not robust", "one row", "more rows"), rows
    )
    return f"{table}\n\nThe number of broken rows changes with δ_r on {(np.ptp(broken, axis=1) > 0).sum()} problems."


def _enumeration(runs: Runs) -> str:
    rows = []
    for name in SETS:
        tried = runs.of("enumeration", name)
        done = [run for run in tried if run["vertices"] is not None]
        median = round(np.median([run["vertices"] for run in done])) if done else "-"
        rows.append((name, f"{len(done)}/{len(tried)}", *_quantiles([run["seconds"] for run in done]), median))
    return _table(
        "Vertex enumeration, seconds", ("set", "finished", "mean", "10%", "50%", "90%", "median vertices"), rows
    )


def _methods(runs: Runs, methods: Sequence[str]) -> str:
    rows = []
    for name in SETS:
        for method in methods:
            times = runs.times(method, name)
            rows.append((name, method, f"{len(times)}/{len(runs.timed(method, name))}", *_quantiles(times)))
    title = f"Solves that finished within {runs.cap:g} s, seconds"
    return _table(title, ("set", "method", "finished", "mean", "10%", "50%", "90%"), rows)


def _heuristic(runs: Runs) -> str:
    rows = []
    for name in SETS:
        tried = runs.of("heuristic, all rows", name)
        found = [run for run in tried if run["objective"] is not None]
        counts = [sum(run["status"] == status for run in tried) for status in ("none_found", "infeasible")]
        rows.append((name, len(tried), len(found), sum(not runs.matches(run) for run in found), *counts))
    return _table(
        "The heuristic", ("set", "problems", "found", "of which not optimal", "none found", "infeasible"), rows
    )


def _inequality(runs: Runs) -> str:
    rows = []
    for name in SETS:
        tried = runs.of("inequality", name)
        rounds = [run["rounds"] for run in tried]
        infeasible = sum(runs.exact[run["problem"]]["status"] == "infeasible" for run in tried)
        proven = f"{sum(run['infeasible'] for run in tried)} of {infeasible}"
        rows.append((name, sum(run["found"] for run in tried), sum(n > 1 for n in rounds), max(rounds), proven))
    header = ("set", "inequality found", "more than one round", "most rounds", "proven infeasible")
    return _table("The strong-duality inequality", header, rows)


def _plot(runs: Runs, methods: Sequence[str], path: Path) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), SETS, strict=True):
        total = len(runs.timed("branch", name))
        for method in methods:
            times = runs.times(method, name)
            style = ":" if method.startswith("heuristic") else "--" if "," in method else "-"
            solved = [*range(len(times) + 1), len(times)]
            axes.step([1e-3, *times, runs.cap], solved, style, where="post", label=method)
        axes.set(xscale="log", xlim=(5e-3, runs.cap), xlabel="seconds", ylabel="problems finished")
        axes.set(title=f"{name}, {total} problems", ylim=(-0.03 * total, 1.03 * total))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)
