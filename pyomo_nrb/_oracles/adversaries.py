"""Find the protected row that a bilevel-feasible point breaks most, and how its adversary does it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_nrb._oracles.linear_moves import Responses, Room
from pyomo_nrb._oracles.regions import Region, optimal_region
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut, normalised
from pyomo_nrb._problem.problem import Problem

_FEW = 2
_MOST_GUESSED = 1e6  # multipliers in all


@dataclass(frozen=True, eq=False)
class Threat:
    """Protected row `index` is robust wherever `cut` holds and, inside all of `regions`, nowhere else."""

    index: int
    cut: Cut | None
    """None if the adversary is unbounded, in which case the row is robust nowhere."""
    regions: list[Region]


@dataclass(frozen=True, eq=False)
class Move:
    """A change of the responses that raises a protected row by `rise`."""

    rise: float
    change: Vector
    """Per quantity; zero outside the followers' own."""
    reach: float
    """The multiple of it that the deltas allow."""


class Adversaries:
    def __init__(self, problem: Problem, responses: Sequence[Responses]) -> None:
        self.problem = problem
        self._responses = responses
        # An adversary's multipliers are dual feasible everywhere, so its last ones bound it for free.
        self._multipliers: dict[tuple[int, int], Vector] = {}

    def most_broken(self, indices: Iterable[int], quantities: Vector, even_if_safe: bool = False) -> int | None:
        """The most violated of these protected rows, or None if the point is robust."""
        problem, indices = self.problem, list(indices)
        involved = {j for k in indices for j in problem.protected[k].followers}
        rooms = {j: self._responses[j].room(quantities) for j in involved}
        self._guess(indices, rooms)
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
            if violation > largest:
                found, largest = k, violation
        return found

    def move(self, k: int, quantities: Vector, avoided: Indices) -> Move:
        """The worst move for row k that comes no nearer to the `avoided` sides."""
        normal, _ = self.problem.inequality(self.problem.protected[k])
        closed = np.zeros((2, len(self.problem.lower)), dtype=bool)
        closed.flat[avoided] = True
        rise, change, reach = 0.0, np.zeros(len(self.problem.lower)), math.inf
        for j in self.problem.protected[k].followers:
            responses = self._responses[j]
            room = responses.room(quantities)
            room.down[:-1][closed[0, responses.owned]] = 0
            room.up[:-1][closed[1, responses.owned]] = 0
            responses.place_adversary(room)
            rise += responses.worst_rise(normal[responses.follower.columns])
            if rise == math.inf:
                break
            moved = responses.adversary_lp.quantities()
            change[responses.owned] = np.where(responses.equality[:-1], 0, moved[:-1])
            if moved[-1] > 10 * tolerances.NOISE * np.abs(moved).max():
                reach = min(reach, room.up[-1] / moved[-1])
        return Move(rise, change, reach)

    def threat(self, k: int, quantities: Vector) -> Threat:
        protected = self.problem.protected[k]
        normal, limit = self.problem.inequality(protected)
        regions = []
        for j in protected.followers:
            responses = self._responses[j]
            columns, room = responses.follower.columns, responses.room(quantities)
            direction = normal[columns]
            responses.place_adversary(room)
            if responses.worst_rise(direction) == math.inf:
                return Threat(k, None, [])
            region = optimal_region(responses, room, direction)
            worst, constant = region.expand(region.worst)
            normal[columns] = 0
            normal += worst
            limit -= float(constant)
            regions.append(region)
        normal, scaled_limit = normalised(normal, np.array(limit))
        return Threat(k, Cut.of(normal, float(scaled_limit)), regions)

    def _guess(self, indices: list[int], rooms: dict[int, Room]) -> None:
        """Give first multipliers to the adversaries that have none, which spares most of them their LP."""
        problem, missing = self.problem, defaultdict(list)
        for k in indices:
            for j in problem.protected[k].followers:
                if (k, j) not in self._multipliers:
                    missing[j].append(k)
        for j, rows in missing.items():
            responses = self._responses[j]
            if _FEW < len(rows) <= _MOST_GUESSED / len(responses.lower):
                directions = [problem.inequality(problem.protected[k])[0][responses.follower.columns] for k in rows]
                guessed = responses.guessed_multipliers(rooms[j], np.array(directions))
                if guessed is not None:
                    self._multipliers.update(((k, j), found) for k, found in zip(rows, guessed, strict=True))

    def _excess(self, k: int, quantities: Vector) -> float:
        """The row's violation at the optimal response, less the tolerance."""
        problem, protected = self.problem, self.problem.protected[k]
        quantity = problem.width + protected.row
        limit = (problem.upper if protected.side > 0 else problem.lower)[quantity]
        allowed = tolerances.FEASIBLE + tolerances.NOISE * abs(limit)
        return float(protected.side * (quantities[quantity] - limit) - allowed)

    def _ceiling(self, k: int, quantities: Vector, rooms: dict[int, Room]) -> float:
        total = self._excess(k, quantities)
        for j in self.problem.protected[k].followers:
            multipliers = self._multipliers.get((k, j))
            if multipliers is None:
                return math.inf
            priced = np.flatnonzero(multipliers)
            reach = np.where(multipliers > 0, rooms[j].down, rooms[j].up)
            total -= float(multipliers[priced] @ reach[priced])
        return total

    def _violation(self, k: int, quantities: Vector) -> float:
        protected = self.problem.protected[k]
        normal, _ = self.problem.inequality(protected)
        total = self._excess(k, quantities)
        for j in protected.followers:
            responses = self._responses[j]
            total += responses.worst_rise(normal[responses.follower.columns])
            if total == math.inf:
                break
            self._multipliers[k, j] = responses.adversary_lp.multipliers()
        return total
