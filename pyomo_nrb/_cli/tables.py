"""Many records as a table or as CSV."""

from __future__ import annotations

import argparse
import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pyomo_nrb._checking.display import table
from pyomo_nrb._cli.console import Console
from pyomo_nrb._errors import OptionError
from pyomo_nrb._files.text import suffix_of

# Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def require_form(output: Path | None) -> None:
    if output is not None and suffix_of(output) not in (".csv", ".json"):
        raise OptionError(f"{output}: the name does not say which format to save. End it with .csv or .json.")


def publish(arguments: argparse.Namespace, console: Console, rendered: Callable[[str | None], str]) -> None:
    """`rendered` takes ".csv", ".json", or None for a table."""
    saved = "" if arguments.output is None else rendered(suffix_of(arguments.output))
    console.publish(rendered(arguments.form), arguments.output, saved)


def _is_known(value: Any) -> bool:
    return value is not None and not (isinstance(value, float) and not math.isfinite(value))


def status_of(record: dict[str, Any]) -> str:
    return record["status"] + (f" ({record['reason']})" if record["reason"] else "")


def as_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join(table(header, [[cell if _is_known(cell) else "-" for cell in row] for row in rows])[1:])


def inert(text: str) -> str:
    """An apostrophe keeps a spreadsheet from evaluating text from the user's files."""
    return _FORMULA.sub(r"\1'", text)


def as_csv(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(header)
    writer.writerows((cell if _is_known(cell) else "" for cell in row) for row in rows)
    return buffer.getvalue().removesuffix("\n")
