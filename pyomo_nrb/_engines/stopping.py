"""Stop at the time limit or on Ctrl-C inside code that never looks at a `Clock`: Pyomo's, or a solver's.

A watchdog thread unwinds Python code with an exception, much as Ctrl-C does. A solver runs on a thread of its own
and is asked to stop, so that its best point survives. Both work from any thread; only the main one sees Ctrl-C.
"""

from __future__ import annotations

import _thread
import ctypes
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from queue import SimpleQueue
from types import CodeType, FrameType
from typing import Any, TypeVar

from pyomo_nrb._engines.clock import Clock, OutOfTime

GRACE = 1.2
"""The seconds that a solver has to stop in, and then that the check of its point has."""
_LEEWAY = 0.2  # after the time limit, for whatever does watch the clock to stop by itself
_POLL, _REPEAT = 0.02, 0.2
# An exception in these would leave a lock held, a module half imported, standard output redirected, or the visitor
# that Pyomo's `identify_variables` keeps broken for good.
_DELICATE_MODULES = ("threading", "concurrent.futures._base", "logging", "importlib._bootstrap", "pyomo.common.tee")
_DELICATE_FUNCTIONS = ("__enter__", "__exit__", "__del__", "identify_variables")
_INDIVISIBLE: set[CodeType] = set()

_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_local = threading.local()
_idle: dict[int, list[SimpleQueue[Any]]] = {}
"""By process, since a fork has none of its parent's threads: the queues of the solver threads that are free."""


class _Unwind(BaseException):
    """Not an `Exception`, which the code that it passes through might take for a failure of its own."""


class _Watch:
    def __init__(self, clock: Clock, base: FrameType) -> None:
        self.asked = time.perf_counter() + clock.left() + _LEEWAY
        """When to stop."""
        self.spared: float | None = None
        """Since when there has been a point worth checking first."""
        self.interrupted = self.fired = self.over = self.waiting = self._started = False
        self._base, self._thread = base, threading.get_ident()

    def start(self) -> None:
        if not self._started:
            self._started = True
            _thread.start_new_thread(self._patrol, ())  # takes no lock, so a signal handler may call it

    def interrupt(self) -> None:
        self.interrupted, self.asked = True, min(self.asked, time.perf_counter())
        self.start()

    def on_signal(self, _: int, frame: FrameType | None) -> None:
        self.interrupt()
        if self.is_due() and self._may_raise_in(frame):
            self.unwind()

    def is_due(self) -> bool:
        return time.perf_counter() >= (self.asked if self.spared is None else max(self.asked, self.spared) + GRACE)

    def unwind(self) -> None:
        self.fired = True
        raise _Unwind

    def _patrol(self) -> None:
        while not self.over:
            due = self.is_due() and (self.interrupted or not self.waiting)
            if due and self._may_raise_in(sys._current_frames().get(self._thread)):
                self.fired = True
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._thread), ctypes.py_object(_Unwind))
                time.sleep(_REPEAT)  # a bare `except` may swallow it
            time.sleep(_POLL)

    def _may_raise_in(self, frame: FrameType | None) -> bool:
        if frame is None or frame.f_globals is globals():
            return False
        while frame is not None and frame is not self._base:
            code, module = frame.f_code, frame.f_globals.get("__name__")
            if module in _DELICATE_MODULES or code.co_name in _DELICATE_FUNCTIONS or code in _INDIVISIBLE:
                return False
            frame = frame.f_back
        return frame is not None and not self.over


def indivisible(function: _Function) -> _Function:
    """Marks a brief function that `stoppable` never cuts off halfway."""
    _INDIVISIBLE.add(function.__code__)
    return function


def _current() -> _Watch | None:
    return getattr(_local, "watch", None)


def stoppable(work: Callable[[], _Result], clock: Clock, patient: bool = False) -> _Result:
    """`work()`, or `OutOfTime` soon after the clock runs out. Ctrl-C always ends in `KeyboardInterrupt`.

    `work` may be cut off anywhere, so it must change only what the caller will drop or undo. With `patient`,
    it first has `GRACE` seconds to finish.
    """
    if _current() is not None:
        return work()
    watch = _Watch(clock, sys._getframe())
    watch.spared = time.perf_counter() if patient else None
    in_main = threading.current_thread() is threading.main_thread()
    listens = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if listens:
            signal.signal(signal.SIGINT, watch.on_signal)
        _local.watch = watch
        if watch.asked < math.inf:
            watch.start()
        result = work()
    except BaseException:
        if not (watch.fired or watch.interrupted):  # else it is our exception, or Pyomo's complaint about it
            raise
    finally:
        watch.over, _local.watch = True, None
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if watch.interrupted or watch.fired:
        raise KeyboardInterrupt if watch.interrupted else OutOfTime
    return result


