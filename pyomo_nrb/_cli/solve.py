"""`pyomo-nrb solve`."""

from __future__ import annotations

import argparse
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo_nrb._analysis.copies import is_verified
from pyomo_nrb._cli import batch, options, workers
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import as_json, solution_part, value_table, written_delta
from pyomo_nrb._cli.exits import Exit, exit_of
from pyomo_nrb._errors import InstanceFileError, OptionError
from pyomo_nrb._files.atomic import same_file
from pyomo_nrb._files.locating import is_model_file, locate
from pyomo_nrb._solver.solver import Solver

HELP = "Solve one instance or several, and verify each answer."


def declare(parser: argparse.ArgumentParser) -> None:
    options.declare_instance(parser, several=True)
    options.declare_delta(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", dest="form", action="store_const", const=".json", help="print the result as JSON")
    form.add_argument("--csv", dest="form", action="store_const", const=".csv", help="print CSV, with a line per file")
    text = "also save that JSON, for verify; with a line per file, save .csv or .json"
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help=text)
    workers.declare(parser)
    options.declare_solver(parser)


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    files = arguments.files
    if len(files) > 1 and arguments.aux is not None:
        raise OptionError("--aux goes with one FILE. For several, keep each auxiliary file beside its model file.")
    if len(files) == 2 and _are_one_instance(*files):
        arguments.aux = files.pop()
    if len(files) > 1 or arguments.form == ".csv" or workers.are_wanted(arguments):
        return batch.run(arguments, console)
    arguments.file = files[0]
    document, summary = _solved(arguments, console.tee)
    console.publish(as_json(document) if arguments.form else summary, arguments.output, as_json(document))
    return exit_of(document["status"])


def _are_one_instance(first: str, second: str) -> bool:
    """A model file and an auxiliary file are, unless one of them is known to go with a third file."""
    if is_model_file(first) == is_model_file(second):
        return False
    model, auxiliary = (first, second) if is_model_file(first) else (second, first)
    with suppress(InstanceFileError):
        return same_file(locate(auxiliary, None)[0], model)
    with suppress(InstanceFileError):
        return same_file(locate(model, None)[1], auxiliary)
    return os.path.isfile(model) and os.path.isfile(auxiliary)


def _solved(arguments: argparse.Namespace, tee: list[Any]) -> tuple[dict[str, Any], str]:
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
        "verified": is_verified(info),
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
