"""`pyomo-nrb export`."""

from __future__ import annotations

import argparse
from pathlib import Path

from pyomo_nrb._cli import options
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.exits import Exit
from pyomo_nrb._errors import OptionError
from pyomo_nrb._files.atomic import write_atomically
from pyomo_nrb._files.single_level import FORMULATIONS, as_text, is_negated, make_single_level
from pyomo_nrb._files.text import suffix_of

HELP = "Write the single-level model as an LP or MPS file, for any MILP solver."

_FORMATS = ("lp", "mps")


def declare(parser: argparse.ArgumentParser) -> None:
    options.declare_instance(parser)
    options.declare_delta(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", type=Path, help="a .lp or .mps file, or .gz (default: standard output)")
    add("--format", choices=_FORMATS, help="default: as the output is named, or lp")
    add(
        "--formulation",
        choices=("auto", *FORMULATIONS),
        default="auto",
        help="auto takes extended, or adversary_kkt if there are too many vertices",
    )
    add(
        "--encoding",
        choices=("auto", "bigm", "sos1"),
        default="auto",
        help="auto takes bigm if every bound can be proven, and otherwise sos1, which HiGHS does not read",
    )
    add("--vertex-limit", metavar="N", type=options.count, help="the most vertices of one polyhedron")


def run(arguments: argparse.Namespace, console: Console) -> Exit:
    output = arguments.output
    named = "" if output is None else suffix_of(output)[1:]
    form = arguments.format or ("lp" if output is None else named)
    if form not in _FORMATS:
        raise OptionError(f"{output}: the name does not say which format to write. End it with .lp or .mps.")
    if named in _FORMATS and named != form:
        raise OptionError(f"{output}: solvers would not read it as {form.upper()}. End the name with .{form}.")
    model = options.load(arguments, arguments.delta, output)
    console.progress.write_own("Reformulating, and deriving bounds.\n")
    description = make_single_level(model, arguments.formulation, arguments.encoding, arguments.vertex_limit)
    if is_negated(model, form):
        description += " The objective is negated and minimised, since not every solver reads an MPS file's sense."
    text = as_text(model, form)
    if output is None:
        console.result(text.rstrip("\n"))
    else:
        write_atomically({output: text})
    console.note(f"wrote {description}")
    return Exit.DONE
