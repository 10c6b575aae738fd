"""`pyomo-nrb radius`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

from pyomo_nrb._analysis.radius import decision_radius, radius
from pyomo_nrb._checking.display import table
from pyomo_nrb._cli import options
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import Saved, as_json, solution_part, value_table, written_delta
from pyomo_nrb._cli.exits import Exit, exit_of
from pyomo_nrb._files.atomic import require_writable

HELP = "Find the largest delta that leaves a robust decision, or that a saved solution survives."


def declare(parser: argparse.ArgumentParser) -> None:
    options.declare_instance(parser)
    parser.add_argument("--solution", metavar="FILE", type=Path, help="the JSON from solve: find its own radius")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="also save that JSON")
    options.declare_solver(parser)


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    document, lines = _of_instance(arguments, console) if arguments.solution is None else _of_solution(arguments)
    document["relax_integrality"] = arguments.relax_integrality
    console.publish(as_json(document) if arguments.json else "\n".join(lines), arguments.output, as_json(document))
    return exit_of(document["status"])


def _of_instance(arguments: argparse.Namespace, console: Console) -> tuple[dict[str, Any], list[str]]:
    model = options.load(arguments, None, arguments.output)
    found = radius(model, tee=console.tee, **options.solver_options(arguments))
    document = {
        "status": found.status,
        "message": found.message,
        "radius": written_delta(found.value),
        "bound": written_delta(found.bound),
        "delta": written_delta(found.value),  # with the values, a solution that verify reads
        **solution_part(model, found.point),
    }
    lines = [f"Status: {found.status}", f"        {found.message}", f"Radius: {_shown(found.value)}"]
    lines += [f"Bound:  {found.bound:.10g}"] if math.isfinite(found.bound) else []
    return document, lines + value_table(document)


def _of_solution(arguments: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    saved = Saved.read(arguments.solution)
    if arguments.output is not None:
        require_writable(arguments.output, [saved.path])
    arguments.relax_integrality |= saved.is_relaxed
    model = options.load(arguments, None, arguments.output)
    saved.assign(model)
    found = decision_radius(model)
    rows = {name: written_delta(value) for name, value in found.rows.items()}
    document = {"status": "optimal", "radius": written_delta(found.value), "row": found.row, "rows": rows}
    lines = [f"Radius: {_shown(found.value)}"] + ([] if found.row is None else [f"        '{found.row}' breaks first."])
    return document, lines + table(("protected", "radius"), [(name, _shown(x)) for name, x in found.rows.items()])


def _shown(value: float | None) -> str:
    return "none" if value is None else f"{value:.10g}"
