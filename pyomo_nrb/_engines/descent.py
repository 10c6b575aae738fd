"""The local minimum next to a point. A global solver's tolerance of 1e-9 on a cost leaves 3e-5 on its argument."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.scip import Minimum, minimise
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import derivative
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import Expression
from pyomo_nrb._problem.functions import Condition, NonlinearProgram

_REACH, _STEEP = 0.05, 1e8
_CORRECTIONS, _EXACT = 25, 1e-13
_FIRST_NODES, _STALLED = 500, 1e-5


def exact_minimum(
    program: NonlinearProgram, goal: Expression, start: Vector, clock: Clock, gap: float, nodes: int
) -> Minimum:
    """A global minimum that is feasible to rounding error: one that is slightly infeasible could be slightly better
    than any feasible point. The columns that nothing mentions keep their values in `start`."""
    mentioned = sorted(goal.columns().union(*(row.excess.columns() for row in program.conditions)))
    found = Minimum(math.inf)
    for tolerance in (tolerances.GENERAL, tolerances.LP):  # at the second, SCIP is slow and its LP solver complains
        latest = _global(program, goal, clock, tolerance, gap, nodes if found.point is None else _FIRST_NODES)
        if found.point is not None and (latest.point is None or not latest.proven):
            break
        if latest.point is None:
            return latest
        point = start.copy()
        point[mentioned] = latest.point[mentioned]
        point = descended(program, goal, point, mentioned)
        found = dataclasses.replace(latest, point=point)
        if all(row.violation(point.tolist()) <= tolerances.LP for row in program.conditions):
            break
    return found


def _global(
    program: NonlinearProgram, goal: Expression, clock: Clock, tolerance: float, gap: float, nodes: int
) -> Minimum:
    """Where large terms cancel, SCIP's bound stalls just short of its best point. That counts as a proof."""
    found = minimise(program, goal, clock, tolerance, gap, min(nodes, _FIRST_NODES))
    if found.proven:
        return found
    clock.remaining()
    value = math.inf if found.point is None else goal.at(found.point.tolist())
    if value - found.bound <= _STALLED * max(1, abs(found.bound)) < math.inf:
        return dataclasses.replace(found, proven=True)
    if nodes > _FIRST_NODES:
        found = minimise(program, goal, clock, tolerance, max(gap, _STALLED / 2), nodes)
        clock.remaining()
    return found


def descended(program: NonlinearProgram, goal: Expression, start: Vector, columns: Sequence[int]) -> Vector:
    """Only the continuous ones of `columns` move. Returns `start` if no feasible minimum is that near."""
    free = [c for c in columns if not program.step[c] and program.lower[c] < program.upper[c]]
    if not free:
        return start
    values, reach = start.tolist(), _REACH * np.maximum(1, np.abs(start[free]))
    lower = np.maximum(np.array(program.lower)[free], start[free] - reach)
    upper = np.minimum(np.array(program.upper)[free], start[free] + reach)

    def function(nodes: Sequence[Expression], sign: float) -> Callable[[Vector], Vector]:
        def at(moved: Vector) -> Vector:
            for c, x in zip(free, np.clip(moved, lower, upper).tolist(), strict=True):
                values[c] = x
            return sign * np.nan_to_num([node.at(values) for node in nodes], nan=_STEEP).clip(-1e15, 1e15)

        return at

    def slopes(node: Expression, sign: float) -> Callable[[Vector], Vector]:
        return function([derivative(node, c) for c in free], sign)

    moving = [condition for condition in program.conditions if condition.excess.columns().intersection(free)]
    rows: list[dict[str, Any]] = [
        {"type": "eq" if row.equality else "ineq", "fun": function([row.excess], -1), "jac": slopes(row.excess, -1)}
        for row in moving
    ]

    def projected(moved: Vector) -> Vector:
        """Newton's method removes the violation that is left."""
        for _ in range(_CORRECTIONS):
            rooms = np.array([row["fun"](moved)[0] for row in rows])
            tight = [i for i, row in enumerate(moving) if row.equality or rooms[i] < tolerances.LP]
            if not any(rooms[i] < -_EXACT or (moving[i].equality and rooms[i] > _EXACT) for i in tight):
                break
            jacobian = np.array([rows[i]["jac"](moved) for i in tight]) * ((lower < moved) & (moved < upper))
            moved = np.clip(moved - np.linalg.lstsq(jacobian, rooms[tight], rcond=None)[0], lower, upper)
        return moved

    cost, bounds = function([goal], 1), list(zip(lower, upper, strict=True))
    with np.errstate(all="ignore"):
        found = minimize(
            lambda moved: cost(moved)[0],
            np.clip(start[free], lower, upper),
            jac=slopes(goal, 1),
            method="SLSQP",
            bounds=bounds,
            constraints=rows,
            options={"ftol": 1e-20, "maxiter": 40},
        ).x
        point = start.copy()
        for trial in (found, start[free]):
            point[free] = projected(np.clip(trial, lower, upper))
            if (np.abs(point - start)[free] < 0.99 * reach).all() and _is_better(moving, goal, point, start):
                return point
    return start


def _is_better(moving: list[Condition], goal: Expression, point: Vector, start: Vector) -> bool:
    before = max((row.violation(start.tolist()) for row in moving), default=0.0)
    after = max((row.violation(point.tolist()) for row in moving), default=0.0)
    # A start that is slightly infeasible may cost less than any feasible point, by a root where a row is flat.
    allowed = 4 * before**0.25 if before > tolerances.LP else math.sqrt(max(before, 0.0))
    return after <= tolerances.LP / 10 and goal.at(point.tolist()) <= goal.at(start.tolist()) + allowed