class Remote:
    """Lets another thread do to some work what Ctrl-C does to the main thread.

    Unlike `stoppable`, it leaves the time limits inside the work to be watched.
    """

    def __init__(self) -> None:
        self._running: tuple[_Watch, dict[str, Any]] | None = None

    def run(self, work: Callable[[], _Result]) -> _Result:
        """`work()`, or `KeyboardInterrupt` if `interrupt` cut it off."""
        try:
            return self._watched(work)
        except _Unwind:
            raise KeyboardInterrupt from None

    def interrupt(self) -> None:
        """Does nothing before the work begins, so call it until the work ends."""
        running = self._running
        if running is not None:
            own, state = running
            for watch in filter(None, (state.get("watch"), own)):  # the inner watch cancels a native solve
                watch.interrupt()

    def _watched(self, work: Callable[[], _Result]) -> _Result:
        watch = _Watch(Clock(), sys._getframe())
        try:
            self._running = watch, vars(_local)
            return work()
        except Exception:
            if watch.fired:  # Pyomo's complaint about being stopped
                raise _Unwind from None
            raise
        finally:
            watch.over, self._running = True, None


def natively(run: Callable[[], object], cancel: Callable[[], object]) -> None:
    """Call a solver that releases the GIL, and `cancel` it once it is time to stop. `stop_asked` then says why.

    Its point may be worth checking, so what follows has `GRACE` seconds, until `settle`. A solver that does not
    react is left to end in the background.
    """
    watch = _current()
    if watch is None:
        return stoppable(lambda: natively(run, cancel), Clock())
    if watch.is_due():
        watch.unwind()
    future, patience = _in_background(run), math.inf
    while not future.done():
        try:
            wait([future], _POLL)
        except BaseException:  # from a signal handler that is not ours
            cancel()
            raise
        if watch.is_due() and not future.done():
            cancel()  # again and again: a solver forgets what it was told before it began
            patience = min(patience, time.perf_counter() + GRACE)
            if time.perf_counter() > patience:
                watch.unwind()
    watch.spared = watch.spared or time.perf_counter()
    future.result()


def _in_background(run: Callable[[], object]) -> Future[object]:
    """Threads are used again, as SCIP crashes once some dozens have differentiated for it. Unlike those of a
    `ThreadPoolExecutor`, they do not hold up Python's exit."""
    future: Future[object] = Future()
    idle = _idle.setdefault(os.getpid(), [])
    try:
        jobs = idle.pop()
    except IndexError:
        jobs = SimpleQueue()
        threading.Thread(target=_serve, args=(jobs, idle), name="nrb-solver", daemon=True).start()
    jobs.put((future, run))
    return future


def _serve(jobs: SimpleQueue[Any], idle: list[SimpleQueue[Any]]) -> None:
    while True:
        future, run = jobs.get()
        failure = None
        try:
            run()
        except BaseException as error:
            failure = error
        del run  # it holds the solver's model
        idle.append(jobs)
        if failure is None:
            future.set_result(None)
        else:
            future.set_exception(failure)
        del future


@contextmanager
def trusting() -> Iterator[None]:
    """Around a solver that we cannot cancel. It has its own time limit, and cutting in would lose its point."""
    watch = _current()
    if watch is not None:
        watch.waiting = True
    try:
        yield
    finally:
        if watch is not None:
            watch.spared, watch.waiting = watch.spared or time.perf_counter(), False


def settle() -> None:
    """The last solver's point has been dealt with."""
    watch = _current()
    if watch is not None:
        watch.spared = None


def stop_asked() -> type[BaseException] | None:
    """`KeyboardInterrupt` or `OutOfTime`, once it is time to stop."""
    watch = _current()
    if watch is None or time.perf_counter() < watch.asked:
        return None
    return KeyboardInterrupt if watch.interrupted else OutOfTime


class Turns:
    """A lock that `stoppable` can cut the wait for."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        while not self._lock.acquire(timeout=_POLL):
            watch = _current()
            if watch is not None and watch.is_due():
                watch.unwind()

    def __exit__(self, *_: Any) -> None:
        self._lock.release()
