"""Check the model's current values, whatever its followers are."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_nrb._checking.arrays import dense, numbers
from pyomo_nrb._checking.examiner import Examiner
from pyomo_nrb._checking.globally import GlobalExaminer, worst_together
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._errors import NumericalError, UnsupportedModelError
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._verification.check import Check, Optimality, WorstCase, check_point


class Inspection:
    """`point` holds the model's values. `check` is the result."""

    def __init__(self, reading: Reading, scaled: Scaled, point: Vector, tolerance: float, clock: Clock) -> None:
        self._reading, self._scaled, self._point, self._tolerance, self._clock = (
            reading,
            scaled,
            point,
            tolerance,
            clock,
        )
        self.examiners: dict[int, Examiner | GlobalExaminer] = {}
        """Of the followers in `reading.programs` that have an optimum."""
        self._global: dict[int, GlobalExaminer] = {}
        self._linear = self.check = check_point(scaled, point, tolerance, self._summands())
        if not reading.programs:
            return
        followers = tuple(
            self._optimality(j) if j in reading.programs else f for j, f in enumerate(self._linear.followers)
        )
        self.check = dataclasses.replace(
            self._linear,
            followers=followers,
            worst_cases=tuple(map(self._completed, self._linear.worst_cases)),
            wrong_duals=tuple(name for j in self.examiners for name in self._wrong_duals(j)),
        )

    def with_details(self) -> Check:
        """With what only a report needs: each near-optimal set's extent, and the multipliers."""
        followers = list(self.check.followers)
        for j, examiner in self.examiners.items():
            follower = self._reading.problem.followers[j]
            known = examiner.prices() if isinstance(examiner, Examiner) else {}
            prices = [known.get(id(self._reading.constraints[row]), math.nan) for row in follower.rows]
            try:
                bounded = None if follower.delta is None else examiner.is_bounded()
            except NumericalError:
                bounded = None
            followers[j] = dataclasses.replace(followers[j], bounded=bounded, prices=np.array(prices))
        return dataclasses.replace(self.check, followers=tuple(followers))

    def _completed(self, case: WorstCase) -> WorstCase:
        """Add the other followers' worst moves to those of the linear ones."""
        reading, protected = self._reading, case.protected
        general = [j for j in protected.followers if j in reading.programs]
        if not general or case.point is None:
            return case
        if any(j not in self.examiners for j in general):
            return WorstCase(protected, math.nan, None, False)
        found = self._worst_responses(protected, general)
        if found is None:
            return WorstCase(protected, -math.inf, None, False)
        rise, size, responses = found
        point = case.point.copy()
        for j, response in zip(general, responses, strict=True):
            point[reading.problem.followers[j].columns] = response
        margin, allowed = case.margin - rise, max(case.allowed, self._tolerance * size)
        return WorstCase(protected, margin, point, margin >= -allowed, allowed)

    def _worst_responses(self, protected: Protected, general: list[int]) -> tuple[float, float, list[Vector]] | None:
        """What they add to the row, the size of the terms that moved, and the responses."""
        reading = self._reading
        try:
            directions = [reading.direction(protected, j) for j in general]
        except UnsupportedModelError:
            body = reading.body(protected)
            together = worst_together([self._globally(j) for j in general], body)
            return together and (together[0] - float(numbers([body])[0]), abs(together[0]), together[1])
        rise, size, responses = 0.0, 0.0, []
        for j, direction in zip(general, directions, strict=True):
            try:
                response = self.examiners[j].worst(direction)
            except NumericalError:
                response = self._globally(j).worst(direction)
            if response is None:
                return None
            normal = dense(direction, len(response))
            move = response - self._point[reading.problem.followers[j].columns]
            rise, size = rise + float(normal @ move), float(np.abs(normal * response)[move != 0].max(initial=size))
            responses.append(response)
        return rise, size, responses

    def _optimality(self, j: int) -> Optimality:
        program = self._reading.programs[j]
        form, examiner, found = program.conic, None, None
        if form is not None and not (program.integer.any() and (form.cones or form.squares)):
            try:
                examiner = Examiner(program, form, self._clock)
                found = examiner.optimality(self._is_feasible(j), self._tolerance)
            except NumericalError:
                pass
        if examiner is not None and found is not None:
            self.examiners[j] = examiner
        else:
            self.examiners[j] = self._global[j] = GlobalExaminer(program, self._clock)
            found = self._global[j].optimality(self._is_feasible(j), self._tolerance)
        if not math.isfinite(found.gap):
            del self.examiners[j]
        return found

    def _globally(self, j: int) -> GlobalExaminer:
        if j not in self._global:
            self._global[j] = GlobalExaminer(self._reading.programs[j], self._clock)
            self._global[j].optimality(self._is_feasible(j), self._tolerance)
        return self._global[j]

    def _is_feasible(self, j: int) -> bool:
        problem, check = self._reading.problem, self._linear
        follower = problem.followers[j]
        return not check.violated[problem.owned(follower)].any() and not check.fractional[follower.columns].any()

    def _wrong_duals(self, j: int) -> list[str]:
        used = [(constraint, variable) for k, constraint, variable in self._reading.used_duals if k == j]
        examiner, program = self.examiners[j], self._reading.programs[j]
        if not used:
            return []
        if not isinstance(examiner, Examiner) or program.integer.any():
            raise UnsupportedModelError(
                f"The leader uses '{used[0][1].name}', but multipliers can be verified only for a follower that is "
                "continuous and provably convex. Rewrite the follower, or do without its multipliers."
            )
        prices = [(constraint, int(program.objective.sense) * variable.value) for constraint, variable in used]
        return [] if examiner.accepts(prices, self._tolerance) else [variable.name for _, variable in used]

    def _summands(self) -> Vector:
        """Per column, the largest summand in it. Those of a nonlinear term can cancel."""
        sizes = np.abs(self._point - self._scaled.column_origin)
        for k, (term, _) in enumerate(self._reading.terms, len(self._reading.variables)):
            if isinstance(term, SumExpression):
                sizes[k] = np.abs(numbers(term.args)).max()
        return sizes
