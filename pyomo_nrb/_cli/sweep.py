"""`pyomo-nrb sweep`."""

from __future__ import annotations

import argparse
import csv
import io
import math
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

from pyomo_nrb._analysis.report import table
from pyomo_nrb._analysis.sweep import Record, sweep
from pyomo_nrb._cli import options
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import as_json, solution_part, variables_of, written_delta
from pyomo_nrb._cli.exits import Exit, exit_of, gravest
from pyomo_nrb._errors import OptionError
from pyomo_nrb._files.atomic import write_atomically
from pyomo_nrb._files.names import Namer
from pyomo_nrb._files.text import suffix_of

HELP = "Solve an instance for several deltas."

_MOST_DELTAS = 10_000
_FIELDS = ("delta", "status", "reason", "objective", "bound", "price", "relative_price", "reused", "seconds")
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def declare(parser: argparse.ArgumentParser) -> None:
    options.declare_instance(parser)
    parser.add_argument(
        "--deltas",
        metavar="D",
        type=_deltas,
        nargs="+",
        action="extend",
        required=True,
        help="numbers, 'inf', 'none' and ranges START:STOP:STEP, apart by commas or spaces: none,0:2:0.5,inf",
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", dest="form", action="store_const", const=".csv", help="print CSV, with the solutions")
    form.add_argument("--json", dest="form", action="store_const", const=".json", help="print JSON, with the solutions")
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="also save the result as .csv or .json")
    options.declare_solver(parser)


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    output = arguments.output
    if output is not None and suffix_of(output) not in (".csv", ".json"):
        raise OptionError(f"{output}: the name does not say which format to save. End it with .csv or .json.")
    model = options.load(arguments, None, output)
    deltas = [delta for group in arguments.deltas for delta in group]
    records = sweep(model, deltas, tee=console.tee, **options.solver_options(arguments))

    def rendered(form: str | None) -> str:
        if form is None:
            return _table(records)
        points = [_point(record, model) for record in records]
        if form == ".csv":
            return _csv(points, list(variables_of(model)))
        shared = {"relax_integrality": arguments.relax_integrality, "follower_variables": list(model.follower.y)}
        return as_json({**shared, "points": points})

    try:
        console.result(rendered(arguments.form))
    finally:
        if output is not None:
            write_atomically({output: rendered(suffix_of(output)) + "\n"})
    return gravest(exit_of(record["status"]) for record in records)


def _deltas(text: str) -> list[float | None]:
    items = (item.strip() for item in text.removesuffix(",").split(","))
    return [delta for item in items for delta in (_range(item) if ":" in item else [options.delta(item)])]


def _range(text: str) -> list[float]:
    """In decimal arithmetic, so that 0:0.3:0.1 ends at 0.3."""
    try:
        start, stop, step = (Decimal(repr(float(part))) for part in text.split(":"))
        valid = 0 <= start <= stop and 0 < step < math.inf and (stop - start) / step < _MOST_DELTAS
    except (ValueError, ArithmeticError):
        valid = False
    if not valid:
        raise argparse.ArgumentTypeError(
            f"expected START:STOP:STEP, rising from 0 or more in at most {_MOST_DELTAS} values, not '{text}'"
        )
    return [float(start + i * step) for i in range(int((stop - start) / step) + 1)]


def _point(record: Record, model: Any) -> dict[str, Any]:
    values = solution_part(model, record["values"])["values"]
    return {key: record[key] for key in _FIELDS} | {"delta": written_delta(record["delta"]), "values": values}


def _known(value: Any) -> bool:
    return value is not None and not (isinstance(value, float) and not math.isfinite(value))


def _table(records: list[Record]) -> str:
    rows = [
        (
            "none" if written_delta(r["delta"]) is None else r["delta"],
            r["status"] + (f" ({r['reason']})" if r["reason"] else ""),
            *(r[key] if _known(r[key]) else "-" for key in ("objective", "bound", "price")),
            f"{r['relative_price']:.2%}" if _known(r["relative_price"]) else "-",
            f"{r['seconds']:.2f}",
        )
        for r in records
    ]
    return "\n".join(table(("delta", "status", "objective", "bound", "price", "relative", "seconds"), rows)[1:])


def _csv(points: list[dict[str, Any]], names: list[str]) -> str:
    """The header alone holds text from the files. An apostrophe keeps a spreadsheet from evaluating it."""
    buffer, unique = io.StringIO(), Namer(_FIELDS)
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*_FIELDS, *(unique(_FORMULA.sub(r"\1'", name)) for name in names)])
    for point in points:
        cells = [point[key] for key in _FIELDS] + [point["values"].get(name) for name in names]
        writer.writerow(cell if _known(cell) else "" for cell in cells)
    return buffer.getvalue().removesuffix("\n")
