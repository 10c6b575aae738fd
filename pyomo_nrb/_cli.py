"""The `pyomo-nrb` command."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
from collections.abc import Sequence
from typing import Any

from pyomo_nrb._analysis.report import table
from pyomo_nrb._errors import NRBError
from pyomo_nrb._files.instance import read_instance
from pyomo_nrb._solver.config import METHODS
from pyomo_nrb._solver.solver import Solver
from pyomo_nrb._version import __version__

FORMAT_VERSION = 1
_BAD_INPUT, _UNFINISHED, _INTERRUPTED = 2, 3, 130
_EXIT_CODES = {
    "optimal": 0,
    "infeasible": 0,
    "unbounded": 0,
    "numerical_error": 1,
    "interrupted": _INTERRUPTED,
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return _solve(arguments)
    except NRBError as error:
        print(f"pyomo-nrb: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("pyomo-nrb: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pyomo-nrb", description="Near-optimal robust bilevel optimisation.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    solve = parser.add_subparsers(dest="command", required=True).add_parser(
        "solve", help="solve an instance file", description="Solve an instance file and verify the answer."
    )
    solve.add_argument("file", metavar="FILE", help="an MPS or LP file")
    solve.add_argument("--aux", metavar="FILE", help="its auxiliary file (default: the .aux or .txt beside it)")
    solve.add_argument(
        "--delta",
        metavar="D",
        type=_delta,
        required=True,
        help="the follower's tolerance: a number, 'inf', or 'none' for the optimistic problem",
    )
    solve.add_argument("--relax-integrality", action="store_true", help="make every variable continuous")
    solve.add_argument("--method", default="auto", choices=list(METHODS), help="the algorithm (default: auto)")
    solve.add_argument("--time-limit", metavar="S", type=_seconds, help="stop after S seconds with the best solution")
    solve.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def _delta(text: str) -> float | None:
    return None if text.lower() == "none" else _number(text, -math.inf, "a number, 'inf' or 'none'")


def _seconds(text: str) -> float:
    return _number(text, 0, "a number of seconds")


def _number(text: str, least: float, expected: str) -> float:
    try:
        if float(text) >= least:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected {expected}, not '{text}'")


def _solve(arguments: argparse.Namespace) -> int:
    model = read_instance(arguments.file, arguments.aux, arguments.delta, arguments.relax_integrality)
    progress = [sys.stderr] if sys.stderr.isatty() else []
    results = Solver().solve(model, method=arguments.method, time_limit=arguments.time_limit, tee=progress)
    info = results.extra_info
    solved = results.solution_loader.get_number_of_solutions() > 0
    leader: dict[str, float] = model.x.extract_values() if solved else {}
    follower: dict[str, float] = model.follower.y.extract_values() if solved else {}
    if arguments.json:
        print(json.dumps(_document(arguments, results, leader, follower), indent=2, allow_nan=False))
    else:
        lines = [f"Status:    {info.status}", f"           {info.message}"]
        lines += [f"Objective: {info.objective:.10g}"] if solved else []
        lines += [f"Bound:     {info.bound:.10g}"] if math.isfinite(info.bound) else []
        lines.append(f"Method:    {info.method}, {info.nodes} nodes, {results.timing_info.wall_time:.2f} s")
        levels = (("leader", leader), ("follower", follower))
        lines += table(
            ("nonzero variable", "level", "value"),
            [(k, level, x) for level, xs in levels for k, x in xs.items() if x],
        )
        print("\n".join(lines + ([] if info.report is None else ["", str(info.report)])))
    return _EXIT_CODES.get(info.status, _UNFINISHED)


def _document(
    arguments: argparse.Namespace, results: Any, leader: dict[str, float], follower: dict[str, float]
) -> dict[str, Any]:
    info, delta = results.extra_info, arguments.delta
    return {
        "format_version": FORMAT_VERSION,
        "status": info.status,
        "reason": info.reason,
        "rows": list(info.rows),
        "message": info.message,
        "objective": info.objective,
        "bound": info.bound if math.isfinite(info.bound) else None,
        "verified": info.report is not None and info.report.ok,
        "delta": None if delta is None or delta < 0 else "inf" if delta == math.inf else delta,
        "relax_integrality": arguments.relax_integrality,
        "method": info.method,
        "nodes": info.nodes,
        "seconds": results.timing_info.wall_time,
        "values": {**leader, **follower},
        "follower_variables": list(follower),
    }
