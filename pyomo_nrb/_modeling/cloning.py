"""Make Pyomo's cloning and construction safe to stop, and to run from several threads."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from typing import Any

from pyomo_nrb._engines.clock import OutOfTime
from pyomo_nrb._engines.stopping import Turns, checkpoint
from pyomo_nrb._modeling.logs import filtered

ONE_THREAD = Turns()
"""For whatever uses Pyomo's `PauseGC`, which raises if two threads overlap in it, or its shared visitors."""


def _stop_in_flight() -> BaseException | None:
    error = sys.exc_info()[1]
    return None if isinstance(error, Exception) and not isinstance(error, OutOfTime) else error


class _Memo(dict[Any, Any]):
    """Pyomo's deep copy catches even Ctrl-C, and goes on with a part missing. It asks for this length at each step."""

    def __init__(self) -> None:
        self._earlier = _stop_in_flight()

    def __len__(self) -> int:
        error = _stop_in_flight()
        if error is not None and error is not self._earlier:
            raise error
        checkpoint()
        return super().__len__()


def cloned(model: Any) -> Any:
    with ONE_THREAD, hushed():
        return model.clone(_Memo())


def hushed() -> AbstractContextManager[None]:
    """Pyomo logs an error for the component that it was constructing when it was stopped."""
    return filtered(lambda _: _stop_in_flight() is None, "pyomo.core")
