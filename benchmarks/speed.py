"""Time the default method against its baselines, and check every answer.

    python benchmarks/speed.py BILEVELLIB --save speed.json --plot speed.png    # about 20 minutes
    python benchmarks/speed.py BILEVELLIB --quick                               # about 3 minutes
    python benchmarks/speed.py --load speed.json --plot speed.png               # solves nothing

The methods:
  default   SolverFactory("nrb") with no options.
  kkt       Lazy adversary KKT on SCIP, each complementarity pair an SOS1. With no delta, the follower's KKT alone.
  lazy, extended
            The paper's methods on SCIP with native indicators, without our pruning of rows and vertices, and with
            no limit on vertices. lazy adds one row at a time. Their time includes listing the vertices.
  plain     Region branching with none of the default's refinements: see plain.py.
  pao       pao.pyomo.FA of PAO 1.0.2 on HiGHS. Its time does not include verification.
  release   The default method of another checkout of this project, on every case, if --release names one.
  sweep, separate
            One call of sweep, and a solve for each of its deltas.

PAO needs an environment of its own, on Python 3.11 or older. Pass its interpreter as --pao:
    python3.11 -m venv pao && pao/bin/pip install pao==1.0.2 pyutilib "numpy<2" scipy highspy

The exit status is 1 if an answer of ours is wrong, or if we fail for a reason other than time.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import os
import platform
import shutil
import sys
import time
from importlib.metadata import version
from pathlib import Path

import speed_summary
from speed_runs import Runner, known_optima
from suites import SUITES
from workers import Message


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("library", type=Path, nargs="?", help="a folder that holds BilevelLib's instances")
    parser.add_argument("--quick", action="store_true", help="smaller samples and shorter caps")
    parser.add_argument("--pao", metavar="PYTHON", help="an interpreter that has PAO")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout of a release, to compare with")
    parser.add_argument("--skip", nargs="+", default=[], metavar="METHOD", help="leave these baselines out")
    parser.add_argument("--only", nargs="+", choices=SUITES, metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--cap", type=float, default=math.inf, metavar="SECONDS", help="shorten every longer cap")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the performance profiles")
    parser.add_argument("--save", type=Path, metavar="FILE", help="store each suite as it ends, keeping the others")
    parser.add_argument("--load", type=Path, nargs="+", default=[], metavar="FILE", help="show stored suites instead")
    arguments = parser.parse_args()
    if bool(arguments.library) == bool(arguments.load):
        parser.error("pass either a BilevelLib folder or --load")
    if arguments.library and not arguments.library.is_dir():
        parser.error(f"{arguments.library} is not a folder")
    if arguments.pao and not shutil.which(arguments.pao):
        parser.error(f"{arguments.pao} is not an interpreter")
    if arguments.release and not (arguments.release / "benchmarks/contenders.py").is_file():
        parser.error(f"{arguments.release} is not a checkout of this project")
    if not arguments.cap > 0:
        parser.error("--cap must be positive")
    for path in (arguments.plot, arguments.save):
        if path and not path.parent.is_dir():
            parser.error(f"there is no folder for {path}")
    return arguments


def _load(path: Path) -> dict[str, Message]:
    try:
        return dict(json.loads(path.read_text())["suites"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SystemExit(f"{path} holds no results from --save ({error}). Pass another file.") from None


def _stored(path: Path | None) -> dict[str, Message]:
    return _load(path) if path and path.exists() else {}


def _save(path: Path, suites: dict[str, Message]) -> None:
    draft = path.with_name(path.name + ".part")
    draft.write_text(json.dumps({"suites": _stored(path) | suites}))
    draft.replace(path)


def _measure(name: str, arguments: argparse.Namespace) -> Message:
    sample, cases = SUITES[name](arguments.library, arguments.quick)
    start, runs = time.perf_counter(), []
    runner = Runner(known_optima(arguments.library), arguments.pao, arguments.cap, arguments.release, arguments.skip)
    with contextlib.closing(runner):
        for i, case in enumerate(cases, 1):
            if sys.stderr.isatty():
                print(f"{name} {i}/{len(cases)}: {case.problem.name}\033[K", end="\r", file=sys.stderr)
            runs += runner.run(case)
    if sys.stderr.isatty():
        print("\033[K", end="", file=sys.stderr, flush=True)
    versions = ", ".join(f"{package} {version(package)}" for package in ("pyomo", "highspy", "pyscipopt"))
    machine = f"{platform.machine()} with {os.cpu_count()} cores, Python {platform.python_version()}, {versions}"
    return {"sample": sample, "machine": machine, "seconds": time.perf_counter() - start, "runs": runs}


def main() -> int:
    arguments = _arguments()
    loaded = {name: suite for path in arguments.load for name, suite in _load(path).items()}
    names = [name for name in SUITES if name in (arguments.only or SUITES) and (arguments.library or name in loaded)]
    _stored(arguments.save)  # a file that cannot be added to should stop us before the work, not after
    if not names:
        raise SystemExit("The files hold none of these suites.")
    for name in names if arguments.library else ():
        if not SUITES[name](arguments.library, arguments.quick)[1]:
            raise SystemExit(f"{arguments.library} holds no instances for '{name}'. Pass BilevelLib, or use --only.")

    print(speed_summary.LEGEND, end="\n\n", flush=True)
    suites = {}
    for name in names:
        suites[name] = _measure(name, arguments) if arguments.library else loaded[name]
        if arguments.save:
            _save(arguments.save, {name: suites[name]})
        print(speed_summary.report(name, suites[name]), flush=True)
    if arguments.plot:
        speed_summary.plot(suites, arguments.plot)
    faults = (run for suite in suites.values() for run in speed_summary.faults(suite["runs"]))
    return int(any(run["method"] in speed_summary.OURS for run in faults))


if __name__ == "__main__":
    sys.exit(main())
