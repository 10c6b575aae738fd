"""Plain region branching: the baseline against which the default search is measured.

Best-first, with branching on the largest complementarity product, and every facet child solved. It has no dives,
no cuts beyond the disjunction's own, and no way to skip an adversary. It shares the package's warm-started LPs
and tolerances, and starts each child from its parent's basis. It takes one continuous linear follower, a
continuous leader and a bounded high-point relaxation.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_nrb import NumericalError, UnsupportedModelError
from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.task import Task
from pyomo_nrb._oracles.linear_moves import Responses
from pyomo_nrb._oracles.regions import optimal_region
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status

Row = tuple[Vector, float]
"""`normal @ w <= limit`."""


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    tight: tuple[tuple[int, float], ...] = ()
    """Quantities held at a bound."""
    released: tuple[tuple[int, int], ...] = ()
    """The follower's quantities, and their sides, whose multiplier is zero."""
    rows: tuple[Row, ...] = ()
    settled: frozenset[int] = frozenset()
    regions: tuple[tuple[int, bytes], ...] = ()
    """The adversaries' bases that ancestors branched on."""
    bound: float = -math.inf
    quantities: Any = None
    basis: Any = None


def _unit(normal: Vector, limit: float) -> Row:
    length = max(1.0, float(np.linalg.norm(normal)))
    return np.where(np.abs(normal) > tolerances.NOISE * length, normal / length, 0.0), float(limit) / length


