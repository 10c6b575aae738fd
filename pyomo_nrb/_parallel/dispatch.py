"""Hand tasks to an executor, and gather their results whatever becomes of its workers."""

from __future__ import annotations

import logging
import os
import queue
import tempfile
import time
import uuid
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any

import cloudpickle

from pyomo_nrb._errors import OptionError
from pyomo_nrb._parallel.pools import Pool, Staffing, as_executor
from pyomo_nrb._parallel.worker import Failure, Lease, Pickled, perform

logger = logging.getLogger(__name__)

_POLL, _GRACE = 0.1, 1.5  # seconds
_KILLED = Failure(
    "The worker process died during this task. It was killed, perhaps for lack of memory, crashed, or could not start.",
    "WorkerDied",
)


def dispatch(
    executor: Any,
    function: Callable[[Any, Any], Any],
    common: Any,
    items: Mapping[Any, Any],
    deliver: Callable[[Any, Any], None],
) -> None:
    """Call `deliver` with each item's key and `function(common, item)`, or a `Failure`, as each task ends.

    After Ctrl-C it returns early, and some keys are never delivered.
    """
    run = _Run(as_executor(executor), function, deliver)
    try:
        run.start(common, items)
        run.gather()
    except KeyboardInterrupt:
        with suppress(KeyboardInterrupt):  # a second one ends the wait
            run.withdraw()
            run.salvage()
    finally:
        run.withdraw()


class _Run:
    def __init__(self, executor: Any, function: Callable[[Any, Any], Any], deliver: Callable[[Any, Any], None]) -> None:
        self._executor, self._function, self._deliver = executor, function, deliver
        self._is_pool = isinstance(executor, ProcessPoolExecutor)
        self._has_begun = self._has_ended = False
        self._staffing = Staffing(executor)
        self._arguments: dict[Any, tuple[Any, Any]] = {}
        self._waiting: deque[Any] = deque()
        self._pending: dict[Future[Any], Any] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._suspects: deque[Any] = deque()
        """The tasks that were lost with a worker. Each runs again alone, so that a second death has one cause."""
        self._alone: dict[Future[Any], Pool | None] = {}
        self._pools: list[Pool] = []
        self._lease = Lease(None, False)

    def start(self, common: Any, items: Mapping[Any, Any]) -> None:
        with suppress(OSError):  # without the file, tasks that have begun run to their end
            descriptor, path = tempfile.mkstemp(prefix="pyomo-nrb-")
            self._lease = Lease(path, isinstance(self._executor, (ProcessPoolExecutor, ThreadPoolExecutor)))
            os.close(descriptor)
        common = self._packed(common)
        for key, item in items.items():
            try:
                self._arguments[key] = common, self._packed(item)
            except OptionError as error:
                self._deliver(key, Failure.of(error))
        self._waiting.extend(self._arguments)

    def gather(self) -> None:
        warned = False
        while self._waiting or self._pending or self._suspects:
            self._feed()
            if self._suspects and not self._waiting and len(self._pending) == len(self._alone):
                if not warned:
                    logger.warning(
                        f"A worker died. Running {len(self._suspects)} unfinished task(s) again, each alone."
                    )
                    warned = True
                self._retry()
            if self._pending:
                self._receive()

    def withdraw(self) -> None:
        for future in reversed(list(self._pending)):  # the last first, or a worker would move on to it
            if not self._is_pool:
                future.cancel()
        if self._lease.path is not None:
            with suppress(OSError):
                os.remove(self._lease.path)
        while self._pools:
            self._pools.pop().end()

    def salvage(self) -> None:
        """Keep what has finished, and give running tasks a moment to stop."""
        deadline = time.perf_counter() + _GRACE
        while not all(future.done() for future in self._pending) and time.perf_counter() < deadline:
            time.sleep(_POLL / 5)
        for future, key in self._pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                self._deliver(key, future.result())

    def _packed(self, thing: Any) -> Any:
        if isinstance(self._executor, ThreadPoolExecutor):
            return thing
        try:
            return Pickled(cloudpickle.dumps(thing))  # plain pickle refuses a rule that is a lambda or a local function
        except Exception as error:
            raise OptionError(
                f"The model or an option cannot be sent to another process ({type(error).__name__}: {error}). Remove "
                "that object from the model, pass solver= by name, or leave executor= out."
            ) from error

    def _feed(self) -> None:
        """A process pool gets a few tasks at a time, so that none need be cancelled.

        Before Python 3.12, a pool that breaks while it holds a cancelled task never ends its other workers.
        """
        while self._waiting and not (self._is_pool and len(self._pending) >= 2 * self._executor._max_workers):
            key = self._waiting.popleft()
            try:
                self._submit(self._executor, key)
            except Exception as error:
                if self._is_pool and self._executor._broken:  # one that is just breaking raises other errors too
                    self._suspects.append(key)
                elif self._has_begun:
                    self._deliver(key, Failure.of(error))
                else:
                    raise OptionError(f"executor= takes no tasks ({error}). Pass one that is running.") from error
            self._has_begun = True

    def _submit(self, executor: Any, key: Any) -> Future[Any]:
        future = executor.submit(perform, self._function, self._arguments[key], self._lease, uuid.uuid4().hex)
        self._pending[future] = key
        future.add_done_callback(self._ended.put)
        return future

    def _retry(self) -> None:
        """A dead worker breaks a whole process pool for good. A cluster replaces its own."""
        while self._suspects and len(self._alone) < (self._executor._max_workers if self._is_pool else 1):
            key, pool = self._suspects.popleft(), None
            try:
                if self._is_pool:
                    if len(self._pools) == len(self._alone):
                        self._pools.append(Pool.of_one_like(self._executor))
                    pool = next(pool for pool in self._pools if pool not in self._alone.values())
                self._alone[self._submit(pool or self._executor, key)] = pool
            except Exception as error:
                self._discard(pool)
                if isinstance(error, BrokenProcessPool) and pool is not None:  # its worker died between two tasks
                    self._suspects.appendleft(key)
                else:
                    self._deliver(key, Failure.of(error))

    def _receive(self) -> None:
        try:
            future = self._ended.get(timeout=_POLL)  # on Windows, Ctrl-C cannot end a wait
        except queue.Empty:
            if self._staffing.is_deserted():
                self._abandon()
            return
        self._has_ended = True
        key, was_alone = self._pending[future], future in self._alone
        pool = self._alone.pop(future, None)
        if future.cancelled():
            self._deliver(key, Failure("The executor cancelled this task, or was shut down.", "CancelledError"))
        elif (error := future.exception()) is None:
            self._deliver(key, future.result())
        elif not (isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker"):
            self._deliver(key, Failure.of(error))
        elif was_alone:
            self._discard(pool)
            self._deliver(key, _KILLED)
        else:
            self._suspects.append(key)
        del self._pending[future]

    def _abandon(self) -> None:
        error = OptionError(
            "The Dask cluster has no workers, and none has come. Start one with 'dask worker ADDRESS', or call "
            "client.wait_for_workers(1) first."
        )
        if not self._has_ended:
            raise error
        self.withdraw()
        for key in [*self._pending.values(), *self._waiting, *self._suspects]:
            self._deliver(key, Failure.of(error))
        for tasks in (self._pending, self._waiting, self._suspects):
            tasks.clear()

    def _discard(self, pool: Pool | None) -> None:
        if pool is not None:
            self._pools.remove(pool)
            pool.end()
