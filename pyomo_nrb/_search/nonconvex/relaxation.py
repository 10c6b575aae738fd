"""The problem without the followers' optimality, but with what is known to follow from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.scip import Minimum, minimise
from pyomo_nrb._formulations.fritz_john import add_fritz_john
from pyomo_nrb._formulations.stored_responses import Cut, Written
from pyomo_nrb._oracles.base import linking
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import ZERO, domain_of, minus, nodes_of, range_of, total
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import number
from pyomo_nrb._problem.functions import Functions, NonlinearProgram
from pyomo_nrb._search.nonconvex.cells import FIRST_NODES, Cell

_HEAD_START, _PATIENCE = 0.2, 5.0  # work


class Relaxation:
    def __init__(self, functions: Functions, clock: Clock, options: Mapping[str, Any] | None) -> None:
        """`options` are SCIP's."""
        self._problem = problem = functions.problem
        self._clock, self._options, self.nodes = clock, options, 0
        self.goal, self.rows = functions.objective(), functions.conditions(range(problem.matrix.shape[0]))
        self.seen = np.zeros(problem.width, dtype=bool)
        """Per column: whether it is the leader's, and some follower depends on it."""
        self._box = functions.box()
        self._margin = self._box.new(0, math.inf)
        self._base = base = self._box.copy()
        base.conditions += self.rows
        for protected in problem.protected:
            base.require(total([functions.excess(protected), self._margin]))
        for follower in problem.followers:
            self.seen[linking(problem, follower)] = True
            for node in nodes_of(functions.cost(follower)):
                least = domain_of(node)
                if least is not None and range_of(node.arguments[0], base.lower, base.upper)[0] < least:
                    base.require(minus(number(least), node.arguments[0]))
        self._first_order = NonlinearProgram(base.lower, base.upper, base.step)  # it shares the columns
        curved = [add_fritz_john(self._first_order, functions, follower) for follower in problem.followers]
        self._spent = {False: 0.0, True: _HEAD_START} if any(curved) else {False: _PATIENCE, True: 0.0}
        """The work on solves, by whether they had the first-order conditions. Those leave few rounds to do, but with
        curved rows they can make each round much harder."""

    def solve(self, cell: Cell, gap: float, cutoff: float, margin: float = 0.0) -> Minimum:
        program, before = self._base.copy(), self._clock.work
        for c, low, high in zip(cell.columns.tolist(), cell.lower.tolist(), cell.upper.tolist(), strict=True):
            program.lower[c], program.upper[c] = low, high
        _fix(program, {self._margin.arguments[0]: margin})
        for cut in cell.cuts:
            cut.write(program, number(margin))
        has_first_order = self._spent[True] <= self._spent[False]
        if has_first_order:
            program.conditions += self._first_order.conditions
            program.pairs += self._first_order.pairs
        found = minimise(program, self.goal, self._clock, tolerances.GENERAL, gap, cell.nodes, self._options, cutoff)
        # Turns go to the kind that ends its searches.
        self._spent[has_first_order] += (self._clock.work - before) * (
            0.25 if found.proven and has_first_order else 1 if found.proven else 4
        )
        self.nodes += found.nodes
        return found

    def completed(self, point: Vector) -> Vector | None:
        """With the best values for what no follower sees."""
        program, settled = self._base.copy(), np.flatnonzero(self.seen | ~self._problem.decisions).tolist()
        _fix(program, {self._margin.arguments[0]: 0.0, **{c: point[c] for c in settled}})
        found = minimise(program, self.goal, self._clock, tolerances.GENERAL, tolerances.VERIFY, FIRST_NODES).point
        return None if found is None else found[: len(point)]

    def trial(self, cut: Cut, margin: float) -> Written | None:
        """None unless it removes the point that its rival refutes."""
        program = self._box.copy()
        if (written := cut.write(program, number(margin))) is None:
            return None
        _fix(program, dict(enumerate(cut.path.values[: self._problem.width])))
        found = minimise(program, ZERO, self._clock, tolerances.GENERAL, 1.0, FIRST_NODES)
        return written if found.bound == math.inf else None

    def add_everywhere(self, cut: Cut) -> None:
        cut.write(self._base, self._margin)


def _fix(program: NonlinearProgram, values: Mapping[int, float]) -> None:
    for c, x in values.items():
        program.lower[c] = program.upper[c] = float(x)
