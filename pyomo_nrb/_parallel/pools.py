"""The executors that we start ourselves, and Dask's."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import OptionError

_CONNECT, _FIRST_WORKER, _NEXT_WORKER, _LOOK = 10, 10, 60, 1  # seconds


class Pool(ProcessPoolExecutor):
    """Its workers leave Ctrl-C to the caller, and end when the caller does."""

    def __init__(self, size: int, context: Any, prepare: Callable[..., object] | None, arguments: Any) -> None:
        super().__init__(size, context, _begin, (prepare, arguments))

    @classmethod
    def of_one_like(cls, other: Any) -> Pool:
        """Started as `other` starts its workers: a script that forks need not survive being imported again."""
        return cls(1, other._mp_context, other._initializer, other._initargs)

    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        if sys.platform == "win32":
            return super().submit(fn, *args, **kwargs)
        # A worker that starts here inherits the mask, which covers it while it imports.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(fn, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def end(self) -> None:
        """At once, whatever the workers are doing."""
        for process in list((self._processes or {}).values()):
            process.kill()
        self.shutdown(cancel_futures=True)


def _begin(prepare: Callable[..., object] | None, arguments: Any) -> None:
    def follow(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, args=(multiprocessing.parent_process(),), daemon=True).start()
    if prepare is not None:
        prepare(*arguments)


def as_executor(executor: Any) -> Executor:
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed is not None and isinstance(executor, distributed.Client):
        if executor.asynchronous or executor.status != "running":
            raise OptionError("executor= is a Dask client that is closed or asynchronous. Pass a running, plain one.")
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise OptionError(
            f"executor={executor!r} cannot be used. Pass a concurrent.futures.Executor, such as "
            "ProcessPoolExecutor(4), or a Dask Client."
        )
    return executor


class Staffing:
    """Whether an executor is a Dask cluster that has been without workers for too long."""

    def __init__(self, executor: Any) -> None:
        self._client = executor._client if type(executor).__name__ == "ClientExecutor" else None
        self._patience, self._next_look = Clock(_FIRST_WORKER), Clock(0)

    def is_deserted(self) -> bool:
        if self._client is None or self._next_look.left() > 0:
            return False
        self._next_look = Clock(_LOOK)
        # A cluster's own workers may be waiting in a job queue.
        if self._client.nthreads() or getattr(self._client.cluster, "plan", None):
            self._patience = Clock(_NEXT_WORKER)
            return False
        return self._patience.left() <= 0


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the Dask scheduler at that address."""
    try:
        from distributed import Client
    except ImportError as error:
        raise OptionError(
            f'A cluster needs Dask, which cannot be imported ({error}). Run pip install ".[dask]" in a clone of '
            "pyomo-nrb, or pip install distributed."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise OptionError(
            f"No Dask scheduler answers at '{address}' ({error}). Pass the address that it printed, as tcp://HOST:PORT."
        ) from None
    try:
        yield client
    finally:
        client.close()
