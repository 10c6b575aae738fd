"""The `pyomo-nrb` command. Each subcommand is a module with `HELP`, `declare(parser)` and `run(arguments, console)`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from pyomo_nrb._cli import export, radius, solve, sweep, verify
from pyomo_nrb._cli.console import Console
from pyomo_nrb._cli.exits import EXPLANATION, Exit
from pyomo_nrb._errors import NRBError, NumericalError
from pyomo_nrb._version import __version__

_COMMANDS = {"solve": solve, "verify": verify, "radius": radius, "sweep": sweep, "export": export}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with Console(arguments.quiet, arguments.verbose) as console:
        try:
            return int(_COMMANDS[arguments.command].run(arguments, console))
        except NRBError as error:
            console.error(f"error: {error}")
            return int(Exit.FAILED if isinstance(error, NumericalError) else Exit.BAD_INPUT)
        except MemoryError:
            console.error("error: out of memory. Set a time limit, or try a smaller instance.")
            return int(Exit.FAILED)
        except KeyboardInterrupt:
            console.error("interrupted")
            return int(Exit.INTERRUPTED)


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "pyomo-nrb", description="Near-optimal robust bilevel optimisation.", epilog=EXPLANATION, formatter_class=layout
    )
    version = f"pyomo-nrb {__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, epilog=EXPLANATION, formatter_class=layout
        )
        module.declare(command)
        noise = command.add_mutually_exclusive_group()
        noise.add_argument("-q", "--quiet", action="store_true", help="show no progress and no warnings")
        noise.add_argument("-v", "--verbose", action="store_true", help="show all progress at once, with solvers' logs")
    return parser
