"""`pyomo-nrb verify`."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path

from pyomo_nrb._analysis.verify import verify
from pyomo_nrb._cli import options
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import Saved, as_json, written_delta
from pyomo_nrb._cli.exits import Exit
from pyomo_nrb._problem import tolerances

HELP = "Check that a saved solution is feasible, optimal for the follower, and robust."


def declare(parser: argparse.ArgumentParser) -> None:
    options.declare_instance(parser)
    parser.add_argument("solution", metavar="SOLUTION", type=Path, help="the JSON from solve or radius")
    options.declare_delta(parser, default="the solution's")
    parser.add_argument(
        "--tolerance",
        metavar="T",
        type=options.positive,
        default=tolerances.VERIFY,
        help="the relative violation to accept (default: %(default)g)",
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    saved = Saved.read(arguments.solution)
    delta = arguments.delta if "delta" in arguments else saved.delta()
    arguments.relax_integrality |= saved.is_relaxed
    model = options.load(arguments, delta)
    saved.assign(model)
    report = verify(model, arguments.tolerance)

    claimed, notes = saved.document.get("objective"), ["Integrality is relaxed."] * arguments.relax_integrality
    if isinstance(claimed, float) and report.objective is not None:
        size = max(1.0, abs(report.objective))
        if not abs(claimed - report.objective) <= arguments.tolerance * size:
            notes.append(f"The file states the objective {claimed:.10g}, but its values give {report.objective:.10g}.")
    report = dataclasses.replace(report, notes=(*report.notes, *notes))
    if arguments.json:
        settings = {"delta": written_delta(delta), "relax_integrality": arguments.relax_integrality}
        details = dataclasses.asdict(report)
        for follower in details["followers"]:
            follower["delta"] = settings["delta"]
        console.result(as_json({"verified": report.ok, **settings, **details}))
    else:
        console.result(report.full_text() if arguments.verbose else str(report))
    return Exit.DONE if report.ok else Exit.FAILED
