"""Keep log records from the user that would only mislead."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def filtered(keep: Callable[[logging.LogRecord], bool], *names: str) -> Iterator[None]:
    """The loggers of these names pass on only what `keep` accepts."""
    loggers = [logging.getLogger(name) for name in names]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(keep)
