"""Run one suite, and judge its answers. Every benchmark problem is a minimisation."""

from __future__ import annotations

import csv
import math
import sys
from pathlib import Path
from typing import Any

from pao_client import Pao
from suites import Case
from workers import Message, Worker

TOLERANCE = 1e-5
PROVEN = ("optimal", "infeasible")
Optima = dict[tuple[str, float | None], float]

# Robustness binds on it, so that every part of a method has been imported and run before it is timed.
_WARM_UP = {"source": ("xu_wang", 5, 5), "delta": 10.0, "deltas": (1.0, 10.0), "cap": 60.0}


def known_optima(library: Path) -> Optima:
    """From an optima.csv in the folder or beside it. An infeasible problem's is infinite."""
    for path in (library / "optima.csv", library.resolve().parent / "optima.csv"):
        if path.is_file():
            optima = {}
            for row in csv.DictReader(path.read_text().splitlines()):
                name = row["instance"] + (f"{int(row['moved']):+d}" if int(row["moved"]) else "")
                value = float(row["objective"]) if row["status"] == "optimal" else math.inf
                optima[name, float(row["delta"]) if row["delta"] else None] = value
            return optima
    return {}


class Runner:
    """The methods take turns on each case, in a process each: they share the machine's mood but not their memory."""

    def __init__(self, optima: Optima, pao: str | None, longest: float, release: Path | None, skip: list[str]) -> None:
        self._optima, self._pao, self._longest, self._release = optima, pao, longest, release
        self._skipped = {*skip, *["pao"] * (not pao), *["release"] * (not release)} - {"default", "sweep"}
        self._workers: dict[str, Any] = {}
        self._optimistic: dict[str, Message] = {}

    def close(self) -> None:
        for worker in self._workers.values():
            worker.close()

    def run(self, case: Case) -> list[Message]:
        """A record for each method. A case that is screened out keeps the run that showed it, to be checked."""
        runs, binds = {}, True
        if case.screened:
            cap = next(iter(case.caps.values()))
            if case.problem.name not in self._optimistic:
                self._optimistic[case.problem.name] = self._solve(case, "default", cap, None)
            robust, optimistic = self._solve(case, "default", cap, case.delta), self._optimistic[case.problem.name]
            # A case that the default cannot settle stays in, so that the screen never flatters it.
            settled = robust["status"] == optimistic["status"] and robust["status"] in PROVEN
            binds = not settled or _differ(*(_value(run["answers"][0]) for run in (robust, optimistic)), 1e-7)
            runs = {"default": robust} if "default" in case.caps or not binds else {}
        caps = case.caps | ({"release": case.caps["default"]} if "default" in case.caps else {})
        for method, cap in caps.items() if binds else ():
            if method not in runs and method not in self._skipped:
                runs[method] = self._solve(case, method, cap, case.delta)
        deltas = case.deltas if binds and case.deltas else (case.delta,)
        known = [self._optima.get((case.problem.name, delta)) for delta in deltas]
        judge(list(runs.values()), known)
        shared = {"group": case.group, "problem": case.problem.name, "delta": case.delta, "binds": binds}
        return [shared | run | {"known": any(value is not None for value in known)} for run in runs.values()]

    def _solve(self, case: Case, method: str, cap: float, delta: float | None) -> Message:
        root, name = (self._release, "default") if method == "release" else (Path(__file__).parents[1], method)
        if method not in self._workers:
            warm_up = _WARM_UP | {"method": name}
            command = [sys.executable, str(root / "benchmarks/contenders.py"), name]
            self._workers[method] = Pao(self._pao, warm_up) if method == "pao" else Worker(command, warm_up, root=root)
        cap = min(cap, self._longest)
        request = {"method": name, "source": case.problem.source, "delta": delta, "deltas": case.deltas, "cap": cap}
        run = {"answers": [], "nodes": 0, "solver_seconds": None, "megabytes": 0} | self._workers[method].run(request)
        if run["status"] == "time_limit" or run["seconds"] > cap:
            run |= {"status": "time_limit", "seconds": cap}
            run["solver_seconds"] = run["solver_seconds"] and min(cap, run["solver_seconds"])
        return run | {"method": method, "cap": cap}


def judge(runs: list[Message], known: list[float | None]) -> None:
    """Set each run's `wrong` to the reason, or None. Where two methods disagree, a verified point decides."""
    for run in runs:
        run["wrong"] = None
        tolerance = run.get("tolerance", TOLERANCE)
        for i, (objective, bound, verified) in enumerate(run["answers"]):
            witnesses = [] if known[i] is None else [(known[i], "optima.csv")]
            for other in runs:  # a point that passed a looser test refutes nothing
                if other["answers"] and other["answers"][i][2] and "tolerance" not in other:
                    witnesses.append((other["answers"][i][0], other["method"]))
            best, source = min(witnesses, default=(math.inf, ""))
            if objective is not None and not verified:
                run["wrong"] = f"its point, of value {objective:.8g}, fails verification"
            elif bound > best and _differ(bound, best, tolerance):
                run["wrong"] = f"it claims that nothing beats {bound:.8g}, but {source} has {best:.8g}"
            elif verified and known[i] is not None and objective < known[i] and _differ(objective, known[i], tolerance):
                run["wrong"] = f"it has {objective:.8g}, but optima.csv has {known[i]:.8g}"


def _value(answer: list[Any]) -> float:
    return math.inf if answer[0] is None else answer[0]


def _differ(first: float, second: float, tolerance: float) -> bool:
    return not math.isclose(first, second, rel_tol=tolerance, abs_tol=tolerance)
