"""`--jobs` and `--scheduler`."""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_nrb._cli import options
from pyomo_nrb._cli.console import Console
from pyomo_nrb._errors import OptionError
from pyomo_nrb._parallel.pools import Pool, connected

_MOST_ON_WINDOWS = 61


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("parallel solves").add_mutually_exclusive_group().add_argument
    add("-j", "--jobs", metavar="N", type=options.count, help="solve in N processes")
    add("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at tcp://HOST:PORT")


def are_wanted(arguments: argparse.Namespace) -> bool:
    return arguments.jobs is not None or arguments.scheduler is not None


@contextmanager
def executor(arguments: argparse.Namespace, console: Console, tasks: int) -> Iterator[Any]:
    """None if neither flag is given."""
    if arguments.scheduler is not None:
        if not arguments.scheduler.strip():
            raise OptionError("--scheduler is empty. Pass the scheduler's address, as tcp://HOST:PORT.")
        with connected(arguments.scheduler) as client:
            if not client.nthreads():
                console.note(f"the scheduler at {arguments.scheduler} has no workers yet; waiting briefly for one.")
            yield client
    elif arguments.jobs is not None:
        size = min(arguments.jobs, tasks, _MOST_ON_WINDOWS if sys.platform == "win32" else tasks)
        pool = Pool(size, multiprocessing.get_context("spawn"), _prepare, (arguments.quiet,))
        try:
            yield pool
        finally:
            pool.end()
    else:
        yield None


def _prepare(quiet: bool) -> None:
    """In a worker. Standard output is for results alone, and Pyomo and solvers print there."""
    with open(os.devnull, "w") as null:
        os.dup2(null.fileno(), 1)
    logging.basicConfig(level=logging.WARNING, format="pyomo-nrb: warning: %(message)s")
    if quiet:
        logging.disable()
