"""Time limits and requests to stop. Every long loop looks at a `Clock`, and that is how work ends early."""

from __future__ import annotations

import math
import threading
import time


class OutOfTime(Exception):
    """Unwinds a computation whose time is up. Methods turn it into a status."""


class Interruption:
    """One thread's Ctrl-C, held until its work next looks at a clock. Any thread may `ask`."""

    def __init__(self) -> None:
        self.due = math.inf
        """When to deliver it, by `time.perf_counter`."""
        self.patience = 0.0
        """The seconds that the present work may go on for, once asked."""

    def ask(self) -> None:
        self.due = min(self.due, time.perf_counter() + self.patience)

    def is_due(self) -> bool:
        return time.perf_counter() >= self.due

    def take(self) -> bool:
        """Whether there was a request. Like Ctrl-C, each is delivered once, so that whoever catches it can finish."""
        asked = self.due < math.inf
        if asked:
            self.due = math.inf
        return asked


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.interruption = Interruption()


_thread = _PerThread()


def interruption() -> Interruption:
    """The calling thread's."""
    return _thread.interruption


class Clock:
    """It hears the interruptions of the thread that made it."""

    def __init__(self, limit: float | None = None, work_limit: float | None = None) -> None:
        self.work = 0.0
        """What has been done, counted from sizes and pivots in units that take about a second. Unlike time, it is
        the same in every run."""
        self._work_limit = math.inf if work_limit is None else work_limit
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self._interruption = _thread.interruption

    def follow(self, other: Clock) -> None:
        """Take over another's start, limit and thread, for all who hold this clock."""
        self._start, self._limit, self._interruption = other._start, other._limit, other._interruption
        self.work, self._work_limit = other.work, other._work_limit

    def part(self, share: float) -> Clock:
        """One with the same start, that ends after this share of the time that is left."""
        part = Clock()
        part.follow(self)
        part._limit = min(self._limit, self.elapsed() + share * self.left())
        return part

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def left(self) -> float:
        """Negative once the time is up."""
        return self._limit - self.elapsed()

    def work_left(self) -> float:
        return self._work_limit - self.work

    def remaining(self) -> float:
        """The seconds left. Raises `OutOfTime` when there are none, and `KeyboardInterrupt` when asked to stop."""
        asked = self._interruption
        if asked.due < math.inf and asked.is_due() and asked.take():
            raise KeyboardInterrupt
        left = self._limit - self.elapsed()
        if left <= 0 or self.work >= self._work_limit:
            raise OutOfTime
        return left
