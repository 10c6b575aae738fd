"""Give an external solver a model whose numbers it can tell apart, and believe it no further than that.

Its tolerances are absolute. In the user's units a whole slack or multiplier can fall below them, or drown beside a
loose bound, and the solver then proves a wrong bound, which no check of the point would notice.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from pyomo_nrb._engines.clock import OutOfTime
from pyomo_nrb._engines.stopping import stoppable
from pyomo_nrb._errors import NumericalError, UnsupportedModelError
from pyomo_nrb._methods import branch
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.progress import Progress
from pyomo_nrb._methods.reformulation.flat import without_flat_powers
from pyomo_nrb._methods.reformulation.restating import Restated
from pyomo_nrb._methods.reformulation.sizing import Sizing, Units
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.loose import Tamed, tamed
from pyomo_nrb._presolve.range import describe_bound, narrowest_column, widest_row
from pyomo_nrb._presolve.reach import Slope
from pyomo_nrb._presolve.scaling import Scaled, scale
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import INFEASIBLE, STOPPED, Status
from pyomo_nrb._verification.check import check_point, is_held

_SPREAD = 2.0**13  # between the units of the columns and rows, and 1
_SPREAD_WITH_TERMS = 2.0**10
_STRICTER = 10

_Solve = Callable[[Task], Outcome]


def in_good_units(task: Task, solve: _Solve) -> Outcome:
    """`solve` on the task, or on the same one restated. The outcome is in the task's own units."""
    sizing = Sizing(task.reading)
    shift = stoppable(sizing.shift, task.clock)
    if shift is None:
        return _without_loose_bounds(task, sizing, solve)
    restated = stoppable(lambda: Restated(task.reading, task.reading.problem, shift), task.clock)
    if not _is_as_convex(restated.reading, task.reading):
        return _believed(task, solve(task), "a follower cannot be restated nearer to zero")
    inner = _with_reading(task, restated.reading)
    return restated.outward(_without_loose_bounds(inner, Sizing(inner.reading), solve))


def by_branching(task: Task) -> Outcome:
    return branch.solve(dataclasses.replace(task, progress=Progress(task.scaled.problem, task.clock, task.log)))


def _without_loose_bounds(task: Task, sizing: Sizing, solve: _Solve) -> Outcome:
    problem = task.reading.problem
    scaled = sizing.scaled(problem)
    smaller = stoppable(lambda: tamed(problem, scaled, task.clock, _slope(task.reading, scaled)), task.clock)
    gone = smaller.doubtful + smaller.relaxed
    if not gone:
        return _believed(task, *_solved(task, sizing, smaller.problem, solve))
    try:
        outcome, doubt = _solved(task, sizing, smaller.problem, solve)
    except UnsupportedModelError:  # it may need those bounds
        outcome, doubt = Outcome(Status.NONE_FOUND), ""
    broken = _broken(problem, smaller, outcome)
    culprit = describe_bound(problem, *(broken or gone)[0])
    outcome = dataclasses.replace(outcome, point=None) if broken else outcome
    decided = outcome.point is not None and outcome.status is not Status.UNBOUNDED
    if decided or outcome.status in STOPPED or (outcome.status in INFEASIBLE and not smaller.doubtful):
        return _believed(task, outcome, culprit if smaller.doubtful else doubt)
    task.log(f"Solving again with the loose bounds, since {culprit} may matter.")
    return _believed(task, _solved(task, sizing, _with_bounds(problem, smaller), solve)[0], culprit)


def _solved(task: Task, sizing: Sizing, problem: Problem, solve: _Solve) -> tuple[Outcome, str]:
    """Also returns what is still beyond a solver's precision, if anything is."""
    reading, unchanged = task.reading, problem is task.reading.problem
    units = sizing.units(problem)
    flat = any(without_flat_powers(reading, j) is not None for j in reading.programs)
    if unchanged and not flat and _is_ordinary(problem, len(reading.variables), units):
        return solve(task), widest_row(problem)
    restated = stoppable(lambda: Restated(reading, problem, units), task.clock)
    inner = restated.reading
    if not _is_as_convex(inner, reading):
        if not unchanged:
            return _solved(task, sizing, reading.problem, solve)[0], "a follower is convex only within loose bounds"
        return solve(task), "a follower cannot be restated in better units"
    outcome = restated.outward(solve(_with_reading(task, inner, units.objective)))
    if outcome.status not in STOPPED and _fails(task, outcome):
        task.log("The solution is not accurate enough in the model's own units; solving again.")
        stricter = dataclasses.replace(task, config=task.config({"tolerance": task.config.tolerance / _STRICTER}))
        outcome = restated.outward(solve(_with_reading(stricter, inner, units.objective)))
    return outcome, widest_row(inner.problem) or narrowest_column(inner.problem)


