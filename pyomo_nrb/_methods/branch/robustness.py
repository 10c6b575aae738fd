"""Find the protected row that a bilevel-feasible point breaks most, and the disjunction that repairs it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_nrb._methods.branch.nodes import Cut
from pyomo_nrb._numerics import tolerances
from pyomo_nrb._numerics.regions import Region, optimal_region
from pyomo_nrb._numerics.responses import Responses, Room
from pyomo_nrb._problem.problem import Problem, Vector


@dataclass(frozen=True, eq=False)
class Threat:
    """Protected row `index` is robust wherever `cut` holds and, inside all of `regions`, nowhere else."""

    index: int
    cut: Cut | None
    """None if the adversary is unbounded, in which case the row is robust nowhere."""
    regions: list[Region]


class Adversaries:
    def __init__(self, problem: Problem, responses: Sequence[Responses]) -> None:
        self._problem = problem
        self._responses = responses
        self._involved = sorted({j for protected in problem.protected for j in protected.followers})
        # An adversary's multipliers are dual feasible everywhere, so its last ones bound it for free.
        self._multipliers: dict[tuple[int, int], Vector] = {}

    def threat(self, indices: Iterable[int], quantities: Vector, even_if_safe: bool) -> Threat | None:
        """The most violated of these protected rows, or None if the point is robust."""
        problem = self._problem
        rooms = {j: self._responses[j].room(quantities) for j in self._involved}
        placed: set[int] = set()
        ceilings = sorted(((self._ceiling(k, quantities, rooms), k) for k in indices), reverse=True)
        found, largest = None, -math.inf if even_if_safe else 0.0
        for ceiling, k in ceilings:
            if ceiling <= largest:
                break
            for j in set(problem.protected[k].followers) - placed:
                self._responses[j].place_adversary(rooms[j])
                placed.add(j)
            violation = self._violation(k, quantities)
            if violation == math.inf:
                return Threat(k, None, [])
            if violation > largest:
                found, largest = k, violation
        return None if found is None else self._disjunction(found, rooms)

    def _excess(self, k: int, quantities: Vector) -> float:
        """The row's violation at the optimal response, less the tolerance."""
        problem, protected = self._problem, self._problem.protected[k]
        quantity = problem.width + protected.row
        limit = (problem.upper if protected.side > 0 else problem.lower)[quantity]
        allowed = tolerances.FEASIBLE + tolerances.NOISE * abs(limit)
        return float(protected.side * (quantities[quantity] - limit) - allowed)

    def _ceiling(self, k: int, quantities: Vector, rooms: dict[int, Room]) -> float:
        total = self._excess(k, quantities)
        for j in self._problem.protected[k].followers:
            multipliers = self._multipliers.get((k, j))
            if multipliers is None:
                return math.inf
            priced = np.flatnonzero(multipliers)
            reach = np.where(multipliers > 0, rooms[j].down, rooms[j].up)
            total -= float(multipliers[priced] @ reach[priced])
        return total

    def _violation(self, k: int, quantities: Vector) -> float:
        protected = self._problem.protected[k]
        normal, _ = self._problem.inequality(protected)
        total = self._excess(k, quantities)
        for j in protected.followers:
            responses = self._responses[j]
            total += responses.worst_rise(normal[responses.follower.columns])
            if total == math.inf:
                break
            self._multipliers[k, j] = responses.adversary_lp.multipliers()
        return total

    def _disjunction(self, k: int, rooms: dict[int, Room]) -> Threat:
        protected = self._problem.protected[k]
        normal, limit = self._problem.inequality(protected)
        regions = []
        for j in protected.followers:
            responses = self._responses[j]
            columns = responses.follower.columns
            direction = normal[columns]
            responses.worst_rise(direction)  # another row may have moved the basis since
            region = optimal_region(responses, rooms[j], direction)
            worst, constant = region.expand(region.worst)
            normal[columns] = 0
            normal += worst
            limit -= constant
            regions.append(region)
        return Threat(k, Cut.of(normal, limit), regions)
