"""Cuts against an integer follower, from the responses that refute a solution.

A response z refutes (x, v) if it satisfies a system of inequalities: the follower's rows, and that z is better
than v, or is near-optimal and exceeds its allowance. A cut says that one of them fails.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._checking.arrays import dense, numbers
from pyomo_nrb._checking.examiner import Examiner
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.vertices import dual_vertices
from pyomo_nrb._errors import UnsupportedModelError, VertexLimitError
from pyomo_nrb._methods.reformulation.cuts import Option
from pyomo_nrb._modeling.convex.function import Function, constant, is_number, total
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._modeling.walking import variables_in
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.system import Dual
from pyomo_nrb._transformations.adversary import Safeguard

_WORTHWHILE = 200  # combinations; where the projection is optional, a longer disjunction costs more than it saves

_Cuts = Iterator[list[Option]]
_Test = tuple[Function, bool]
"""z passes if the function is nonnegative at it; or positive, if the flag is set."""


class Responses:
    def __init__(self, reading: Reading, j: int, vertex_limit: int, clock: Clock) -> None:
        self._reading, self._j, self._vertex_limit, self._clock = reading, j, vertex_limit, clock
        self.program = program = reading.programs[j]
        self._rooms = [row.room * sign for row in program.rows for sign in ((1.0, -1.0) if row.equality else (1.0,))]
        self._continuous = np.flatnonzero(~program.integer).tolist()
        self._moving = [bool(self._leaders([room])) for room in self._rooms]
        self._combinations: dict[Any, Vector | None] = {}

    def optimality_cuts(self, better: Vector, examiner: Any) -> Iterator[_Cuts]:
        """Rounds of cuts. A later round is for when the earlier ones leave the solution standing, on a tie."""
        yield self._optimality(better)
        yield self._at_this_decision(None, better)
        clear = examiner.clear_of_ties(None) if isinstance(examiner, Examiner) else None
        if clear is not None:
            yield self._optimality(clear)

    def robustness_cuts(self, safeguard: Safeguard, worst: Vector, margin: float, examiner: Any) -> Iterator[_Cuts]:
        """As `optimality_cuts`. `margin` is the row's, and is negative."""
        direction = self._reading.direction(safeguard.protected, self._j)
        rise = float(dense(direction, len(worst)) @ (worst - numbers(self.program.variables)))
        if rise <= safeguard.allowance.value:
            return
        cuts = list(self._robustness(safeguard, worst))
        if self._continuous and self._combinations[safeguard.protected] is None and isinstance(examiner, Examiner):
            # A continuous part has spent all of delta, so the least change of price would dodge that cut.
            allowed = max(safeguard.allowance.value, rise + margin)
            for share in (1e-1, 1e-3, 1e-5):
                threat = examiner.cheapest(direction, allowed + max(share * (rise - allowed), tolerances.VERIFY / 2))
                cuts += [] if threat is None else self._robustness(safeguard, threat)
        yield iter(cuts)
        yield self._at_this_decision(safeguard, worst)
        clear = examiner.clear_of_ties(direction) if isinstance(examiner, Examiner) else None
        if clear is not None:
            yield self._robustness(safeguard, clear)

    def _optimality(self, better: Vector) -> _Cuts:
        cost = self.program.cost
        yield from self._cuts(None, [(constant(cost.at(self.program.variables)) - cost, True)], better)

    def _robustness(self, safeguard: Safeguard, threat: Vector) -> _Cuts:
        variables, cost = self.program.variables, self.program.cost
        direction, delta = (
            self._reading.direction(safeguard.protected, self._j),
            self._reading.problem.followers[self._j].delta,
        )
        tests = [(direction - constant(direction.at(variables) + safeguard.allowance), True)]
        if delta != math.inf:
            tests.append((constant(cost.at(variables) + delta) - cost, False))
        yield from self._cuts(safeguard.protected, tests, threat)

    def _at_this_decision(self, safeguard: Safeguard | None, response: Vector) -> _Cuts:
        """If the follower sees only integers of the leader's: they change, or the response stands as it is."""
        function = (
            self.program.cost * -1.0 if safeguard is None else self._reading.direction(safeguard.protected, self._j)
        )
        seen = self._leaders([*self._rooms, self.program.cost, function])
        if all(variable.is_integer() for variable in seen):
            changes = [Option(sign * (v - round(v.value)), strict=True) for v in seen for sign in (1, -1)]
            rise = self._at(function, response.tolist()) - function.at(self.program.variables)
            yield [*changes, Option((0 if safeguard is None else safeguard.allowance) - rise)]

    def _cuts(self, key: Any, tests: list[_Test], response: Vector) -> _Cuts:
        system = [(room, False) for room in self._rooms] + tests
        if self._continuous and key not in self._combinations:
            self._combinations[key] = self._eliminate([function for function, _ in system])
        combinations = self._combinations.get(key)
        if combinations is not None:
            point = np.where(self.program.integer, response, 0).tolist()
            combined = (
                (total(system[i][0] * weights[i].item() for i in used), any(system[i][1] for i in used))
                for weights in combinations
                for used in [np.flatnonzero(weights).tolist()]
            )
            yield self._failures(combined, point)
            return
        moving = [(room, False) for room, moves in zip(self._rooms, self._moving, strict=True) if moves]
        yield self._failures(moving + tests, response.tolist())
        if not self._continuous and all(function.is_affine for function, _ in system):
            # The same move, from wherever v is.
            move = response - np.round(numbers(self.program.variables))
            shifted = [variable + step for variable, step in zip(self.program.variables, move.tolist(), strict=True)]
            nearer = [
                (room, False)
                for room in self._rooms
                if not room.has_numeric_slopes or sum(slope * move[k] for k, slope in room.linear.items()) < 0
            ]
            yield self._failures(nearer + tests, shifted)

    def _failures(self, tests: Any, point: Sequence[Any]) -> list[Option]:
        return [Option(-self._at(function, point), strict=not strict) for function, strict in tests]

    def _at(self, function: Function, point: Sequence[Any]) -> Any:
        return function.at_copy(point, dict(zip(map(id, self.program.variables), point, strict=True)))

    def _eliminate(self, system: list[Function]) -> Vector | None:
        """The extreme combinations of the system in which the continuous variables cancel (Farkas' lemma).

        None if they cannot be had and are not needed: the response's continuous part then stays as it is.
        """
        rooms = [room for room in self._rooms if not room.is_affine or any(k in room.linear for k in self._continuous)]
        culprit = next((v for v in self._leaders(rooms) if not v.is_integer()), None)
        slopes = [[function.linear.get(k, 0.0) for k in self._continuous] for function in system]
        reason = "their terms are not linear with constant coefficients"
        if all(function.is_affine for function in system) and all(is_number(s) for row in slopes for s in row):
            own = sparse.csr_array(np.column_stack([slopes, np.ones(len(system))]))
            dual = Dual(own, np.zeros(len(system), dtype=bool), np.eye(1, own.shape[1], own.shape[1] - 1)[0])
            try:
                found = dual_vertices(
                    dual, "", self._vertex_limit if culprit is not None else 10 * _WORTHWHILE, self._clock
                )
                return found if culprit is not None or len(found) <= _WORTHWHILE else None
            except VertexLimitError:
                reason = f"that takes more than vertex_limit={self._vertex_limit} combinations"
        if culprit is None:
            return None
        raise UnsupportedModelError(
            f"The continuous '{culprit.name}' limits continuous variables of the mixed-integer follower "
            f"'{self.program.name}', so no finite set of responses is enough. Nor can those variables be eliminated: "
            f"{reason}. Let '{culprit.name}' take integer multiples of a step."
        )

    def _leaders(self, functions: list[Function]) -> list[Any]:
        own = self.program.rules.positions
        found = (v for f in functions for v in variables_in(f.at(self.program.variables), include_fixed=False))
        return list({id(variable): variable for variable in found if id(variable) not in own}.values())
