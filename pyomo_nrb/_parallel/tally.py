"""Collect the records of many solves, with a progress bar and a line of log for each."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

from tqdm import tqdm

from pyomo_nrb._errors import OptionError


class Tally:
    """`labels` name the tasks, by key. Ctrl-C ends its `with` block quietly, and leaves `records` as they are."""

    def __init__(self, labels: Mapping[Any, str], progress: Any, tee: list[Any]) -> None:
        if not (progress in (True, False, None) or hasattr(progress, "write")):
            raise OptionError(f"progress={progress!r} cannot be used. Pass True, False, or a text stream for the bar.")
        self.records: dict[Any, dict[str, Any]] = {}
        self._labels, self._progress, self._tee, self._stack = labels, progress, tee, ExitStack()

    def __enter__(self) -> Tally:
        self._tee, self._bar = [self._own(stream) for stream in self._tee], None
        stream = self._progress if hasattr(self._progress, "write") else sys.stderr if self._progress else None
        if stream is not None and self._labels:
            bar = tqdm(total=len(self._labels), file=self._own(stream), unit="solve", mininterval=0, miniters=1)
            self._bar = self._stack.enter_context(bar)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        self._stack.close()
        return kind is KeyboardInterrupt

    def add(self, key: Any, record: dict[str, Any]) -> None:
        if key in self.records:
            return
        self.records[key] = record
        line = f"[{len(self.records)}/{len(self._labels)}] {self._labels[key]}: {record['status']}"
        line += "" if record["objective"] is None else f", objective {record['objective']:.10g}"
        line += ", reused" * bool(record.get("reused"))
        line += f". {record['message']}" if record["status"] == "error" else f", {record['seconds']:.2f} s"
        for stream in self._tee:
            getattr(stream, "write_own", stream.write)(line + "\n")
            stream.flush()
        if self._bar is not None and record["status"] != "interrupted":
            self._bar.update()

    def _own(self, stream: Any) -> Any:
        """While another thread solves, Pyomo captures the process's descriptors 1 and 2."""
        with suppress(OSError, ValueError, AttributeError):
            if stream.fileno() in (1, 2) and stream in (sys.__stdout__, sys.__stderr__):
                stream.flush()
                copy = os.fdopen(os.dup(stream.fileno()), "w", encoding=stream.encoding, errors="backslashreplace")
                return self._stack.enter_context(copy)
        return stream
