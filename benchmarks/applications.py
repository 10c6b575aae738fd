"""Markets, tolls, tariffs and parcel fees at real size, beside the MILPs that an expert would write.

    python benchmarks/applications.py FOLDER --save runs.jsonl    # about half an hour

FOLDER holds the models, their hand-written MILPs in textbook.py, and the best known values in cases.csv.

The suites:
  reach      Every case with a plain solve of 20 s: is there a verified solution and a bound, and how soon?
  textbook   The optimistic cases that have a hand-written MILP, ours and that, to a gap of 1e-4.
  markets    One period's bidding, and line investment, to a gap of 1e-4.
  gaps       The hard cases, until they reach a target gap or 60 s.
  published  Toll networks whose optima are published.
  shared     Our own toll networks of 40 nodes, with a row that all groups share.
  growth     A tariff for 10, 100 and 1,000 homes.

Each run has a process of its own. The exit status is 1 if a run fails, or if a bound excludes a verified solution.
"""

from __future__ import annotations

import argparse
import contextlib
import csv
import json
import math
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import applications_summary as summary
from workers import Message, Worker

_GAP = 1e-4
_GRACE = 30.0
_TARGET_GAPS = {
    "power.bidding case=5 periods=24": 0.01,
    "power.storage case=5 periods=24 delta=10": 0.01,
    "traffic.tolls groups=20 tolled=15 delta=0.5": 0.01,
    "retail.tariff homes=5 delta=1": 0.01,
    "retail.tariff homes=20": 0.02,
    "retail.tariff homes=20 delta=1": 0.02,
    "retail.tariff homes=100 delta=1": 0.02,
    "traffic.tolls groups=50 tolled=20 delta=0.1": 0.02,
}
_PROVABLE = ("g30-07", "g30-09", "g30-10")
_BY_HAND = ("bidding", "storage", "investment", "tolls", "tariff")


def _request(case: str, cap: float, gap: float | None = None, by_hand: bool = False) -> Message:
    return {"case": case, "cap": cap, "rel_gap": gap, "by_hand": by_hand}


def _model(case: str) -> str:
    return case.split()[0].partition(".")[2]


def _is_market(case: str) -> bool:
    return _model(case) == "investment" or (_model(case) == "bidding" and "periods" not in case)


SUITES: dict[str, Callable[[list[str]], list[Message]]] = {
    "reach": lambda cases: [_request(case, 20) for case in cases],
    "textbook": lambda cases: [
        _request(case, 20, _GAP, by_hand)
        for case in cases
        if _model(case) in _BY_HAND and "delta" not in case
        for by_hand in (False, True)
    ],
    "markets": lambda cases: [_request(case, 10, _GAP) for case in cases if _is_market(case)],
    "gaps": lambda cases: [_request(case, 60, _TARGET_GAPS[case]) for case in cases if case in _TARGET_GAPS],
    "published": lambda cases: [
        _request(case, 120 if case.endswith(_PROVABLE) else 60, _GAP) for case in cases if _model(case) == "published"
    ],
    "shared": lambda cases: [
        _request(f"families.toll_model nodes=40 seed={seed} delta=1 groups=3 shared=True", 30, _GAP)
        for seed in range(3)
    ],
    "growth": lambda cases: [
        _request(f"retail.tariff homes={homes} delta=1", 60, 0.05) | {"watch": True} for homes in (10, 100, 1000)
    ],
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=SUITES, metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--cap", type=float, default=math.inf, metavar="SECONDS", help="shorten every longer cap")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; at most one per core")
    parser.add_argument("--save", type=Path, metavar="FILE", help="store each run as it ends, and resume from there")
    arguments = parser.parse_args()
    if not (arguments.folder / "cases.csv").is_file():
        parser.error(f"{arguments.folder} holds no cases.csv")
    if not arguments.cap > 0 or arguments.jobs < 1:
        parser.error("--cap and --jobs must be positive")
    if arguments.save and not arguments.save.parent.is_dir():
        parser.error(f"there is no folder for {arguments.save}")
    return arguments


class Runs:
    """By request. Suites that ask for the same run share it."""

    def __init__(self, folder: Path, path: Path | None) -> None:
        self._command = [sys.executable, "-B", str(Path(__file__).with_name("applications_worker.py")), str(folder)]
        self._path, self._lock = path, threading.Lock()
        self._done: dict[str, Message] = {}
        for line in path.read_text().splitlines() if path and path.exists() else ():
            with contextlib.suppress(ValueError):  # a line that an interruption cut short
                request, run = json.loads(line)
                self._done[json.dumps(request)] = run

    def of(self, request: Message) -> Message:
        key = json.dumps(request)
        if key not in self._done:
            warm_up = _request("families.toll_model nodes=10 seed=0 delta=1", 60)
            with contextlib.closing(Worker(self._command, warm_up, _GRACE)) as worker:
                self._done[key] = worker.run(request)
            if self._path:
                with self._lock, self._path.open("a") as file:
                    print("\n" + json.dumps([request, self._done[key]]), end="", file=file)
        return request | self._done[key]


def main() -> int:
    arguments = _arguments()
    rows = csv.DictReader((arguments.folder / "cases.csv").read_text().splitlines())
    known = {row["case"]: float(row["known"]) for row in rows}
    runs, everything = Runs(arguments.folder, arguments.save), []
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for name in arguments.only or SUITES:
            requests = [r | {"cap": min(r["cap"], arguments.cap)} for r in SUITES[name](list(known))]
            done = [run | {"known": known.get(run["case"])} for run in pool.map(runs.of, requests)]
            print(f"## {name}\n\n{getattr(summary, name)(done)}\n", flush=True)
            everything += done
    faults = summary.faults(everything)
    print(*faults, f"Faults: {len(faults)}", sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
