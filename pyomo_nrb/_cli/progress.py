"""Show progress only once a run turns out to be long."""

from __future__ import annotations

import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

_PATIENCE = 1.0
"""A run that is over within this many seconds shows nothing."""
_LONG_STEP = 3.0
"""A method may call another solver hundreds of times. Its log shows only for a call that takes this long."""
_TICK = 0.2


class Progress(io.TextIOBase):
    """A stream for the solver's `tee`."""

    def __init__(self, quiet: bool, verbose: bool, show: Callable[[str], None]) -> None:
        self._quiet, self._verbose, self._show, self._lock = quiet, verbose, show, threading.RLock()
        self._own: list[str] = []
        self._other: list[str] = []
        self._bar = self._drawn = ""
        """The progress bar as it is, and as the last line shows it."""
        self._mid_line = False
        self._start = self._step_start = monotonic()

    def write_own(self, text: str) -> None:
        with self._lock:
            self._own.append(text)
            self._other, self._step_start = [], monotonic()
            self._show_due()

    def write(self, text: str) -> int:
        with self._lock:
            self._other.append(text)
            self._show_due()
        return len(text)

    def set_bar(self, text: str) -> None:
        """An empty text leaves the bar as it stands."""
        with self._lock:
            if self._drawn and not text:
                self._show("\n")
                self._drawn = ""
            self._bar = text
            self._show_due()

    def interject(self, text: str) -> None:
        """Show it at once, above the bar."""
        with self._lock:
            self._show(f"\r{' ' * len(self._drawn)}\r" * bool(self._drawn) + text)
            self._drawn, self._mid_line = "", not text.endswith("\n")

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Text falls due even while nothing is written."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(_TICK):
                self._show_due()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _show_due(self) -> None:
        with self._lock:
            now = monotonic()
            for held, due in ((self._own, self._start + _PATIENCE), (self._other, self._step_start + _LONG_STEP)):
                if held and (self._verbose or now >= due):
                    if not self._quiet:
                        self.interject("".join(held))
                    held.clear()
            if self._bar != self._drawn and not self._mid_line and (self._verbose or now >= self._start + _PATIENCE):
                self._show("\r" + self._bar.ljust(len(self._drawn)))
                self._drawn = self._bar


class Bar:
    """The stream that tqdm draws on. It writes each state after a carriage return, and a newline at the end."""

    def __init__(self, progress: Progress, encoding: str | None) -> None:
        self._progress, self.encoding = progress, encoding

    def write(self, text: str) -> None:
        if text:
            self._progress.set_bar(text.strip())

    def flush(self) -> None:
        """Nothing is buffered."""
