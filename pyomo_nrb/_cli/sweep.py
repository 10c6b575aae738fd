"""`pyomo-nrb sweep`."""

from __future__ import annotations

import argparse
import math
from decimal import Decimal
from pathlib import Path
from typing import Any

from pyomo_nrb._analysis.copies import Record
from pyomo_nrb._analysis.radius import radius
from pyomo_nrb._analysis.sweep import sweep
from pyomo_nrb._cli import options, picture, tables, workers
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import as_json, solution_part, written_delta
from pyomo_nrb._cli.exits import Exit, exit_of, gravest
from pyomo_nrb._errors import NRBError
from pyomo_nrb._files.instance import variables_of
from pyomo_nrb._files.names import Namer

HELP = "Solve an instance for several deltas."

_MOST_DELTAS = 10_000
_FIELDS = ("delta", "status", "reason", "objective", "bound", "price", "relative_price", "reused", "seconds")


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
    parser.add_argument("--plot", metavar="FILE", type=Path, help="also draw it, with the radius: .png, .svg or .pdf")
    workers.declare(parser)
    options.declare_solver(parser)


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    tables.require_form(arguments.output)
    if arguments.plot is not None:
        picture.require_drawable(arguments.plot)
    model = options.load(arguments, None, arguments.output, arguments.plot)
    deltas = [delta for group in arguments.deltas for delta in group]
    settings = {"tee": console.tee, **options.solver_options(arguments)}
    with workers.executor(arguments, console, len({None, *deltas})) as executor:
        records = sweep(model, deltas, executor=executor, progress=console.bar, **settings)

    def rendered(form: str | None) -> str:
        if form is None:
            return _table(records)
        points = [_point(record, model) for record in records]
        if form == ".csv":
            return _csv(points, list(variables_of(model)))
        shared = {"relax_integrality": arguments.relax_integrality, "follower_variables": list(model.follower.y)}
        return as_json({**shared, "points": points})

    for record in records:
        if record["status"] == "error":
            console.error(f"error: delta {_shown(record)}: {record['message']}")
    tables.publish(arguments, console, rendered)
    code = gravest(exit_of(record["status"]) for record in records)
    if arguments.plot is not None:
        found = None
        try:
            found = None if code is Exit.INTERRUPTED else radius(model, **settings)
        except NRBError as error:
            console.note(f"warning: the picture lacks the radius. {error}")
        picture.save(arguments.plot, records, found)
        code = Exit.INTERRUPTED if found is not None and found.status == "interrupted" else code
    return code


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
    return {key: record[key] for key in (*_FIELDS, "message")} | {
        "delta": written_delta(record["delta"]),
        "values": values,
    }


def _shown(record: Record) -> float | str:
    delta = written_delta(record["delta"])
    return "none" if delta is None else delta


def _table(records: list[Record]) -> str:
    rows = [
        (
            _shown(r),
            tables.status_of(r),
            *(r[key] for key in ("objective", "bound", "price")),
            None if r["relative_price"] is None else f"{r['relative_price']:.2%}",
            f"{r['seconds']:.2f}",
        )
        for r in records
    ]
    return tables.as_table(("delta", "status", "objective", "bound", "price", "relative", "seconds"), rows)


def _csv(points: list[dict[str, Any]], names: list[str]) -> str:
    """The header alone holds text from the files."""
    unique = Namer(_FIELDS)
    rows = [[point[key] for key in _FIELDS] + [point["values"].get(name) for name in names] for point in points]
    return tables.as_csv([*_FIELDS, *(unique(tables.inert(name)) for name in names)], rows)