def _fails(task: Task, outcome: Outcome) -> bool:
    """Whether the check refuses its point: a tolerance does not mean quite the same in all units."""
    problem = task.reading.problem
    if outcome.point is None or not all(is_held(problem, follower) for follower in problem.followers):
        return False
    if problem.terms is not None and not problem.terms.can_evaluate:
        return False
    try:
        check = check_point(problem, outcome.point, task.config.tolerance, task.clock)
    except (NumericalError, OutOfTime):
        return False
    return not check.ok and outcome.status is not Status.UNBOUNDED


def _with_reading(task: Task, reading: Reading, objective_unit: float = 1.0) -> Task:
    return dataclasses.replace(
        task, reading=reading, scaled=scale(reading.problem), memory=None, objective_unit=objective_unit
    )


def _is_as_convex(restated: Reading, original: Reading) -> bool:
    return all(
        a.convex >= b.convex for a, b in zip(restated.problem.followers, original.problem.followers, strict=True)
    )


def _is_ordinary(problem: Problem, count: int, units: Units) -> bool:
    rows = units.quantities[problem.width :][: None if problem.epigraph is None else -1]  # an objective keeps its own
    sizes = np.concatenate([[1, units.objective], units.quantities[:count], rows, units.costs])
    spread = _SPREAD if problem.terms is None else _SPREAD_WITH_TERMS
    return bool(sizes.max() <= spread * sizes.min())


def _believed(task: Task, outcome: Outcome, doubt: str) -> Outcome:
    """With a doubt, the solver has proven nothing."""
    claims = outcome.status in (*INFEASIBLE, Status.OPTIMAL) or outcome.bound > -math.inf
    if not doubt or not claims or outcome.method == "branch":
        return outcome
    exact = task.config.method not in ("heuristic", "local") and task.node_limit is None
    if exact and outcome.status not in STOPPED and task.reading.problem.is_linear:
        task.log(f"Nothing is proven, since {doubt}; settling that by region branching.")
        return by_branching(task)
    status = outcome.status
    if status in (*INFEASIBLE, Status.OPTIMAL):
        status = Status.NUMERICAL_ERROR if outcome.point is None else Status.FEASIBLE
    detail = f"The solver's bound is not believed, since {doubt}. Use a realistic number there, or None for no bound."
    return dataclasses.replace(outcome, status=status, bound=-math.inf, rows=(), margin=None, prover="", detail=detail)


def _broken(problem: Problem, smaller: Tamed, outcome: Outcome) -> list[tuple[int, int]]:
    """The dropped bounds that the outcome's point goes beyond."""
    if outcome.point is None:
        return []
    values = problem.quantities(outcome.point)
    limits = {1: problem.upper, -1: problem.lower}
    return [(q, side) for q, side in smaller.doubtful + smaller.relaxed if side * (values[q] - limits[side][q]) > 0]


def _with_bounds(problem: Problem, smaller: Tamed) -> Problem:
    lower, upper = smaller.problem.lower.copy(), smaller.problem.upper.copy()
    for quantity, side in smaller.doubtful + smaller.relaxed:
        (upper if side > 0 else lower)[quantity] = (problem.upper if side > 0 else problem.lower)[quantity]
    return dataclasses.replace(smaller.problem, lower=lower, upper=upper)


def _slope(reading: Reading, scaled: Scaled) -> Slope:
    columns = {id(variable): j for j, variable in enumerate(reading.variables)}

    def least(j: int, column: int, side: int, box: Vector) -> float:
        objective, ends = reading.follower_objectives[j], scaled.outward(box)
        try:
            slope = differentiate(objective.expr, wrt=reading.variables[column], mode=Modes.reverse_symbolic)
        except DifferentiationException:
            return -math.inf
        ranges = Box(lambda variable: tuple(ends[:, columns[id(variable)]].tolist()))
        return float(ranges.range(side * int(objective.sense) * slope)[0] * scaled.units[column] / scaled.cost_units[j])

    return least
