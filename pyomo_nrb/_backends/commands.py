"""Solvers that Pyomo runs as programs, such as Cbc and GLPK: in a process that ends when it is time to stop."""

from __future__ import annotations

import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.stopping import GRACE, natively, stop_asked

_GLPK_BOUND = re.compile(r"^\+.*>= +(\S+e[+-]\d+)", re.MULTILINE)


@contextmanager
def supervised(interface: Any, limit: float | None, tee: list[Any]) -> Iterator[None]:
    """For a `SystemCallSolver`, which has been given that time limit too."""

    def execute(command: Any) -> tuple[int, str]:
        start = time.perf_counter()
        code, log = _run(command, Clock(None if limit is None else limit + GRACE), tee)
        interface._last_solve_time = time.perf_counter() - start
        if code:  # Pyomo would log the failure as an error, whatever its cause
            if code == -signal.SIGINT:  # a terminal sends Ctrl-C to the program too
                stop_asked()
                raise KeyboardInterrupt
            last = " ".join(log.strip().splitlines()[-2:])
            raise stop_asked() or ChildProcessError(f"it ended with code {code}: {last}")
        return code, log

    interface._execute_command = execute
    try:
        yield
    finally:
        del interface._execute_command


def _run(command: Any, clock: Clock, tee: list[Any]) -> tuple[int, str]:
    lines: list[str] = []
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        command.cmd, env=command.env, cwd=command.get("cwd"), text=True, errors="replace", **pipes
    ) as process:
        asked: list[Clock] = []

        def read() -> None:
            assert process.stdin is not None and process.stdout is not None
            with process.stdin:
                process.stdin.write(command.get("script") or "")
            for line in process.stdout:
                lines.append(line)
                for stream in tee:
                    stream.write(line)
            process.wait()

        def cancel() -> None:
            if not asked and os.name != "nt":
                asked.append(Clock(GRACE))
                process.send_signal(signal.SIGINT)  # Cbc then writes its best point
            elif not asked or asked[0].left() <= 0:
                process.kill()

        try:
            natively(read, cancel, clock)
        finally:
            process.kill()
    if process.returncode and clock.left() <= 0:
        raise OutOfTime
    return process.returncode, "".join(lines)


def corrected(key: str, results: Any, log: str) -> None:
    """Mend what Pyomo makes of these programs' output."""
    solver, problem = results.solver, results.problem
    if key == "glpk" and "TIME LIMIT EXCEEDED" in log:
        solver.termination_condition = TerminationCondition.maxTimeLimit
        problem.lower_bound = max(map(float, _GLPK_BOUND.findall(log)), default=None)
    elif key == "glpk" and solver.termination_condition == TerminationCondition.unbounded:
        solver.termination_condition = TerminationCondition.infeasibleOrUnbounded  # it says so of either
    elif key == "cbc" and solver.termination_condition == TerminationCondition.intermediateNonInteger:
        results.solution.clear()
        if "Stopped on time" in log:
            solver.termination_condition = TerminationCondition.maxTimeLimit
