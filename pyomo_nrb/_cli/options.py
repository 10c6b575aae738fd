"""The flags that commands share, and what they stand for."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo_nrb._files.atomic import require_writable
from pyomo_nrb._files.instance import read_instance
from pyomo_nrb._files.locating import locate
from pyomo_nrb._methods.reformulation.solver_choice import ENCODINGS
from pyomo_nrb._solver.config import METHODS

_SOLVER_FLAGS = (
    "method",
    "time_limit",
    "solver",
    "encoding",
    "tolerance",
    "rel_gap",
    "margin",
    "vertex_limit",
    "batch_size",
    "seed",
    "strong_duality",
)


def declare_instance(parser: argparse.ArgumentParser, several: bool = False) -> None:
    if several:
        parser.add_argument("files", metavar="FILE", nargs="+", help="MPS or LP files, or their auxiliary files")
    else:
        parser.add_argument("file", metavar="FILE", help="an MPS or LP file, or its auxiliary file")
    parser.add_argument("--aux", metavar="FILE", help="the auxiliary file (default: the .aux or .txt beside FILE)")
    parser.add_argument("--relax-integrality", action="store_true", help="make every variable continuous")


def declare_delta(parser: argparse.ArgumentParser, default: str = "") -> None:
    """It is required, unless `default` says where else it comes from. Left out, it is no attribute."""
    text = "the follower's tolerance: a number, 'inf', or 'none' for the optimistic problem"
    text += f" (default: {default})" if default else ""
    parser.add_argument("--delta", metavar="D", type=delta, required=not default, default=argparse.SUPPRESS, help=text)


def declare_solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solver options").add_argument
    add("--method", default="auto", choices=list(METHODS), metavar="M", help=f"{', '.join(METHODS)} (default: auto)")
    add("--time-limit", metavar="S", type=_seconds, help="stop a solve after S seconds, with its best solution")
    add("--solver", metavar="NAME", help="the solver of a reformulation, such as highs, scip_direct or gurobi")
    add("--encoding", choices=ENCODINGS, help="how disjunctions reach that solver")
    add("--solver-option", metavar="KEY=VALUE", type=_setting, action="append", help="for that solver; may be repeated")
    add("--tolerance", metavar="T", type=positive, help="the relative violation that verifies (default: 1e-6)")
    add("--rel-gap", metavar="G", type=_share, help="stop once the relative gap is no larger, such as 0.01")
    add("--margin", metavar="E", type=positive, help="how far a second pass keeps from ties")
    add("--vertex-limit", metavar="N", type=count, help="the most vertices of one polyhedron")
    add("--batch-size", metavar="N", type=count, help="the most rows added between solves")
    add("--seed", metavar="N", type=_seed, help="makes the heuristic take rows in random order")
    add("--strong-duality", action="store_true", default=None, help="add the strong-duality inequality")


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Only those that were given: `auto` chooses its method by them."""
    options = {name: getattr(arguments, name) for name in _SOLVER_FLAGS if getattr(arguments, name) is not None}
    return options | ({"solver_options": dict(arguments.solver_option)} if arguments.solver_option else {})


def load(arguments: argparse.Namespace, tolerance: float | None, *outputs: Path | None) -> Any:
    """Read the instance, once it is clear that the results can be written to `outputs`."""
    files = locate(arguments.file, arguments.aux)
    for output in outputs:
        if output is not None:
            require_writable(output, files)
    return read_instance(*files, tolerance, arguments.relax_integrality)


def _checked(convert: Callable[[str], Any], is_valid: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        with suppress(ValueError):
            if is_valid(convert(text)):
                return convert(text)
        raise argparse.ArgumentTypeError(f"expected {expected}, not '{text}'")

    return parse


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not '{text}'")
    for convert in (int, float):
        with suppress(ValueError):
            return key, convert(value)
    return key, {"true": True, "false": False}.get(value.lower(), value)


delta = _checked(
    lambda text: None if text.lower() == "none" else float(text),
    lambda x: x is None or not math.isnan(x),
    "a number, 'inf' or 'none'",
)
positive = _checked(float, lambda x: 0 < x < math.inf, "a positive number")
count = _checked(int, lambda x: x > 0, "a positive integer")
_share = _checked(float, lambda x: 0 <= x <= 1, "a number from 0 to 1")
_seed = _checked(int, lambda x: x >= 0, "a nonnegative integer")
_seconds = _checked(float, lambda x: x >= 0, "a number of seconds")
