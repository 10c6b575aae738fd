"""Branch on the followers' optimality.

A direction that lowers a follower's cost must be blocked at an optimal response. So the sides that it moves
towards form a *clause*: one of them is tight, and has a multiplier. Clauses hold in the whole tree.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection

import numpy as np

from pyomo_nrb._engines.lp import LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.linear_moves import Responses, Room
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.nodes import OPEN, RELEASED, TIGHT, Children, Node, States, children
from pyomo_nrb._search.outlook import Outlook

_SHORT = 5  # a known clause with no more open sides is branched on without a look for a better one
_MOST_LEARNT = 100_000  # sides in all
_HOLDS = 1 << 40
_WEIGHTS = np.array([0, 1, _HOLDS])  # per state of a side; a clause's sum counts its open sides, unless it holds
_ATTEMPTS = 25
_BATCH = 0.5  # sides that cost this share of the costliest are released with it


class Clauses(Handler):
    @staticmethod
    def makes_optimal(problem: Problem, j: int) -> bool:
        return problem.followers[j].linear

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        self._followers = [context.responses[j] for j in followers]
        self._count = count = len(context.relaxation.problem.lower)
        self._owned = [np.concatenate([f.owned, count + f.owned]) for f in self._followers]
        self.sides = context.relaxation.root().sides
        """What is known at the root."""
        self._members, self._starts = self._column_clauses()
        self._capacity = len(self._members) + _MOST_LEARNT

    def propagate(self, node: Node) -> bool:
        """Tighten the last open side of each clause. False if a clause has none."""
        while len(self._starts):
            counts = np.add.reduceat(_WEIGHTS[node.sides][self._members], self._starts)
            fewest = counts.min()
            if fewest != 1:
                return bool(fewest)
            members = self._members[np.repeat(counts == 1, np.diff(self._starts, append=len(self._members)))]
            node.tighten(members[node.sides[members] == OPEN])
        return True

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        """A child per open side of a broken clause. None if every follower is optimal."""
        node = outlook.node
        states = np.where((outlook.slacks > tolerances.FEASIBLE) | (node.sides == RELEASED), node.sides, TIGHT)
        found = self._known(outlook, states)
        for responses, owned in zip(self._followers, self._owned, strict=True):
            found = found or self._searched(outlook, responses, owned, states[owned])
        if found is None:
            return None
        order = np.argsort(found[1], kind="stable")
        sides, penalties = found[0][order], found[1][order]

        def make(i: int) -> Node:
            child = node.child()
            child.sides[sides[i + 1 :]] = RELEASED  # the child that is likeliest to matter gains the most
            child.tighten(int(sides[i]))
            return child

        return children(node, penalties, make)

    def support(self, quantities: Vector) -> Indices:
        """The sides that have multipliers at optimal responses. While they are tight, the responses are optimal."""
        found = []
        for responses, owned in zip(self._followers, self._owned, strict=True):
            if responses.improve(responses.room(quantities)) is not LPStatus.OPTIMAL:
                raise NumericalError(f"HiGHS found no response of '{responses.follower.name}', although one exists.")
            found.append(owned[_priced(responses)])
        sides = np.concatenate(found)
        return sides[self.sides[sides] == OPEN]

    def _known(self, outlook: Outlook, states: States) -> tuple[Indices, Vector] | None:
        if not len(self._starts):
            return None
        counts = np.add.reduceat(_WEIGHTS[states][self._members], self._starts)
        k = int(counts.argmin())
        if counts[k] > _SHORT:
            return None
        members = self._members[self._starts[k] : self._starts[k + 1] if k + 1 < len(counts) else None]
        sides = members[states[members] == OPEN]
        return sides, outlook.of_sides(sides) if len(sides) > 1 else np.zeros(len(sides))

    def _searched(
        self, outlook: Outlook, responses: Responses, owned: Indices, states: States
    ) -> tuple[Indices, Vector] | None:
        """Release the costliest sides in the follower's way until nothing stops it."""
        size, slack = len(responses.owned), states == OPEN
        rooms = np.append(np.where(slack, outlook.slacks[owned], np.where(states == TIGHT, 0, math.inf)), math.inf)
        penalties = np.full(len(owned), math.nan)
        for attempt in itertools.count():
            status = responses.improve(Room(-rooms[: size + 1], rooms[size:]))
            if status is LPStatus.UNBOUNDED:
                break
            if status is not LPStatus.OPTIMAL:
                raise NumericalError(f"HiGHS found no response of '{responses.follower.name}', although one exists.")
            # Each factor has its own tolerance: a small product can hide a cheap variable far from its optimum.
            pairs = np.flatnonzero(_priced(responses) & slack & (rooms[:-1] < math.inf))
            if not len(pairs):
                return None
            if attempt >= _ATTEMPTS:  # a degenerate follower is stopped by one side after another
                rooms[:-1][slack] = math.inf
                continue
            unknown = pairs[np.isnan(penalties[pairs])]
            if len(unknown):
                penalties[unknown] = outlook.of_sides(owned[unknown])
            scores = penalties[pairs] + tolerances.NOISE * rooms[pairs]
            rooms[pairs[scores >= _BATCH * scores.max()]] = math.inf
        clause = rooms[:-1] == math.inf
        ray = responses.follower_lp.ray()
        if ray is not None:
            change = np.concatenate([ray, responses.own @ ray]) / np.abs(ray).max()
            towards = np.concatenate([-change[:-1], change[:-1]])
            if change[-1] < -tolerances.LP and towards[~clause].max(initial=0) <= tolerances.LP:
                clause &= (towards > tolerances.NOISE) & (self.sides[owned] == OPEN)
                self._learn(owned[clause])
        members = np.flatnonzero(clause & slack)
        unknown = members[np.isnan(penalties[members])]
        if len(unknown):
            penalties[unknown] = outlook.of_sides(owned[unknown])
        return owned[members], penalties[members]

    def _learn(self, sides: Indices) -> None:
        if len(sides) and len(self._members) < self._capacity:
            self._starts = np.append(self._starts, len(self._members))
            self._members = np.concatenate([self._members, sides])

    def _column_clauses(self) -> tuple[Indices, Indices]:
        """Those of moving one variable at a time."""
        parts = []
        for responses in self._followers:
            own, cost, n = responses.own, responses.follower.cost, len(responses.follower.columns)
            end = own.indptr[-2]  # the last row is the cost
            rows = np.repeat(responses.owned[n:], np.diff(own.indptr[:-1]))
            columns = np.concatenate([np.arange(n), own.indices[:end]])
            change = -cost[columns] * np.concatenate([np.ones(n), own.data[:end]])
            sides = np.concatenate([responses.owned[:n], rows]) + self._count * (change > 0)
            moves = (np.abs(cost) > tolerances.FEASIBLE)[columns] & (change != 0)
            parts.append(np.stack([responses.owned[columns], sides])[:, moves])
        columns, sides = np.concatenate(parts, axis=1)
        always = np.zeros(self._count, dtype=bool)
        always[columns[self.sides[sides] == TIGHT]] = True
        kept = np.flatnonzero((self.sides[sides] == OPEN) & ~always[columns])
        kept = kept[np.argsort(columns[kept], kind="stable")]
        return sides[kept], np.flatnonzero(np.diff(columns[kept], prepend=-1))


def _priced(responses: Responses) -> Mask:
    """Which of the follower's sides have a multiplier."""
    multipliers = responses.follower_lp.multipliers()[:-1]
    return np.concatenate([multipliers, -multipliers]) > tolerances.LP