class Search:
    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.nodes, self.bound, self.point = 0, -math.inf, None
        self._problem, self._clock = problem, clock
        self._lp = LinearProgram(problem.matrix, problem.cost, problem.lower, problem.upper, clock)
        self._responses = Responses(problem, problem.followers[0], clock)
        self._rows: tuple[Row, ...] = ()
        self._last: Node | None = None
        self._bilevel_feasible = False

    def run(self) -> Status:
        """The first robust point that a best-first search meets is optimal."""
        order = itertools.count(step=-1)  # among equal bounds, the newest first
        root = self._solved(None, Node())
        queue = [(root.bound, next(order), root)] if root else []
        while queue:
            self._clock.remaining()
            self.bound, _, node = heapq.heappop(queue)
            self.nodes += 1
            children = self._on_complementarity(node) or self._on_region(node)
            if children is None:
                self.point = node.quantities[: self._problem.width]
                return Status.OPTIMAL
            for child in filter(None, children):
                heapq.heappush(queue, (child.bound, next(order), child))
        return Status.NOT_ROBUST if self._bilevel_feasible else Status.BILEVEL_INFEASIBLE

    def _on_complementarity(self, node: Node) -> list[Node | None] | None:
        """None if the follower is optimal. An empty child is None."""
        responses = self._responses
        room = responses.room(node.quantities)
        for i, side in node.released:
            (room.up if side > 0 else room.down)[i] = side * math.inf
        if responses.improve(room) is LPStatus.UNBOUNDED:  # its dual is infeasible
            return [None]
        multipliers = responses.follower_lp.multipliers()
        slacks, sizes = np.where(multipliers > 0, -room.down, room.up), np.abs(multipliers)
        pairs = np.flatnonzero((sizes > tolerances.LP) & (slacks > tolerances.FEASIBLE) & (slacks < math.inf))
        for i in pairs[np.argsort(-sizes[pairs] * slacks[pairs], kind="stable")].tolist():
            side = -1 if multipliers[i] > 0 else 1
            held = (int(responses.owned[i]), float((responses.upper if side > 0 else responses.lower)[i]))
            if held not in node.tight:  # else its slack is rounding error
                tight = replace(node, tight=(*node.tight, held), released=(*node.released, (i, -side)))
                return [self._solved(node, tight), replace(node, released=(*node.released, (i, side)))]
        return None

    def _on_region(self, node: Node) -> Iterator[Node | None] | None:
        """None if the point is robust."""
        self._bilevel_feasible = True
        problem, responses = self._problem, self._responses
        room = responses.room(node.quantities)
        responses.place_adversary(room)
        worst, largest = None, 0.0
        for k, protected in enumerate(problem.protected):
            if k not in node.settled:
                normal, limit = problem.inequality(protected)
                rise = responses.worst_rise(normal[responses.follower.columns])
                violation = normal @ node.quantities[: problem.width] + rise - limit
                if violation > max(largest, tolerances.FEASIBLE + tolerances.NOISE * abs(limit)):
                    worst, largest = k, violation
        if worst is None:
            return None
        return iter(()) if largest == math.inf else self._children(node, worst, room)

    def _children(self, node: Node, k: int, room: Any) -> Iterator[Node | None]:
        responses, follower = self._responses, self._responses.follower
        normal, limit = self._problem.inequality(self._problem.protected[k])
        direction = normal[follower.columns]
        responses.worst_rise(direction)  # later rows have moved the basis
        region = optimal_region(responses, room, direction)
        slopes, constant = region.expand(region.worst)
        normal[follower.columns] = 0
        cut = _unit(normal + slopes, limit - constant)
        yield self._solved(node, replace(node, rows=(*node.rows, cut), settled=node.settled | {k}))

        # Rounding can leave a basis optimal just beyond its own facet. Stepping further ends that.
        stretch = 10.0 ** node.regions.count((k, region.key))
        outside = replace(node, regions=(*node.regions, (k, region.key)))
        rows = (*node.rows, (-cut[0], -cut[1]))
        at = np.append(node.quantities[region.parameters], [follower.cost @ node.quantities[follower.columns], 1])
        for i in np.argsort(region.facets @ at / np.linalg.norm(region.facets[:, :-1], axis=1), kind="stable"):
            slopes, constant = region.expand(region.facets[i])
            normal, limit = _unit(slopes, -constant)
            limit -= stretch * (tolerances.FACET + tolerances.NOISE * abs(limit))
            child = self._solved(node, replace(outside, rows=(*rows, (normal, limit))))
            if child:  # after an empty child, the facet's inner side is implied
                rows = (*rows, (-normal, -limit))
                yield child

    def _solved(self, parent: Node | None, node: Node) -> Node | None:
        problem, lp = self._problem, self._lp
        lower, upper = problem.lower.copy(), problem.upper.copy()
        for quantity, value in node.tight:
            lower[quantity], upper[quantity] = max(lower[quantity], value), min(upper[quantity], value)
        if (lower > upper).any():
            return None
        if parent is not None and (self._last is None or parent.basis is not self._last.basis):
            self._load(parent.rows)
            lp.restore_basis(parent.basis)
        self._load(node.rows)
        self._last = None
        lp.set_bounds(lower, upper)
        status = lp.solve()
        if status is LPStatus.UNBOUNDED:
            raise UnsupportedModelError("Plain region branching needs a bounded high-point relaxation.")
        if status is LPStatus.OPTIMAL:
            self._last = replace(node, bound=lp.value(), quantities=lp.quantities(), basis=lp.save_basis())
        return self._last

    def _load(self, rows: tuple[Row, ...]) -> None:
        shared = 0
        while shared < min(len(rows), len(self._rows)) and rows[shared] is self._rows[shared]:
            shared += 1
        self._lp.keep_rows(self._problem.matrix.shape[0] + shared)
        for normal, limit in rows[shared:]:
            self._lp.add_row(normal, limit)
        self._rows = rows


def solve(task: Task) -> Outcome:
    """A method for the package's solver, which reads and scales the model before and verifies the answer after."""
    problem = task.scaled.problem
    if len(problem.followers) != 1 or not problem.followers[0].linear or problem.step.any():
        raise UnsupportedModelError("Plain region branching takes continuous linear models with one follower.")
    search, detail = Search(problem, task.clock), ""
    try:
        status = search.run()
    except OutOfTime:
        status = Status.TIME_LIMIT
    except NumericalError as error:
        status, detail = Status.NUMERICAL_ERROR, str(error)
    origin = float(task.reading.problem.cost @ task.scaled.column_origin)
    return Outcome(
        status,
        point=None if search.point is None else task.scaled.outward(search.point),
        bound=search.bound * abs(problem.objective_scale) + origin,
        nodes=search.nodes,
        method="plain",
        detail=detail,
    )
