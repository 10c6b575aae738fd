"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import io
import logging
import os
import sys
import threading
from contextlib import ExitStack, redirect_stdout, suppress
from typing import Any, TextIO

from pyomo_nrb._errors import InstanceFileError

_PATIENCE = 1.0
"""A run that is over within this many seconds shows no progress."""


class Console:
    """While it is open, `result` is the only way to standard output: Pyomo and solvers print there too."""

    def __init__(self, quiet: bool, verbose: bool) -> None:
        self._quiet, self._verbose, self._stack = quiet, verbose, ExitStack()

    def __enter__(self) -> Console:
        stack, self._stdout = self._stack, sys.stdout
        self._stderr = self._own_stderr()
        self.progress = _Progress(None if self._quiet else self._stderr)
        if self._verbose:
            self.progress.release()
        timer = threading.Timer(_PATIENCE, self.progress.release)
        timer.start()
        stack.callback(timer.join)
        stack.callback(timer.cancel)
        stack.enter_context(redirect_stdout(self.progress))
        warnings = _Progress(self._stderr)
        warnings.release()
        handler = logging.StreamHandler(warnings)  # with one on the root, Pyomo's own keeps silent
        handler.setFormatter(logging.Formatter("pyomo-nrb: warning: %(message)s"))
        handler.setLevel(logging.CRITICAL if self._quiet else logging.WARNING)
        logging.root.addHandler(handler)
        stack.callback(logging.root.removeHandler, handler)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def tee(self) -> list[Any]:
        """For the solver's option of that name."""
        return [] if self._quiet else [self.progress]

    def result(self, text: str) -> None:
        if self._stdout is None:
            raise InstanceFileError("standard output is closed. Redirect it to a file.")
        try:
            _write(self._stdout, text + "\n")
        except OSError as error:
            # What is left in the buffer would fail again as Python exits.
            with suppress(OSError), open(os.devnull, "w") as null:
                os.dup2(null.fileno(), self._stdout.fileno())
            if not isinstance(error, BrokenPipeError):  # the reader, such as `head`, has seen enough
                raise InstanceFileError(f"standard output cannot be written ({error.strerror}).") from None

    def note(self, text: str) -> None:
        if not self._quiet:
            self.error(text)

    def error(self, text: str) -> None:
        if self._stderr is not None:
            with suppress(OSError):
                _write(self._stderr, f"pyomo-nrb: {' '.join(text.splitlines())}\n")

    def _own_stderr(self) -> TextIO | None:
        """Pyomo captures descriptor 2 during a solve, and would feed our copy of the log back to us."""
        try:
            copy = os.fdopen(os.dup(sys.stderr.fileno()), "w", encoding=sys.stderr.encoding)
        except (OSError, ValueError, AttributeError):
            return sys.stderr
        self._stack.enter_context(suppress(OSError))  # a full disk fails the close too
        return self._stack.enter_context(copy)


class _Progress(io.TextIOBase):
    """Holds its text back until `release`. A failure to show progress never stops a solve."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream, self._lock = stream, threading.RLock()
        self._held: list[str] | None = []

    def write(self, text: str) -> int:
        with self._lock, suppress(OSError):
            if self._held is not None:
                self._held.append(text)
            elif self._stream is not None:
                _write(self._stream, text)
        return len(text)

    def release(self) -> None:
        with self._lock:
            held, self._held = self._held or [], None
            self.write("".join(held))


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()
