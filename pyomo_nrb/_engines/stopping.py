"""Stop at the time limit or on Ctrl-C, at a place where the work expects it.

Python code stops where it looks at a clock. An engine runs on the calling thread and is told to stop through its own
interrupt, so its best point survives, and nothing is left running when the call returns.
"""

from __future__ import annotations

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import highspy

from pyomo_nrb._engines.clock import Clock, OutOfTime, interruption

GRACE = 1.2
"""The seconds that the check of a point has, once it is time to stop."""
_POLL = 0.02
_SCIP_THREADS = 16

_Result = TypeVar("_Result")


class _State(threading.local):
    clock: Clock | None = None
    """That of the innermost `stoppable`."""
    in_engine = False
    known_to_scip = False


_state = _State()
_scip_threads = threading.Semaphore(_SCIP_THREADS)
_stand_ins: dict[int, ThreadPoolExecutor] = {}
"""By process, since a fork has none of its parent's threads."""


def stoppable(work: Callable[[], _Result], clock: Clock, patient: bool = False) -> _Result:
    """`work()`, in which `checkpoint` and the engines follow `clock`, and Ctrl-C waits for the next look at a clock.

    With `patient`, Ctrl-C first leaves it `GRACE` seconds to finish. A second Ctrl-C waits for nothing but an engine.
    The outermost call raises `KeyboardInterrupt` for one that was still waiting when the work ended.
    """
    asked, outer = interruption(), _state.clock
    patience = asked.patience
    listens = outer is None and _in_main() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if listens:
            signal.signal(signal.SIGINT, _on_ctrl_c)
        _state.clock = clock
        if patient:
            asked.patience, asked.due = GRACE, asked.due + GRACE
        result = work()
    finally:
        _state.clock, asked.patience = outer, patience
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if outer is None:
            release_highs()
            if asked.take():
                raise KeyboardInterrupt
        elif patient and asked.take():
            asked.ask()  # on the outer work's terms
    return result


def checkpoint() -> None:
    """A look at the clock of the surrounding `stoppable`, for a loop that has none of its own."""
    if _state.clock is not None:
        _state.clock.remaining()


def stop_asked() -> type[BaseException] | None:
    """`KeyboardInterrupt` or `OutOfTime`, once it is time to stop. The caller must pass it on: it comes once."""
    try:
        checkpoint()
    except (KeyboardInterrupt, OutOfTime) as stop:
        return type(stop)
    return None


def _in_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _on_ctrl_c(*_: Any) -> None:
    asked = interruption()
    if not _state.in_engine and asked.take():
        raise KeyboardInterrupt
    asked.ask()


def natively(run: Callable[[], object], cancel: Callable[[], object], clock: Clock | None = None) -> None:
    """Call an engine that releases the GIL, and `cancel` it from another thread once it is time to stop.

    It returns as usual then, and `stop_asked` says why. The clock is by default that of the surrounding `stoppable`.
    """
    if _state.clock is None:
        return stoppable(lambda: natively(run, cancel), clock or Clock())
    asked, limit, over = interruption(), clock or _state.clock, threading.Event()

    def watch(heard: Callable[[], bool]) -> None:
        while not over.wait(_POLL):
            if heard():
                asked.ask()
            if asked.is_due() or limit.left() <= 0:
                cancel()  # again and again: an engine forgets what it was told before it began

    with _overhearing() as heard:
        watcher = threading.Thread(target=watch, args=(heard,), name="nrb-watcher")
        _state.in_engine = True
        try:
            watcher.start()
            run()
        finally:
            over.set()
            watcher.join()
            _state.in_engine = False


@contextmanager
def _overhearing() -> Iterator[Callable[[], bool]]:
    """Lets another thread tell whether Ctrl-C has come: no handler runs while the main thread is in an engine."""
    if not _in_main() or not callable(signal.getsignal(signal.SIGINT)):
        yield lambda: False
        return
    receiver, sender = socket.socketpair()
    with receiver, sender:
        receiver.setblocking(False)
        sender.setblocking(False)
        earlier = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)

        def heard() -> bool:
            numbers = b""
            with suppress(OSError):
                numbers = receiver.recv(256)
                if earlier >= 0:  # an event loop's
                    os.write(earlier, numbers)
            return signal.SIGINT in numbers

        try:
            yield heard
        finally:
            signal.set_wakeup_fd(earlier)
            heard()


def run_highs(highs: Any, clock: Clock | None = None) -> None:
    """A long solve by HiGHS. One that is stopped has the status `kInterrupt`."""
    if highs.getOptionValue("threads")[1]:
        release_highs()
    highs.HandleUserInterrupt = True
    natively(highs.run, highs.cancelSolve, clock)


def release_highs() -> None:
    """End the pool of threads that HiGHS keeps for this thread. While it lasts, any other `threads=` is an error."""
    highspy.Highs.resetThreadScheduler(True)


@contextmanager
def releasing_highs() -> Iterator[None]:
    """For a public function that solves LPs outside `stoppable`."""
    try:
        yield
    finally:
        release_highs()


def run_scip(scip: Any, clock: Clock | None = None) -> None:
    """Solve a `pyscipopt.Model`. One that is stopped has the status "userinterrupt"."""
    from pyscipopt import SCIP_STAGE

    def cancel() -> None:
        if scip.getStage() != SCIP_STAGE.INITSOLVE:  # the one stage of a solve in which this is an error
            with suppress(Exception):  # it may have got there since
                scip.interruptSolve()

    def on_stand_in() -> None:
        _stand_ins.setdefault(os.getpid(), ThreadPoolExecutor(1, "nrb-scip")).submit(scip.optimizeNogil).result()

    scip.setParam("misc/catchctrlc", False)  # it would keep Ctrl-C from Python, even in another thread
    natively(scip.optimizeNogil if _may_run_here(scip) else on_stand_in, cancel, clock)


def _may_run_here(scip: Any) -> bool:
    """SCIP crashes once 64 threads in a process's life have differentiated for it. Latecomers share a stand-in."""
    if _in_main() or _state.known_to_scip or not any(row.isNonlinear() for row in scip.getConss()):
        return True
    _state.known_to_scip = _scip_threads.acquire(blocking=False)
    return _state.known_to_scip


class Turns:
    """A lock whose wait ends when it is time to stop."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        while not self._lock.acquire(timeout=_POLL):
            checkpoint()

    def __exit__(self, *_: Any) -> None:
        self._lock.release()
