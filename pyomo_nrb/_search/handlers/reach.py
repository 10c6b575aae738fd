"""Find the constraints that strictly convex quadratic followers stay clear of, at every decision that could be optimal.

Such a constraint has no multiplier. And a move that fits within the least slacks, and leaves the other constraints as
they are, is always open to the follower at its quadratic cost alone. The best such move gives a *least rise* for each
protected row. Where no inequality is within reach, that is the worst rise itself, `sqrt(2 delta h Q^-1 h)`.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._oracles.parametric import Parametric
from pyomo_nrb._presolve.cells import quadratic_cost, seen_by
from pyomo_nrb._presolve.curvature import definite
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.handlers.products import Products
from pyomo_nrb._search.nodes import NO_CHILDREN, TIGHT, Children, Node, children
from pyomo_nrb._search.outlook import Outlook
from pyomo_nrb._search.probing import Probing

_PATIENCE = 4  # probes that fail in a row
_TANGENT_ROUNDS = 5
_NARROWER = 0.9
_WORK, _SHARE = 0.5, 0.2  # for one turn: a fixed amount, and a share of all so far


class Reach(Handler):
    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        return any(definite(formulation.base, follower) for follower in formulation.base.followers)

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        formulation, base = context.formulation, context.formulation.base
        self._members = {
            j: Parametric(base, follower, seen_by(base, follower, cost), context.clock)
            for j, follower in enumerate(base.followers)
            if definite(base, follower) and (cost := quadratic_cost(base, follower))
        }
        count, (quantities, signs, multipliers) = len(context.relaxation.problem.lower), formulation.pairs
        self._multipliers = np.full(2 * count, -1)
        self._multipliers[quantities + count * (signs > 0)] = multipliers
        self._sides = {j: formulation.lifted(m.quantities) + count * (m.signs > 0) for j, m in self._members.items()}
        self._slacks = np.zeros(2 * count)
        """Per side: its least slack."""
        self._unpriced = np.empty(0, dtype=np.intp)
        self._ranges: dict[int, tuple[float, float]] = {}
        """By column: of allowances; and of responses, for the sake of the envelopes of their products."""
        self._factors = set(np.append(formulation.products.first, formulation.products.second).tolist())
        self._factors &= {column for member in self._members.values() for column in member.follower.columns.tolist()}
        self._root: Node | None = None
        self._successor: Node | None = None
        self._gap = math.inf
        """Between the root and the incumbent, at the last turn."""
        self._is_robust = self._is_empty = False

    def propagate(self, node: Node) -> bool:
        node.sides[self._unpriced] = TIGHT
        if self._ranges:
            ranges = self._ranges.copy()
            for column, low, high in node.limits:
                known = ranges.get(column, (low, high))
                ranges[column] = max(low, known[0]), min(high, known[1])
            node.limits = tuple((column, *ends) for column, ends in ranges.items())
        return not self._is_empty

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        context, node = self.context, outlook.node
        if is_new := self._root is None or node is self._successor:
            self._root = node
        assert self._root is not None
        # No row is tightened before a bilevel-feasible point is known, or an empty tree would not say what failed.
        is_robust, gap = bool(context.threatened) or cutoff < math.inf, cutoff - self._root.bound
        if not (is_new or is_robust != self._is_robust or gap < self._gap / 2) or self._root.relaxed.ray is not None:
            return None
        self._gap, self._is_robust = gap, is_robust
        probe = self._probing.below(self._root, cutoff)
        self.propagate(probe)
        gained = self._probe(probe, context.clock.work * (1 + _SHARE) + _WORK)
        if self._is_empty:
            return NO_CHILDREN
        if not (gained | (is_robust and self._raise())):
            return None
        child = node.child()
        if node is self._root:
            self._successor, child.depth = child, node.depth  # a root still, with a root's rounds of cuts
        return children(node, np.zeros(1), lambda _: child, robust=True)

    def _probe(self, probe: Node, end: float) -> bool:
        """Whether it has found another constraint without a multiplier, or much narrower ranges."""
        relaxation, before, width = self.context.relaxation, len(self._unpriced), self._width(probe)
        sides, failures = np.concatenate(list(self._sides.values())), 0
        touched = self._left(probe, sides) <= tolerances.VERIFY
        for i in np.argsort(-self._left(probe, sides), kind="stable").tolist():
            if failures >= _PATIENCE or self.context.clock.work > end:
                break
            side = int(sides[i])
            upper, quantity = divmod(side, len(relaxation.problem.lower))
            if touched[i] or (self._slacks[side] > self._needed[side] and quantity not in self._factors):
                continue
            slack = self._least_slack(probe, side)
            self._is_empty = slack == math.inf
            failures = 0 if slack > tolerances.VERIFY else failures + 1
            if self._is_empty:
                break
            if not failures:
                self._slacks[side] = max(self._slacks[side], slack)
                if quantity in self._factors:
                    low, high = self._ranges.get(quantity, (-math.inf, math.inf))
                    limit = float(relaxation.limits[side] - self._slacks[side])
                    self._ranges[quantity] = (low, limit) if upper else (-limit, high)
                    probe.limits += ((quantity, *self._ranges[quantity]),)
                if self._multipliers[side] >= 0:
                    self._unpriced = np.union1d(self._unpriced, self._multipliers[[side]])
                    probe.sides[self._multipliers[side]] = TIGHT
        return len(self._unpriced) > before or self._width(probe) < _NARROWER * width

    def _least_slack(self, probe: Node, side: int) -> float:
        """With tangents to the squares where that is needed."""
        relaxation = self.context.relaxation
        cost = -relaxation.normals(np.array([side]))[0]
        slack = relaxation.limits[side] + self._probing.least(probe, cost)
        for _ in range(_TANGENT_ROUNDS):
            if not (-math.inf < slack <= tolerances.VERIFY and (tangents := self._products.separate(probe))):
                break
            self._probing.add(probe, tangents)
            slack = relaxation.limits[side] + self._probing.least(probe, cost)
        return float(slack)

    def _width(self, probe: Node) -> float:
        lower, upper = self.context.relaxation.ranges(probe)
        return float(np.minimum(upper - lower, tolerances.LOOSE)[list(self._factors)].sum())

    def _raise(self) -> bool:
        """Whether some least rise has grown."""
        base, grown = self.context.formulation.base, False
        for (k, j), allowance in self.context.formulation.allowances.items():
            if j in self._members and 0 < (base.followers[j].delta or 0) < math.inf:
                slacks, direction = self._slacks[self._sides[j]], base.inequality(base.protected[k])[0]
                priced = (slacks == 0) & (self._multipliers[self._sides[j]] >= 0)
                with suppress(NumericalError):
                    rise = self._members[j].least_rise(direction[base.followers[j].columns], slacks, priced)
                    if rise - tolerances.LP > self._ranges.get(allowance, (0.0,))[0] + tolerances.LP:
                        self._ranges[allowance], grown = (rise - tolerances.LP, math.inf), True
                        self.context.threatened.add(k)
        return grown

    def _left(self, probe: Node, sides: Indices) -> Vector:
        relaxation = self.context.relaxation
        upper, quantities = np.divmod(sides, len(relaxation.problem.lower))
        return relaxation.limits[sides] - (2 * upper - 1) * probe.relaxed.quantities[quantities]

    @cached_property
    def _needed(self) -> Vector:
        """Per side: a slack that no near-optimal move uses up."""
        needed = np.zeros(len(self._slacks))
        for j, member in self._members.items():
            if any(j == owner for _, owner in self.context.formulation.allowances):
                needed[self._sides[j]] = member.reach()
        return np.maximum(needed, tolerances.VERIFY)

    @cached_property
    def _probing(self) -> Probing:
        return Probing(self.context.formulation, self.context.clock)

    @cached_property
    def _products(self) -> Products:
        return Products(self.context, (), ())
