"""Protect a row against continuous polyhedral followers, whose costs may move or curve.

Let u be a move that adds 1 to the row. With an allowance a, the follower must not get beyond v + a u. So either one
of its constraints stops it by then, or the move costs delta by then: `a * (gradient @ u + a * u Q u / 2) >= delta`.
Each of the former is a linear child. The latter is a convex one, which tangents enforce.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.kkt import has_kkt
from pyomo_nrb._oracles.ensemble import Ensemble
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._problem.system import System, system_of
from pyomo_nrb._search.blends import Blends
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.nodes import Children, Node, children
from pyomo_nrb._search.outlook import Outlook

_PARALLEL = 1e-9
_ALERT = 10  # rounds of cuts; a row that had none for so long is looked at only this often


@dataclass(frozen=True, eq=False, slots=True)
class Hyperbola:
    """`w[allowance] * (slopes @ w[columns] + constant) >= delta`, with both factors nonnegative."""

    allowance: int
    columns: Indices
    slopes: Vector
    constant: float
    delta: float

    def tangent(self, a: float) -> Cut:
        """Where the allowance is a."""
        values = -np.append(self.slopes, self.delta / a**2)
        weight = max(1.0, min(a**2 / self.delta, 1e3)) if self.delta else 1.0  # so that it is measured in allowance
        limit = self.constant - 2 * self.delta / a
        return Cut.summing(np.append(self.columns, self.allowance), weight * values, weight * limit, optional=True)

    def cut_at(self, point: Vector) -> Cut | None:
        a, cost = float(point[self.allowance]), float(self.slopes @ point[self.columns] + self.constant)
        if cost > 0 and (a + tolerances.LP) * cost >= self.delta:
            return None
        nearest = (
            math.sqrt(self.delta * a / cost) if min(a, cost) > 0 else 2 * max(a, 0) or self.delta / max(2 * cost, 1)
        )
        cut = self.tangent(nearest or 1.0)
        return cut if cut.excess(point) > 2 * tolerances.LP else None


class Rays(Handler):
    robust = needs_allowances = converges = True

    @staticmethod
    def protects(problem: Problem, k: int) -> bool:
        protected = problem.protected[k]
        return all(has_kkt(problem, problem.followers[j]) for j in protected.followers) and problem.is_linear_in(
            protected
        )

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        self._base = context.formulation.base
        self._oracles = Ensemble(self._base, context.clock)
        self._systems: dict[int, System] = {}
        self._order = list(rows)
        self._blends = Blends(context.formulation, rows, context.clock)
        self._idle = dict.fromkeys(self._blends.rows, 0)
        """By row: the rounds since it last had a cut."""

    def separate(self, node: Node) -> list[Cut]:
        cuts = self._tangents(node)
        # Before a bilevel-feasible point is known, cuts would hide why a model is infeasible.
        if self._idle and node.relaxed.ray is None and (self.context.threatened or self.context.incumbent.points):
            ranges = self.context.relaxation.ranges(node)
            for k, idle in self._idle.items():
                due = idle < _ALERT or idle % _ALERT == 0
                found = self._blends.cuts(k, node.relaxed.point, ranges) if due else []
                self._idle[k] = 0 if found else idle + 1
                self.context.threatened.update([k] * bool(found))
                cuts += found
        return cuts

    def _tangents(self, node: Node) -> list[Cut]:
        cuts = (curve.cut_at(node.relaxed.point) for curve in node.curves if isinstance(curve, Hyperbola))
        return [cut for cut in cuts if cut is not None]

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        node, base = outlook.node, self._base
        if cuts := self._tangents(node):
            child = node.child()
            child.cuts += tuple(cuts)
            return children(node, np.zeros(1), lambda _: child, robust=True)
        point = node.relaxed.quantities[: base.width]
        self._oracles.assume(point)
        for k in self._order:
            normal, limit = base.inequality(base.protected[k])
            # An integer is exact, so a big-M on it earns the row no slack.
            size = np.abs(normal * point).max(initial=1.0, where=base.step == 0)
            allowed = limit - normal @ point + tolerances.CURVED / 2 * size
            if self._oracles.ceiling(k, normal) <= allowed:
                continue
            worst = self._oracles.worst(k, normal)
            if worst is None:
                raise NumericalError("Near-optimal responses can break a row without limit, at some prices.")
            move = worst.move
            if normal @ move > allowed:
                self._order.remove(k)
                self._order.insert(0, k)
                self.context.threatened.add(k)
                return self._split(node, k, normal, move)
        if node.relaxed.ray is not None:
            raise NumericalError("No one point speaks for an unbounded node.")
        return None

    def _split(self, node: Node, k: int, normal: Vector, move: Vector) -> Children:
        """On the follower that exceeds its allowance most."""
        base, point, allowances = self._base, node.relaxed.quantities, self.context.formulation.allowances

        def rise(j: int) -> float:
            return float(normal[base.followers[j].columns] @ move[base.followers[j].columns])

        j = max(base.protected[k].followers, key=lambda j: rise(j) - point[allowances[k, j]])
        follower, allowance = base.followers[j], allowances[k, j]
        unit = np.zeros(base.width)
        unit[follower.columns] = move[follower.columns] / rise(j)
        if j not in self._systems:
            self._systems[j] = system_of(base, follower)
        system = self._systems[j]
        rates = system.matrix @ unit
        sides = np.flatnonzero(~system.equality & (rates > _PARALLEL * np.abs(unit).max()))
        reach = (system.limits - system.matrix @ point[: base.width])[sides] / rates[sides]
        sides = sides[np.argsort(reach, kind="stable")]
        curve = _hyperbola(follower, unit[follower.columns], allowance)

        def blocked(side: int, sign: float = 1.0) -> Cut:
            span, scale = slice(*system.matrix.indptr[side : side + 2]), sign / min(rates[side], 1)
            values = -scale * np.append(system.matrix.data[span], rates[side])
            columns = np.append(system.matrix.indices[span], allowance)
            return Cut.summing(columns, values, -scale * system.limits[side])

        first = [blocked(side) for side in sides[:1]] + ([curve.tangent(rise(j))] if curve else [])
        if any(cut.excess(point) <= tolerances.LP for cut in first):
            raise NumericalError("A worst response lies on a tie that no branching can cut off.")

        def make(i: int) -> Node:
            child = node.child()
            if i < len(sides):
                child.cuts += (blocked(sides[i]),)
            elif curve is not None:
                child.curves += (curve,)
                child.cuts += (curve.tangent(rise(j)),)
            child.cuts += tuple(blocked(side, -1.0) for side in sides[: min(i, 3)])  # keeps the subtrees apart
            return child

        return children(node, np.zeros(len(sides) + (curve is not None)), make, robust=True)


def _hyperbola(follower: Follower, unit: Vector, allowance: int) -> Hyperbola | None:
    if follower.delta is None or follower.delta == math.inf:
        return None
    columns, slopes = [np.empty(0, dtype=np.intp)], [np.empty(0)]
    if follower.prices is not None:
        on_prices = unit @ follower.prices
        columns.append(np.flatnonzero(on_prices))
        slopes.append(on_prices[columns[-1]])
    if follower.hessian is not None:
        bend = follower.hessian @ unit
        columns.append(np.append(follower.columns, allowance))
        slopes.append(np.append(bend, bend @ unit / 2))
    return Hyperbola(
        allowance, np.concatenate(columns), np.concatenate(slopes), float(follower.cost @ unit), follower.delta
    )
