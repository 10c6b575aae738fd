"""Any follower that a conic or a mixed-integer linear solver takes: one solve for each answer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.conic import Solution, solve_conic
from pyomo_nrb._engines.level_sets import Adversary, repaired
from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.base import Oracle, Worst, linking
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.conic import Conic
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._problem.quadratic import root_of
from pyomo_nrb._problem.system import leader_part, own_part, system_of

_PER_SOLVE, _PER_ENTRY, _PER_MILP = 2e-3, 1e-5, 1e-2  # work


class ConicOracle(Oracle):
    @staticmethod
    def accepts(problem: Problem, follower: Follower) -> bool:
        program, whole = follower.conic, problem.step[follower.columns].any()
        if follower.polyhedral:
            return follower.convex and not (whole and follower.hessian is not None)
        return program is not None and not (whole and (program.cones or program.squares.slopes.shape[0]))

    def __init__(self, problem: Problem, followers: Sequence[int], clock: Clock) -> None:
        super().__init__(problem, followers, clock)
        (self._follower,) = self.members
        follower, columns = self._follower, self.columns
        self._linking, self._decision = linking(problem, follower), b"?"
        self._conic: Conic | None = None
        self._solution: Solution | None = None
        self._adversary: Adversary | None = None
        self._whole = problem.step[columns] > 0
        self._is_curved = follower.polyhedral and follower.hessian is not None and 0 < (follower.delta or 0) < math.inf
        self._ceilings: dict[int, tuple[Vector, float]] = {}
        if follower.conic is not None:
            self._units, self._origin = follower.conic.frame(columns)
            return
        # An integer variable goes to the solver in its own steps.
        self._units = 1 / np.where(self._whole, problem.step[columns], 1)
        self._system = system = system_of(problem, follower)
        shrink = sparse.diags_array(1 / self._units)
        self._own, self._leader = sparse.csr_array(own_part(system, follower) @ shrink), leader_part(system, follower)
        self._factor = sparse.csr_array((0, len(columns))) if follower.hessian is None else root_of(follower.hessian)

    def respond(self, point: Vector, tilt: Vector, rates: Vector) -> bool:
        conic = self._decide(point)
        if conic is None or self._solved(conic).status is not LPStatus.OPTIMAL:
            return False
        solution, program = self._solved(conic), self._follower.conic
        point[self.columns] = solution.point[: len(self.columns)] / self._units
        if program is None:
            rates[self._system.quantities] = 0
            np.subtract.at(rates, self._system.quantities, self._system.sides * solution.multipliers)
        else:
            stated = program.rows >= 0
            quantities = self.problem.width + program.rows[stated]
            rates[quantities] = 0
            np.subtract.at(rates, quantities, (program.rates * solution.multipliers)[stated])
        return True

    def assume(self, point: Vector) -> None:
        self._decide(point)
        self._point, self._adversary = point.copy(), None

    def worst(self, key: int, direction: Vector, result: Worst) -> bool:
        count, adversary = len(self.columns), self._placed()
        self._spend(adversary.conic)
        move = adversary.worst(np.append(direction[self.columns] / self._units, np.zeros(len(self._centre) - count)))
        if move is None:
            return False
        worst = (self._centre + move)[:count]
        result.move[self.columns] = worst / self._units - self._point[self.columns]
        if self._is_curved and direction[self.columns].any():
            # The rise falls as room is used up, and as the move grows dearer.
            follower, height = self._follower, len(self._system.limits)
            result.slopes -= self._system.matrix.T @ adversary.multipliers[:height]
            result.slopes[self.columns] -= adversary.multipliers[height] * (self._factor.T @ (self._factor @ move))
            if follower.prices is not None:
                result.slopes -= adversary.multipliers[height] * (follower.prices.T @ move)
        return True

    def ceiling(self, key: int, direction: Vector) -> float:
        """The rise that the equalities and the curvature alone allow."""
        if not self._is_curved:
            return math.inf
        own = direction[self.columns]
        if key not in self._ceilings or not np.array_equal(self._ceilings[key][0], own):
            rows = self._own[np.flatnonzero(self._system.equality)]
            count = rows.shape[0]
            free = Conic(0 * own, self._factor, rows, np.zeros(count), np.ones(count, dtype=bool), (), self._whole)
            self._spend(free)
            centre = Solution(LPStatus.OPTIMAL, 0 * own, np.zeros(0))
            try:
                move = Adversary(free, self._follower.delta or 0.0, centre, 1.0, self.clock).worst(own)
            except NumericalError:
                move = None
            self._ceilings[key] = own, math.inf if move is None else float(own @ move)
        return self._ceilings[key][1]

    def _placed(self) -> Adversary:
        if self._adversary is None:
            conic, program, delta = self._conic, self._follower.conic, self._follower.delta or 0.0
            if conic is None or (program is not None and self._solved(conic).status is not LPStatus.OPTIMAL):
                raise NumericalError(f"No response of '{self._follower.name}' was found, although one exists.")
            own = self._point[self.columns] * self._units
            solution = Solution(LPStatus.OPTIMAL, own, np.zeros(0)) if program is None else self._solved(conic)
            self._centre, delta = solution.point, delta if program is None else delta / program.unit
            central = dataclasses.replace(solution, point=0 * solution.point)
            self._adversary = Adversary(repaired(conic.around(self._centre)), delta, central, 1.0, self.clock)
        return self._adversary

    def _decide(self, point: Vector) -> Conic | None:
        decision, follower = point[self._linking].tobytes(), self._follower
        if decision != self._decision:
            self._decision, self._solution = decision, None
            if follower.conic is None:
                limits, cost = self._system.limits - self._leader @ point, follower.slopes(point) / self._units
                self._conic = Conic(cost, self._factor, self._own, limits, self._system.equality, (), self._whole)
            elif (conic := follower.conic.at(point)) is not None:
                whole = np.append(self._whole, conic.integer[len(self._whole) :])
                # Far from zero, a solver's relative gap would leave the minimum loosely placed.
                start = np.append(self._origin, np.zeros(len(whole) - len(self._whole)))
                self._conic = dataclasses.replace(conic, integer=whole).around(start)
            else:
                self._conic = None
        return self._conic

    def _solved(self, conic: Conic) -> Solution:
        if self._solution is None:
            self._spend(conic)
            self._solution = solve_conic(conic, self.clock)
        return self._solution

    def _spend(self, conic: Conic) -> None:
        whole = _PER_MILP * math.sqrt(conic.integer.sum())
        self.clock.work += _PER_SOLVE + _PER_ENTRY * (conic.matrix.nnz + conic.factor.nnz) + whole
