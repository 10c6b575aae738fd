"""Verify a method's outcome on the user's model. Nothing reaches the user around this."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nrb._checking.report import Report
from pyomo_nrb._checking.reporting import check_and_report, note_on
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.stopping import stoppable
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status
from pyomo_nrb._verification.check import followers_with_rays, with_true_responses
from pyomo_nrb._verification.findings import Check

Values = list[tuple[Any, Any]]
_NAMED = 3
_DRIFT = 10  # tolerances


@dataclass(frozen=True, eq=False)
class Verdict:
    outcome: Outcome
    """With the status that verification leaves."""
    report: Report | None = None
    values: Values | None = None
    """A verified solution."""
    objective: float | None = None


def judge(task: Task, outcome: Outcome) -> Verdict:
    """The time limit does not cut a verification short. After Ctrl-C it has a moment to finish."""
    verdicts = [Verdict(outcome)]
    try:
        stoppable(lambda: verdicts.append(_best_that_verifies(task, outcome)), Clock(), patient=True)
    except KeyboardInterrupt:
        last = verdicts[-1]
        return dataclasses.replace(last, outcome=dataclasses.replace(last.outcome, status=Status.INTERRUPTED))
    return verdicts[-1]


def _best_that_verifies(task: Task, outcome: Outcome) -> Verdict:
    """A bound stays true even if the solution that ended the search does not verify."""
    notes = tuple(f"The bound rests on assume_convex=True for follower '{name}'." for name in _assumed(task.reading))
    outcome = dataclasses.replace(outcome, assumptions=(*outcome.assumptions, *notes))
    first = verdict = _judged(task, outcome)
    for point in () if outcome.status is Status.UNBOUNDED else (*outcome.fallbacks[:0:-1][:2], *outcome.fallbacks[:1]):
        if verdict.values is None:
            verdict = _judged(task, dataclasses.replace(outcome, point=point))
    return first if verdict.values is None else verdict


def _judged(task: Task, outcome: Outcome) -> Verdict:
    if outcome.point is None and outcome.status in (Status.BILEVEL_INFEASIBLE, Status.NUMERICAL_ERROR):
        return Verdict(_with_rays(task.reading.problem, outcome))
    if outcome.point is None:
        return Verdict(outcome)
    try:
        point, values, report = _settled(task, outcome, outcome.point)
        outcome = dataclasses.replace(outcome, point=point)
        if report.ok and outcome.status is not Status.UNBOUNDED:
            values, report = _pessimistic(task, outcome, report) or (values, report)
    except NumericalError as error:
        return Verdict(dataclasses.replace(outcome, status=Status.NUMERICAL_ERROR, detail=str(error)))
    if not report.ok:
        detail = "The method's answer failed verification and was not loaded; extra_info.report shows why."
        detail = " ".join([detail, *(note for note in report.notes if note.startswith("Follower"))])
        return Verdict(dataclasses.replace(outcome, status=Status.NUMERICAL_ERROR, detail=detail), report)
    if outcome.status is Status.UNBOUNDED:
        return Verdict(outcome)

    problem = task.reading.problem
    objective = report.objective if report.worst_objective is None else report.worst_objective
    cost = 0.0 if objective is None else problem.cost_of(objective)
    terms = problem.cost * (point - task.scaled.column_origin)
    size = np.abs(terms).max(initial=min(1, abs(task.scaled.problem.objective_scale)))
    # What a margin costs is no rounding error, however small it is.
    allowed = tolerances.VERIFY if outcome.margin is None else tolerances.FEASIBLE
    proven = cost - outcome.bound - outcome.allowed_gap <= allowed * size + tolerances.NOISE * (
        abs(cost) + abs(objective or 0)
    )
    if outcome.status in (Status.OPTIMAL, Status.FEASIBLE):
        outcome = dataclasses.replace(outcome, status=Status.OPTIMAL if proven else Status.FEASIBLE)
    return Verdict(dataclasses.replace(outcome, bound=min(outcome.bound, cost)), report, values, objective)


def _with_rays(problem: Problem, outcome: Outcome) -> Outcome:
    """A follower without an optimal response is the likely cause."""
    notes = [outcome.detail]
    for j, found in itertools.islice(followers_with_rays(problem, Clock()), _NAMED):
        everywhere = problem.followers[j].polyhedral and problem.followers[j].prices is None
        notes += ["" if everywhere else "Take the leader's values nearest to zero.", note_on(problem, j, found)]
    return dataclasses.replace(outcome, detail=" ".join(filter(None, notes)))


def _settled(task: Task, outcome: Outcome, point: Vector) -> tuple[Vector, Values, Report]:
    """A method can lean on a flat cost, for a response that costs next to nothing more and suits the leader better."""
    values, check, report = _checked(task, outcome, point)
    settled = with_true_responses(task.reading.problem, point, check, _DRIFT * task.config.tolerance)
    if (settled != point).any():
        other_values, _, other = _checked(task, outcome, settled)
        if other.ok:
            return settled, other_values, other
    return point, values, report


def _checked(task: Task, outcome: Outcome, point: Vector) -> tuple[Values, Check, Report]:
    values = _values(task.reading, point, outcome.booleans)
    with _trying(values):
        return values, *check_and_report(task.reading, task.config.tolerance, outcome.assumptions)


def _assumed(reading: Reading) -> Iterator[str]:
    """The followers whose convexity rests on the user's word."""
    for follower, block in zip(reading.problem.followers, reading.followers, strict=True):
        continuous = not reading.problem.step[follower.columns].any()
        if not follower.convex and continuous and declared(block, "assume_convex"):
            yield follower.name


def _pessimistic(task: Task, outcome: Outcome, report: Report) -> tuple[Values, Report] | None:
    """At delta = 0 the worst response is an optimal one. With it, the model's objective shows the true value."""
    problem, response = task.reading.problem, report.worst_objective_response
    if problem.epigraph is None or response is None or outcome.point is None:
        return None
    if any(problem.followers[j].delta != 0 for j in problem.epigraph.followers):
        return None
    point = np.array([response.get(name, x) for name, x in zip(problem.names, outcome.point, strict=False)])
    values, _, other = _checked(task, outcome, point)
    return (values, other) if other.ok else None


def _values(reading: Reading, point: Vector, booleans: tuple[bool | None, ...]) -> Values:
    problem, count = reading.problem, len(reading.variables)
    point = np.clip(point[:count], problem.lower[:count], problem.upper[:count])
    point = np.where(problem.step[:count] > 0, np.round(point), point) + 0.0  # adding 0 turns -0.0 into 0.0
    values: Values = list(zip(reading.variables, point.tolist(), strict=True))
    values += [(b, x) for b, x in zip(reading.booleans, booleans, strict=False) if not b.fixed and x is not None]
    for variable in reading.idle:
        if variable.value is None:  # any value serves, and without one the user's expressions would not evaluate
            lower, upper = variable.bounds
            x = min(max(0, -math.inf if lower is None else lower), math.inf if upper is None else upper)
            values.append((variable, math.copysign(math.ceil(abs(x)), x) if variable.is_integer() else x))
    return values


@contextmanager
def _trying(values: Values) -> Iterator[None]:
    before = [(variable, variable.value, variable.stale) for variable, _ in values]
    try:
        for variable, x in values:
            variable.set_value(x, skip_validation=True)
        yield
    finally:
        for variable, x, stale in before:
            variable.set_value(x, skip_validation=True)
            variable.stale = stale
