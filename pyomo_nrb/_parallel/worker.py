"""What happens around a task, in the thread or process that an executor gives it."""

from __future__ import annotations

import os
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyomo_nrb._engines.clock import Interruption, interruption
from pyomo_nrb._engines.stopping import GRACE
from pyomo_nrb._errors import NRBError

_POLL = 0.05


@dataclass(frozen=True)
class Failure:
    """In place of a task's result. An exception itself might not survive the way back."""

    message: str
    error: str | None = None
    """The name of the exception's class. None for a task that was interrupted."""

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        public = (kind for kind in type(error).__mro__ if kind.__module__ == NRBError.__module__)
        name = next(public, type(error)).__name__
        if isinstance(error, KeyboardInterrupt):
            return INTERRUPTED
        return cls(str(error) if isinstance(error, NRBError) else f"{name}: {error}".removesuffix(": "), name)

    @property
    def status(self) -> str:
        return "interrupted" if self.error is None else "error"


INTERRUPTED = Failure("Interrupted, without a solution.")


@dataclass(frozen=True)
class Pickled:
    """Unpickled by the task itself: an executor's own failure to do so would end the worker."""

    data: bytes


@dataclass(frozen=True)
class Lease:
    """A file that the caller keeps for as long as it wants results. No executor can stop a task that has begun."""

    path: str | None
    local: bool
    """Whether workers are known to share the caller's file system."""


def perform(function: Callable[..., Any], arguments: tuple[Any, ...], lease: Lease, _attempt: str) -> Any:
    """The function's result, or a `Failure`. `_attempt` keeps Dask from answering with an earlier attempt's end."""
    job, is_wanted = _Job(function, arguments), _wanted(lease)
    with suppress(KeyboardInterrupt):  # a terminal sends Ctrl-C to the workers too
        while is_wanted() and not job.advance():
            pass
    job.stop()
    return job.result


def _wanted(lease: Lease) -> Callable[[], bool]:
    with suppress(KeyError, ValueError, AttributeError):  # unless this is a thread of a Dask worker
        worker = sys.modules["distributed"].get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        return lambda: task.state != "cancelled"
    path = lease.path
    if path is not None and (lease.local or os.path.exists(path)):
        return lambda: os.path.exists(path)
    return lambda: True


class _Job(threading.Thread):
    """On a new thread, since HiGHS keeps a pool for each thread, and would wait forever on one from before a fork.

    The jobs of one process take turns: much of Pyomo is not safe in threads.
    """

    _latest: _Job | None = None
    _turns = threading.Lock()

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        super().__init__(daemon=True)
        self.result: Any = INTERRUPTED
        self._call, self._over = (function, arguments), threading.Event()
        self._interruption: Interruption | None = None

    def advance(self) -> bool:
        """Wait a moment for its turn or for its end. Returns whether it is over."""
        with _Job._turns:
            if _Job._latest is None or not _Job._latest.is_alive():
                if self.ident is not None:
                    return True
                _Job._latest = self
                self.start()
            latest = _Job._latest
        if latest._over.wait(_POLL):
            latest.join()
        return self._over.is_set()

    def stop(self) -> None:
        """Do to it what Ctrl-C does to the main thread, until it ends."""
        while self.is_alive():
            asked = self._interruption
            if asked is not None:
                asked.ask()
            with suppress(KeyboardInterrupt):
                self.join(_POLL if asked is None else GRACE)  # time to verify its best point

    def run(self) -> None:
        try:
            self._interruption = interruption()
            self._work()
        except KeyboardInterrupt:
            pass
        except BaseException as error:
            self.result = Failure.of(error)
        finally:
            del self._call
            self._over.set()

    def _work(self) -> None:
        function, arguments = self._call
        self.result = function(*(pickle.loads(a.data) if isinstance(a, Pickled) else a for a in arguments))
