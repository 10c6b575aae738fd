"""`pyomo-nrb solve`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

from pyomo_nrb._cli import options
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import as_json, solution_part, value_table, written_delta
from pyomo_nrb._cli.exits import Exit, exit_of
from pyomo_nrb._files.atomic import write_atomically
from pyomo_nrb._solver.solver import Solver

HELP = "Solve an instance and verify the answer."


def declare(parser: argparse.ArgumentParser) -> None:
    options.declare_instance(parser)
    options.declare_delta(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="also save that JSON, for verify")
    options.declare_solver(parser)


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    document, summary = solved(arguments, console.tee)
    try:
        console.result(as_json(document) if arguments.json else summary)
    finally:  # a long solve's answer should reach one of the two, even if the other fails
        if arguments.output is not None:
            write_atomically({arguments.output: as_json(document) + "\n"})
    return exit_of(document["status"])


def solved(arguments: argparse.Namespace, tee: list[Any]) -> tuple[dict[str, Any], str]:
    """One instance's result, as a document and as text."""
    model = options.load(arguments, arguments.delta, arguments.output)
    results = Solver().solve(model, tee=tee, **options.solver_options(arguments))
    info, loader = results.extra_info, results.solution_loader
    document = {
        "status": info.status,
        "reason": info.reason,
        "rows": list(info.rows),
        "message": info.message,
        "objective": info.objective,
        "bound": info.bound,
        "verified": info.report is not None and info.report.ok,
        "margin": info.margin,
        "delta": written_delta(arguments.delta),
        "relax_integrality": arguments.relax_integrality,
        "method": info.method,
        "nodes": info.nodes,
        "seconds": results.timing_info.wall_time,
        **solution_part(model, loader.get_vars() if loader.get_number_of_solutions() else None),
    }
    lines = [f"Status:    {info.status}", f"           {info.message}"]
    lines += [] if info.objective is None else [f"Objective: {info.objective:.10g}"]
    lines += [f"Bound:     {info.bound:.10g}"] if math.isfinite(info.bound) else []
    lines.append(f"Method:    {info.method}, {info.nodes} nodes, {document['seconds']:.2f} s")
    lines += value_table(document)
    return document, "\n".join(lines + ([] if info.report is None else ["", str(info.report)]))
