"""`solve_many`: several models or instance files, in turn or on an executor."""

from __future__ import annotations

import math
import numbers
import os
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pyomo.core import Reals
from pyomo.core.base.block import BlockData
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_nrb._analysis.copies import Copy, Record, Values, checked, is_verified
from pyomo_nrb._analysis.gathering import without_tee
from pyomo_nrb._errors import OptionError
from pyomo_nrb._files.instance import build_model, parse, read_texts, variables_of
from pyomo_nrb._files.text import Text
from pyomo_nrb._modeling.extraction import read_delta
from pyomo_nrb._parallel.dispatch import dispatch
from pyomo_nrb._parallel.tally import Tally
from pyomo_nrb._parallel.worker import INTERRUPTED, Failure
from pyomo_nrb._solver.solver import Solver

_PATH = (str, os.PathLike)
_FROM_SOLVER = ("status", "reason", "rows", "message", "objective", "bound", "margin", "method", "nodes")


class _Settings(NamedTuple):
    delta: Any
    relax_integrality: bool
    options: dict[str, Any]

    @property
    def given_delta(self) -> float | None:
        return None if self.delta is ... or self.delta is None or self.delta < 0 else float(self.delta)


def solve_many(
    items: Iterable[Any],
    *,
    executor: Any = None,
    progress: Any = False,
    delta: Any = ...,
    relax_integrality: bool = False,
    **options: Any,
) -> list[Record]:
    """Solve each model or instance file. Returns a record per item, in the order given, for `pandas.DataFrame`.

    An item that fails has the status "error", and a message. After Ctrl-C the unfinished ones are "interrupted".

    Args:
        items: Pyomo models, which are not changed; paths, as for `read_instance`; or pairs of a path and its `aux`.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. Files are read here and sent to its workers.
        progress: Show a progress bar on standard error, or on this stream.
        delta: Every follower's tolerance. By default a model keeps its own, and a file is the optimistic problem.
        relax_integrality: Make every variable of both levels continuous, keeping its bounds.
        **options: For `SolverFactory("nrb")`. A time limit holds for each solve.

    Example:
        >>> records = solve_many(["examples/capacity.lp", "missing.mps"], delta=0.5)
        >>> [record["status"] for record in records]
        ['optimal', 'error']
    """
    if isinstance(items, (*_PATH, bytes, BlockData, Mapping)) or not isinstance(items, Iterable):
        raise OptionError(f"items is a {type(items).__name__}. Pass a list of models or paths.")
    is_number = isinstance(delta, numbers.Real) and not isinstance(delta, bool) and not math.isnan(delta)
    if not (is_number or delta is None or delta is ...):
        raise OptionError(f"delta={delta!r} cannot be used. Pass a number, or None for the optimistic problem.")
    tee, items = checked(options).tee, list(items)
    names = dict(enumerate(map(_name, items)))
    settings = _Settings(delta, relax_integrality, options if executor is None else without_tee(options))
    tally = Tally(names, progress, tee)

    def deliver(position: int, result: Any) -> None:
        tally.add(position, _unsolved(result, settings) if isinstance(result, Failure) else result)

    with tally:
        tasks = {}
        for position, item in enumerate(items):
            try:
                if executor is not None:
                    tasks[position] = _portable(item)
                    continue
                result: Any = _solved(settings, _portable(item))
            except Exception as error:
                result = Failure.of(error)
            deliver(position, result)
            if tally.records[position]["status"] == "interrupted":
                break
        if executor is not None:
            dispatch(executor, _solved, settings, tasks, deliver)
    return [{"name": name, **(tally.records.get(i) or _unsolved(INTERRUPTED, settings))} for i, name in names.items()]


def _is_pair(item: Any) -> bool:
    return isinstance(item, (tuple, list)) and len(item) == 2 and isinstance(item[0], _PATH)


def _name(item: Any) -> str:
    item = item[0] if _is_pair(item) else item
    return os.fsdecode(item) if isinstance(item, _PATH) else str(getattr(item, "name", type(item).__name__))


def _portable(item: Any) -> Any:
    """A model, or the text of an instance's files: a worker may not see our file system."""
    if isinstance(item, BlockData):
        return item
    if isinstance(item, _PATH) or _is_pair(item):
        return read_texts(*item) if _is_pair(item) else read_texts(item, None)
    raise OptionError(f"items holds a {type(item).__name__}. Pass a Pyomo model, a path, or a pair of paths.")


def _solved(settings: _Settings, item: Any) -> Record:
    start = time.perf_counter()
    info, delta, values, own = (_of_model if isinstance(item, BlockData) else _of_files)(settings, item)
    verified = is_verified(info)
    return {
        "delta": delta,
        **{name: info[name] for name in _FROM_SOLVER},
        "error": None,
        "values": values if verified else None,
        "follower_variables": own if verified else [],
        "seconds": time.perf_counter() - start,
    }


def _of_files(settings: _Settings, texts: tuple[Text, Text]) -> tuple[Any, Any, Values, list[str]]:
    model = build_model(*parse(*texts), settings.given_delta, settings.relax_integrality)
    info = Solver().solve(model, **settings.options).extra_info
    values = Values((name, v.value) for name, v in variables_of(model).items())
    return info, settings.given_delta, values, list(model.follower.y)


def _of_model(settings: _Settings, model: Any) -> tuple[Any, Any, Values, list[str]]:
    copy = Copy(model, None)
    reading = copy.reading
    if settings.delta is not ...:
        copy.set_delta(settings.given_delta)
    for variable in reading.variables + reading.idle if settings.relax_integrality else ():
        if variable.is_integer() and not isinstance(variable, AutoLinkedBinaryVar):  # a disjunction stays one
            variable.bounds, variable.domain = variable.bounds, Reals
    info = copy.solve(settings.options)
    deltas = tuple(map(read_delta, reading.followers))
    own = [reading.variables[c].name for follower in reading.problem.followers for c in follower.columns.tolist()]
    return info, deltas[0] if len(set(deltas)) == 1 else deltas, copy.values(), own


def _unsolved(failure: Failure, settings: _Settings) -> Record:
    return {
        "delta": settings.given_delta,
        **dict.fromkeys(_FROM_SOLVER),
        **{"status": failure.status, "rows": (), "message": failure.message, "nodes": 0, "error": failure.error},
        **{"values": None, "follower_variables": [], "seconds": 0.0},
    }
