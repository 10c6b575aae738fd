"""`pyomo-nrb solve` with a line for each of several files."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any

from pyomo_nrb._analysis.copies import Record
from pyomo_nrb._batch import solve_many
from pyomo_nrb._cli import options, tables, workers
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.documents import as_json, written_delta
from pyomo_nrb._cli.exits import Exit, exit_of, gravest
from pyomo_nrb._errors import InstanceFileError, NRBError, NumericalError
from pyomo_nrb._files.atomic import require_writable
from pyomo_nrb._files.locating import locate

_COLUMNS = ("file", "delta", "status", "reason", "objective", "bound", "method", "nodes", "seconds", "message")


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    tables.require_form(arguments.output)
    items = [(file, arguments.aux) for file in arguments.files]
    if arguments.output is not None:
        inputs = [file for item in items for file in item if file]
        for item in items:
            with suppress(InstanceFileError):  # its record will say so
                inputs += locate(*item)
        require_writable(arguments.output, inputs)
    with workers.executor(arguments, console, len(items)) as executor:
        records = solve_many(
            items,
            executor=executor,
            progress=console.bar,
            delta=arguments.delta,
            relax_integrality=arguments.relax_integrality,
            tee=console.tee,
            **options.solver_options(arguments),
        )
    documents = [_document(record, arguments.relax_integrality) for record in records]

    def rendered(form: str | None) -> str:
        if form == ".json":
            return as_json({"relax_integrality": arguments.relax_integrality, "results": documents})
        if form == ".csv":
            rows = [[tables.inert(d[k]) if k in ("file", "message") else d[k] for k in _COLUMNS] for d in documents]
            return tables.as_csv(_COLUMNS, rows)
        return _table(records)

    for record in records:
        if record["status"] == "error":
            name, message = record["name"], record["message"]
            console.error(f"error: {message if message.startswith(name) else f'{name}: {message}'}")
    tables.publish(arguments, console, rendered)
    return gravest(map(_exit, records))


def _document(record: Record, relaxed: bool) -> dict[str, Any]:
    """With the keys of one file's document, so that `verify` reads it."""
    kept = {key: value for key, value in record.items() if key != "name"}
    solution = {"verified": record["values"] is not None, "values": record["values"] or {}}
    return {
        "file": record["name"],
        **kept,
        **solution,
        "delta": written_delta(record["delta"]),
        "relax_integrality": relaxed,
    }


def _table(records: list[Record]) -> str:
    keys = ("objective", "bound", "method", "nodes")
    rows = [(r["name"], tables.status_of(r), *(r[key] for key in keys), f"{r['seconds']:.2f}") for r in records]
    return tables.as_table(("file", "status", *keys, "seconds"), rows)


def _exit(record: Record) -> Exit:
    """What the file would give alone."""
    return Exit.BAD_INPUT if record["error"] in _names(NRBError) - _names(NumericalError) else exit_of(record["status"])


def _names(kind: type) -> set[str]:
    return {kind.__name__}.union(*map(_names, kind.__subclasses__()))
