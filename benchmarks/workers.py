"""A long-lived process for one method, which is stopped if it overruns its cap.

Requests and replies are lines of JSON. This file needs the standard library alone, so PAO's interpreter can use it.
"""

from __future__ import annotations

import contextlib
import json
import os
import queue
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Message = dict[str, Any]

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_UNTIMED = 120.0
"""Seconds for imports, and for building or checking a model."""


class Worker:
    def __init__(self, command: list[str], warm_up: Message, grace: float = 2.0, root: Path | None = None) -> None:
        """The package is imported from `root`, if that is given."""
        self._command, self._warm_up, self._grace = command, warm_up, grace
        self._environment = os.environ | _ONE_THREAD | ({"PYTHONPATH": str(root)} if root else {})
        self._process: Any = None

    def run(self, request: Message) -> Message:
        if self._process is None:
            self._start()
        reply = self._ask(request)
        if reply.pop("spent", False):
            self.close()
        return reply

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            with contextlib.suppress(BrokenPipeError):
                self._process.stdin.close()
            self._process = None

    def _start(self) -> None:
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, text=True, env=self._environment)
        self._lines: queue.Queue[str] = queue.Queue()
        threading.Thread(target=_forward, args=(self._process.stdout, self._lines), daemon=True).start()
        reply = self._ask(self._warm_up)
        if reply["status"] != "optimal":
            self.close()
            raise SystemExit(f"`{' '.join(self._command)}` cannot solve its warm-up problem: {reply}")

    def _ask(self, request: Message) -> Message:
        reply: Message = {"status": "error", "seconds": 0.0}
        stage, start = "building", time.perf_counter()
        try:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            self._receive(_UNTIMED)
            stage, start = "solving", time.perf_counter()
            reply |= self._receive(request["cap"] + self._grace)
            stage = "checking"
            reply |= self._receive(_UNTIMED)
        except (queue.Empty, EOFError, BrokenPipeError) as error:
            hung = isinstance(error, queue.Empty)
            reply |= {"spent": True, "message": f"the process {'was stopped' if hung else 'died'} while {stage}"}
            if stage == "solving":
                reply |= {"status": "time_limit" if hung else "error", "seconds": time.perf_counter() - start}
        # On Linux a child's own figure starts from its parent's, and a stopped child gives none.
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{self._process.pid}/status").read_text()
            reply["megabytes"] = int(status.split("VmHWM:")[1].split()[0]) / 1024
        return reply

    def _receive(self, seconds: float) -> Message:
        line = self._lines.get(timeout=seconds)
        if not line:
            raise EOFError
        return json.loads(line)


def _forward(stream: Any, lines: queue.Queue[str]) -> None:
    with stream:
        for line in stream:
            lines.put(line)
    lines.put("")


def serve(build: Callable[..., Any], solve: Callable[..., Any], describe: Callable[..., Message]) -> None:
    """The worker's side. Of `build(request)`, `solve(model, request)` and `describe(model, result)`, one is timed."""
    channel = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # solvers print

    def send(message: Message) -> None:
        print(json.dumps(message), file=channel)

    for line in sys.stdin:
        request = json.loads(line)
        model, failure = build(request), None
        send({})
        start = time.perf_counter()
        try:
            result = solve(model, request)
        except Exception as error:
            failure = {"status": "error", "message": f"{type(error).__name__}: {error}"}
        send({"seconds": time.perf_counter() - start})
        reply = failure or describe(model, result)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (2 if sys.platform == "darwin" else 1)
        send(reply | {"megabytes": peak, "spent": reply["status"] == "time_limit" and _is_busy()})


def _is_busy() -> bool:
    """Whether an abandoned solve is still running, and would slow the next method."""
    before = time.process_time()
    time.sleep(0.1)
    return time.process_time() - before > 0.01
