"""The radius of near-optimal feasibility: the largest delta that leaves a robust decision."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Var, maximize

from pyomo_nrb._analysis.copies import Copy, Values, checked, is_verified
from pyomo_nrb._checking.display import Part, Shown, first_rows
from pyomo_nrb._checking.point import Inspection
from pyomo_nrb._checking.reporting import report_on
from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.stopping import releasing_highs, stoppable
from pyomo_nrb._errors import ModelError, NumericalError
from pyomo_nrb._modeling.block import override
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._oracles.deviation import breaking_delta
from pyomo_nrb._oracles.linear_moves import Responses
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.problem import Protected

_PRECISION, _LARGEST = 1e-6, 1e9
_SHOWN_ROWS = 10
_STOPS = {"time_limit": OutOfTime, "interrupted": KeyboardInterrupt}
_EVERY_DELTA = "One decision is robust for every delta."


@dataclass(frozen=True)
class Radius(Shown):
    """What `radius` found.

    Attributes:
        value: The largest feasible delta, which may be `math.inf`. None if even 0 is infeasible, or no solution
            was found in time.
        point: A verified decision and response that is robust at `value`, by variable or by name. None if there
            is none: an infinite radius can be approached by ever larger decisions.
        status: As the solver's. Unless it is "optimal" or "infeasible", the radius lies between `value` and `bound`.
        bound: No larger delta is feasible.
        message: The result as a sentence.

    Example:
        >>> m = read_instance("examples/capacity.lp")
        >>> found = radius(m)
        >>> found.status, round(found.value, 6), round(found.point[m.x["x"]], 6)
        ('optimal', 4.0, 5.0)
    """

    value: float | None
    point: Values | None
    status: str
    bound: float
    message: str

    def _parts(self) -> list[Part]:
        summary = ("status", "radius", "bound"), [(self.status, "-" if self.value is None else self.value, self.bound)]
        values = list((self.point or {}).items())
        return [self.message, summary, *first_rows(("variable", "value"), values, _SHOWN_ROWS, "point")]


@dataclass(frozen=True)
class DecisionRadius(Shown):
    """What `decision_radius` found.

    Attributes:
        value: The largest delta that the decision survives. None if a tie breaks it already.
        row: The constraint that breaks first. None if none ever does.
        rows: The largest delta for each protected constraint, by name.

    Example:
        >>> m = read_instance("examples/capacity.lp")
        >>> m.x["x"].value, m.follower.y["y"].value = 2, 1
        >>> decision_radius(m).rows
        {'rows[capacity]': 2.25, 'rows[budget]': 4.5}
    """

    value: float | None
    row: str | None
    rows: dict[str, float | None]

    def _parts(self) -> list[Part]:
        rows = sorted(self.rows.items(), key=lambda row: _order(row[1]))
        first = "No constraint ever breaks." if self.row is None else f"'{self.row}' breaks first."
        cells = [(name, "breaks at a tie" if delta is None else delta) for name, delta in rows]
        return [first, *first_rows(("protected", "largest delta"), cells, _SHOWN_ROWS, "rows")]


@dataclass
class _Bracket:
    """The largest delta known to hold, and the least known to fail."""

    precision: float
    low: float | None = None
    high: float = math.inf

    @property
    def is_narrow(self) -> bool:
        return self.low is not None and self.high - self.low <= self.precision * max(self.low, 1e-2)

    def trials(self) -> Iterator[float]:
        """Both ends, then ever larger deltas until one fails, then midpoints. The caller moves an end to each."""
        yield 0.0
        if self.low is not None:
            yield math.inf
        while self.low is not None and self.low < math.inf and not self.is_narrow:
            yield max(1.0, 8 * self.low) if self.high == math.inf else (self.low + self.high) / 2


@releasing_highs()
def radius(model: Any, follower: Any = None, **options: Any) -> Radius:
    """The largest delta at which the model is feasible, by one solve if the followers are linear.

    For other followers it bisects to a millionth, and the largest delta may not be attained.

    Args:
        model: It is not changed.
        follower: The follower whose delta varies, while the others keep theirs. By default all share one delta.
        **options: For `SolverFactory("nrb")`. `time_limit` is for the whole search. After it, or after Ctrl-C, the
            result holds the largest delta verified so far.

    Example:
        >>> round(radius(read_instance("examples/capacity.lp")).value, 6)
        4.0
    """
    clock = Clock(checked(options).time_limit)
    known = Radius(None, None, "", math.inf, "")
    try:
        for known in _narrowing(model, follower, options, clock):  # noqa: B007 (the last one is the answer)
            pass
    except (KeyboardInterrupt, OutOfTime) as stop:
        status = "time_limit" if isinstance(stop, OutOfTime) else "interrupted"
        return dataclasses.replace(known, status=status, message="Stopped before the search was complete.")
    return known


def _narrowing(model: Any, follower: Any, options: dict[str, Any], clock: Clock) -> Iterator[Radius]:
    """What is known so far, each time that it changes."""

    def prepared() -> tuple[Copy, bool]:
        copy = Copy(model, follower)
        copy.set_delta(math.inf)
        _drop_objective(copy)
        return copy, not read_model(copy.model).programs

    copy, linear = stoppable(prepared, clock)
    if not linear:
        yield from _searched(copy, options, clock)
        return
    tolerance = stoppable(lambda: _make_delta_a_variable(copy), clock)
    clock.remaining()
    info = copy.solve(_with_time_left(options, clock))
    if info.status == "unbounded":
        yield Radius(math.inf, None, "optimal", math.inf, "Every finite delta has a robust decision.")
    elif info.objective is None:
        yield Radius(None, None, info.status, info.bound, info.message)
    else:
        yield Radius(tolerance.value, copy.values(), info.status, info.bound, info.message)
    if info.status not in _STOPS and (info.status == "unbounded" or info.bound == math.inf):
        # Either one decision survives everything, or each delta needs its own.
        fresh = stoppable(prepared, clock)[0]
        info = fresh.solve(_with_time_left(options, clock))
        if is_verified(info):
            yield Radius(math.inf, fresh.values(), "optimal", math.inf, _EVERY_DELTA)
        elif info.status in _STOPS:
            raise _STOPS[info.status]


def _searched(copy: Copy, options: dict[str, Any], clock: Clock) -> Iterator[Radius]:
    """Bisect on feasibility. A budget row would put products or curves into the follower's constraints.

    The copy keeps its last solution, which often holds for the next delta too, and otherwise starts the search.
    """
    bracket, proven, point = _Bracket(_PRECISION), math.inf, None
    for delta in bracket.trials():
        copy.set_delta(delta)
        info = None
        if point is None or not stoppable(lambda: _still_holds(copy, options), clock):
            info = copy.solve(_with_time_left(options, clock) | ({} if point is None else {"warmstart": True}))
        if info is None or is_verified(info):
            bracket.low, point = delta, copy.values()
        elif info.status in ("infeasible", "none_found") and bracket.low is not None:
            bracket.high, proven = delta, delta if info.status == "infeasible" else proven
        else:
            bound = -math.inf if info.status == "infeasible" else proven
            yield Radius(bracket.low, point, info.status, bound, info.message)
            return
        low = bracket.low
        if low == math.inf:
            yield Radius(low, point, "optimal", low, _EVERY_DELTA)
            return
        if bracket.is_narrow and proven == bracket.high:
            yield Radius(low, point, "optimal", proven, "Found by bisection.")
        else:
            yield Radius(low, point, "feasible", proven, "Verified at this delta; a larger one may be feasible.")
        if bracket.is_narrow or low >= _LARGEST:
            return
        if info is not None and info.status in _STOPS:
            raise _STOPS[info.status]


def _still_holds(copy: Copy, options: dict[str, Any]) -> bool:
    try:
        return report_on(read_model(copy.model), min(tolerances.FEASIBLE, checked(options).tolerance)).ok
    except NumericalError:
        return False


def _with_time_left(options: dict[str, Any], clock: Clock) -> dict[str, Any]:
    return options if clock.left() == math.inf else options | {"time_limit": max(0, clock.left())}


def _drop_objective(copy: Copy) -> None:
    if copy.reading.objective is not None:
        copy.reading.objective.deactivate()


def _make_delta_a_variable(copy: Copy) -> Any:
    """Let the leader set each follower a budget: its optimal cost plus delta.

    The budget leaves the follower's optimum as it is, and makes its feasible set the near-optimal set. So
    protection against every feasible response is protection at delta, which the leader maximises.
    """
    reading = read_model(copy.model)
    problem, block = reading.problem, Block()
    copy.model.add_component(unique_component_name(copy.model, "radius"), block)
    block.delta = Var(bounds=(0, None))
    block.budget = Var(copy.varied)
    block.link = Constraint(copy.varied)
    block.objective = Objective(expr=block.delta, sense=maximize)
    for j, follower in enumerate(reading.followers):
        override(follower, upper=[reading.constraints[p.row] for p in problem.protected if j in p.followers])
    for j in copy.varied:
        follower, own = reading.followers[j], problem.followers[j]
        cost = sum(a * reading.variables[column] for a, column in zip(own.cost.tolist(), own.columns, strict=True))
        block.link[j] = block.budget[j] == cost + block.delta
        follower.add_component(unique_component_name(follower, "budget"), Constraint(expr=cost <= block.budget[j]))
    return block.delta


@releasing_highs()
def decision_radius(model: Any, follower: Any = None) -> DecisionRadius:
    """How much deviation the model's current values can take, and which constraint breaks first.

    Args:
        model: Its values must be feasible, and optimal for each follower. It is not changed.
        follower: The follower whose delta varies, while the others keep theirs. By default all share one delta.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> _ = pyo.SolverFactory("nrb").solve(m)
        >>> found = decision_radius(m)
        >>> round(found.value, 6), found.row
        (0.5, 'rows[capacity]')
    """
    copy = Copy(model, follower)
    copy.set_delta(0.0)
    reading = read_model(copy.model)
    scaled = scale(reading.problem)
    report = report_on(reading, tolerances.VERIFY)
    faults = [v.name for v in report.violations] + [f.name for f in report.followers if not f.ok]
    if faults:
        raise ModelError(
            f"The model's values are not bilevel feasible, because of '{faults[0]}'. Solve the model first; "
            "verify() shows the details."
        )
    problem, point = scaled.problem, scaled.inward(reading.point())
    responses = [Responses(problem, f, Clock()) for f in problem.followers]
    rows: dict[str, float | None] = {}
    for protected in problem.protected:
        if protected != problem.epigraph:
            if any(j in reading.programs for j in protected.followers):
                found = _by_bisection(copy, protected)
            else:
                units = [float(scaled.cost_units[j]) if j in copy.varied else 0.0 for j in protected.followers]
                found = breaking_delta(problem, protected, point, [responses[j] for j in protected.followers], units)
            name = problem.row_name(protected.row)
            rows[name] = min(found, rows.get(name, math.inf), key=_order)
    first = min(rows, key=lambda name: _order(rows[name]), default=None)
    if first is None or rows[first] == math.inf:
        return DecisionRadius(math.inf, None, rows)
    return DecisionRadius(rows[first], first, rows)


def _by_bisection(copy: Copy, protected: Protected) -> float | None:
    """The largest delta that a row survives, where its worst case is not piecewise linear in delta."""
    bracket = _Bracket(tolerances.GENERAL)
    for delta in bracket.trials():
        copy.set_delta(delta)
        reading = read_model(copy.model)
        reading = dataclasses.replace(reading, problem=dataclasses.replace(reading.problem, protected=(protected,)))
        inspection = Inspection(reading, reading.point(), tolerances.VERIFY, Clock())
        if inspection.check.worst_cases[0].ok:
            bracket.low = delta
        else:
            bracket.high = delta
    return bracket.low


def _order(delta: float | None) -> float:
    return -1.0 if delta is None else delta
