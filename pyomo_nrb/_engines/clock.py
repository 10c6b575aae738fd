"""Time limits."""

from __future__ import annotations

import math
import time


class OutOfTime(Exception):
    """Unwinds a computation whose time is up. Methods turn it into a status."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit

    def follow(self, other: Clock) -> None:
        """Take over another's start and limit, for all who hold this clock."""
        self._start, self._limit = other._start, other._limit

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def left(self) -> float:
        """Negative once the time is up."""
        return self._limit - self.elapsed()

    def remaining(self) -> float:
        """The seconds left. Raises `OutOfTime` when there are none."""
        left = self.left()
        if left <= 0:
            raise OutOfTime
        return left
