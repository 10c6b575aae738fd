"""Results to standard output, and everything else to standard error."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from pyomo_nrb._cli.progress import Bar, Progress
from pyomo_nrb._errors import InstanceFileError
from pyomo_nrb._files.atomic import write_atomically


class Console:
    """While it is open, `result` is the only way to standard output: Pyomo and solvers print there too."""

    def __init__(self, quiet: bool, verbose: bool) -> None:
        self._quiet, self._verbose, self._stack = quiet, verbose, ExitStack()

    def __enter__(self) -> Console:
        stack, self._stdout = self._stack, sys.stdout
        self._stderr = self._own_stderr()
        self.progress = Progress(self._quiet, self._verbose, self._say)
        stack.enter_context(self.progress.watched())
        stack.enter_context(redirect_stdout(self.progress))
        handler = _Warnings(self.note)  # with a handler on the root, Pyomo's own keeps silent
        logging.root.addHandler(handler)
        stack.callback(logging.root.removeHandler, handler)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def tee(self) -> list[Any]:
        """For the solver's option of that name."""
        return [] if self._quiet else [self.progress]

    @property
    def bar(self) -> Any:
        """For the `progress` of a function that solves many times."""
        return not self._quiet and Bar(self.progress, getattr(self._stderr, "encoding", None))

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

    def publish(self, shown: str, output: Path | None, saved: str) -> None:
        """Print one text and save the other. A long solve's answer should reach one place even if the other fails."""
        try:
            self.result(shown)
        finally:
            if output is not None:  # it may quote a file's name, which need not be valid Unicode
                write_atomically({output: (saved + "\n").encode(errors="backslashreplace")})

    def note(self, text: str) -> None:
        if not self._quiet:
            self.error(text)

    def error(self, text: str) -> None:
        self.progress.interject(f"pyomo-nrb: {' '.join(text.splitlines())}\n")

    def _say(self, text: str) -> None:
        if self._stderr is not None:
            with suppress(OSError):  # a failure to show progress never stops a solve
                _write(self._stderr, text)

    def _own_stderr(self) -> TextIO | None:
        """Pyomo captures descriptor 2 during a solve, and would feed our copy of the log back to us."""
        try:
            copy = os.fdopen(os.dup(sys.stderr.fileno()), "w", encoding=sys.stderr.encoding)
        except (OSError, ValueError, AttributeError):
            return sys.stderr
        self._stack.enter_context(suppress(OSError))  # a full disk fails the close too
        return self._stack.enter_context(copy)


class _Warnings(logging.Handler):
    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(f"warning: {record.getMessage()}")


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()
