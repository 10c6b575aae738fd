"""The optimum as delta varies, and the paper's relative tolerance."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

from pyomo_nrb._analysis.copies import Copy, Record, checked, chosen_followers
from pyomo_nrb._analysis.gathering import gathered
from pyomo_nrb._analysis.series import Series
from pyomo_nrb._checking.display import Part, as_html, first_rows
from pyomo_nrb._engines.stopping import releasing_highs
from pyomo_nrb._errors import ModelError, OptionError
from pyomo_nrb._modeling.extraction import read_model

_SHOWN_ROWS = 30


class _Records(list[Record]):
    """A list that a notebook shows as a table."""

    def _repr_html_(self) -> str | None:
        try:
            rows = [_row(record) for record in self]
        except (KeyError, TypeError):  # the user has edited the list, and it shows as any other
            return None
        header = "delta", "status", "objective", "bound", "price", "relative price", "seconds"
        parts: list[Part] = first_rows(header, rows, _SHOWN_ROWS, "the list")
        return as_html(parts) if rows else None


def _row(record: Record) -> list[object]:
    solved = record["objective"] is not None
    status = record["status"] + (f" ({record['reason']})" if record["reason"] else "")
    share = None if record["relative_price"] is None else f"{record['relative_price']:.1%}"
    bound = record["bound"] if solved or record["status"] != "infeasible" else None
    seconds = "reused" if record["reused"] else f"{record['seconds']:.2f}"
    cells = status.replace("_", " "), record["objective"], bound, record["price"], share, seconds
    return ["optimistic" if record["delta"] is None else record["delta"], *("-" if c is None else c for c in cells)]


@releasing_highs()
def sweep(
    model: Any,
    deltas: Iterable[float | None],
    follower: Any = None,
    *,
    executor: Any = None,
    progress: Any = False,
    **options: Any,
) -> list[Record]:
    """Solve the model for each delta. Returns a record per delta, in the order given, for `pandas.DataFrame`.

    The robust set shrinks as delta grows. So deltas are taken in rising order: an optimum that stays robust is not
    solved for again, and a linear model's searches share the part of the tree that no delta affects. After Ctrl-C
    the unfinished deltas have the status "interrupted".

    Args:
        model: It is not changed.
        deltas: Numbers, or None for the optimistic problem.
        follower: The follower whose delta varies, while the others keep theirs. By default all share one delta.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. Each delta is then a task of its own, and one
            that fails has the status "error".
        progress: Show a progress bar on standard error, or on this stream.
        **options: For `SolverFactory("nrb")`. A time limit holds for each solve.

    Returns:
        Dicts with `delta`; the solver's `status`, `reason`, `message`, `objective` and `bound`; `price`, the loss
        against the optimistic optimum, and `relative_price`, its share of that; `values`, by variable or by name;
        `reused`, which tells that the solve was skipped; and `seconds`.

    Example:
        >>> m = read_instance("examples/capacity.lp")
        >>> [round(record["price"], 2) for record in sweep(m, [0, 1, 3])]
        [0.0, 9.33, 28.0]
    """
    deltas = list(deltas)
    for delta in deltas:
        if delta is not None and (not isinstance(delta, numbers.Real) or math.isnan(delta)):
            raise OptionError(f"deltas holds {delta!r}. Pass numbers, or None for the optimistic problem.")
    levels = [-1.0 if delta is None or delta < 0 else float(delta) for delta in deltas]
    copy = Copy(model, follower)
    rising = sorted({-1.0, *levels}) if levels else []
    in_turn = Series(copy, rising, checked(options))
    records = gathered(rising, in_turn, (model, follower, options), executor, progress)
    sense = copy.reading.problem.objective_scale
    return _Records(
        {"delta": delta, **records[level], **_price(records[level], records[-1.0], sense)}
        for delta, level in zip(deltas, levels, strict=True)
    )


def _price(record: Record, optimistic: Record, sense: float) -> Record:
    """What robustness costs the leader, against the optimistic optimum."""
    if optimistic["status"] != "optimal" or optimistic["objective"] is None or record["objective"] is None:
        return {"price": None, "relative_price": None}
    price = sense * (record["objective"] - optimistic["objective"]) + 0.0
    return {"price": price, "relative_price": price / abs(optimistic["objective"]) if optimistic["objective"] else None}


def relative_delta(model: Any, ratio: float, floor: float = 0.05, follower: Any = None, **options: Any) -> float:
    """The paper's tolerance: `max(floor, ratio * abs(the follower's optimum at the optimistic solution))`.

    Args:
        model: It is not changed; assign the result to the follower's `delta`.
        ratio: The share of its optimum that the follower may give up.
        floor: The least tolerance.
        follower: Which follower, if there are several.
        **options: For `SolverFactory("nrb")`.

    Example:
        >>> m = read_instance("examples/capacity.lp")
        >>> m.follower.delta = relative_delta(m, 0.1)
        >>> round(m.follower.delta, 6)
        0.3
    """
    if not (ratio >= 0 and floor >= 0):
        raise OptionError(f"ratio={ratio!r} and floor={floor!r} must be nonnegative numbers.")
    copy = Copy(model, None)
    chosen = chosen_followers(read_model(model), follower)
    if len(chosen) > 1:
        raise OptionError("The model has several followers. Say which with follower=.")
    copy.set_delta(None)
    info = copy.solve(options)
    if info.status != "optimal":
        raise ModelError(f"A relative tolerance needs the optimistic optimum, and there is none. {info.message}")
    return float(max(floor, ratio * abs(info.report.followers[chosen[0]].optimum)))
