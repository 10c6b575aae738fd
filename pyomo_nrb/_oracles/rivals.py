"""Responses that would refute a point: a better one, or near-optimal ones that break a row. Each is found globally.

A rival's expressions have twice the problem's columns: column `width + c` is its own value for the follower's c.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.descent import descended, exact_minimum
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import derivative, minus, substituted, times, total
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import Expression, column, number
from pyomo_nrb._problem.functions import Condition, Functions, NonlinearProgram

_NODES, _DEPTH_NODES = 200_000, 300
_TIE = 4 * tolerances.LP  # a loss this small counts as none, to be stricter than the check
MAGNIFIED = 64.0
"""A better response's gain counts this often. Near a minimum, a cut's tolerance acts by its square root."""
_LEAST_WEIGHT = 1e-2


@dataclass(frozen=True, eq=False)
class Part:
    """One follower's share of a rival."""

    columns: list[int]
    cost: Expression
    conditions: list[Condition]
    loss: Expression
    """Its cost, less that of the point's response."""
    delta: float


class Rival:
    """It refutes a point if it meets `conditions`, with a positive `gain`."""

    def __init__(self, functions: Functions, followers: Sequence[int], excess: Expression | None, clock: Clock) -> None:
        """With `excess` it is the adversary that raises that; without, a better response of one follower."""
        problem, self._clock, self.is_adversary = functions.problem, clock, excess is not None
        self.width, self._name = problem.width, problem.followers[followers[0]].name
        members = [problem.followers[j] for j in followers]
        own = {c: column(self.width + c) for follower in members for c in follower.columns.tolist()}
        self.columns = [self.width + c for c in own]
        self.parts = []
        for follower in members:
            cost, rows = functions.cost(follower), functions.conditions(follower.rows.tolist())
            rows = [Condition(substituted(row.excess, own), row.equality) for row in rows]
            mine, columns = substituted(cost, own), (self.width + follower.columns).tolist()
            self.parts.append(Part(columns, mine, rows, minus(mine, cost), follower.delta or 0.0))
        self.gain = times(-MAGNIFIED, self.parts[0].loss) if excess is None else substituted(excess, own)
        self.near = {
            Condition(minus(part.loss, part.delta)): part
            for part in self.parts
            if excess is not None and part.delta < math.inf
        }
        self.conditions = [*(row for part in self.parts for row in part.conditions), *self.near]
        box = functions.box()
        self.box = NonlinearProgram(2 * box.lower, 2 * box.upper, 2 * box.step)

    def best(self, point: Vector, gap: float = tolerances.GENERAL, nodes: int = _NODES) -> Vector | None:
        """`point`, followed by the rival with the largest gain. None if there is no feasible one.

        An adversary expects optimal responses in `point`."""
        pair = np.tile(point, 2)
        program = self._program(pair, self.conditions)
        goal = self._fixed(times(-1.0, self.gain) if self.is_adversary else self.parts[0].cost, pair)
        found = exact_minimum(program, goal, pair, self._clock, gap, nodes)
        if found.bound < math.inf and (found.point is None or not found.proven):
            raise NumericalError(f"SCIP could not solve follower '{self._name}' globally. Tighten its bounds.")
        return found.point

    def settled(self, pair: Vector) -> Vector:
        """With each follower that has no tolerance at its nearest local minimum."""
        for part in self.parts:
            if not (self.is_adversary and part.delta):
                program = self._program(pair, part.conditions)
                pair = descended(program, self._fixed(part.cost, pair), pair, part.columns)
        return pair

    def deepest(self, pair: Vector) -> Vector | None:
        """The rival that, to first order, goes on refuting for the longest step of the leader's."""
        loss = times(-1.0 if self.is_adversary else -1 / MAGNIFIED, self.gain)
        values, rows = pair.tolist(), [*self.conditions, Condition(loss)]
        program = self._program(pair, rows)
        # A column on its bound is likely to stay there.
        loose = [c for c in range(self.width) if self.box.lower[c] < values[c] < self.box.upper[c]]
        weights = {
            i: math.hypot(*(np.nan_to_num(derivative(row.excess, c).at(values), nan=1.0) for c in loose))
            for i, row in enumerate(rows)
            if not row.equality and (self.moves(row) or self._has_moving_equality or i == len(rows) - 1)
        }
        if len(weights) == 1:
            return None
        depth, largest = program.new(0, 1), max(weights.values()) or 1.0
        for i, weight in weights.items():
            room = times(max(weight / largest, _LEAST_WEIGHT), depth)
            program.conditions[i] = Condition(total([program.conditions[i].excess, room]))
        gap = max(tolerances.GENERAL, 1e-3 * min(1.0, -loss.at(values)))
        found = exact_minimum(program, times(-1.0, depth), np.append(pair, 0), self._clock, gap, _DEPTH_NODES).point
        return None if found is None else found[:-1]

    def moves(self, condition: Condition) -> bool:
        """Whether the point has a say in it."""
        return min(condition.excess.columns(), default=self.width) < self.width

    @cached_property
    def _has_moving_equality(self) -> bool:
        return any(row.equality and self.moves(row) for row in self.conditions)

    def _fixed(self, node: Expression, pair: Vector) -> Expression:
        return substituted(node, {c: number(pair[c]) for c in node.columns() if c < self.width})

    def _program(self, pair: Vector, conditions: Sequence[Condition]) -> NonlinearProgram:
        """Rows give way by the rounding error that the point's own response has in them."""
        program, values = self.box.copy(), 2 * pair[: self.width].tolist()
        for row in conditions:
            error = row.excess.at(values) if row in self.conditions else 0.0
            allowed = error if abs(error) <= tolerances.VERIFY and (row.equality or error > 0) else 0.0
            if row in self.near:
                allowed = _TIE * max(1, abs(self.near[row].cost.at(values)))
            program.require(minus(self._fixed(row.excess, pair), allowed), row.equality)
        return program
