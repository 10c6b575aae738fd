"""Split the box of the few decisions that convex followers see, and bound their responses from its corners.

A follower with KKT conditions keeps its other handlers, which finish what the boxes leave. One without has no others:
there the boxes close in on the optimum, and the oracles supply the solutions. A conic follower is never claimed, since
its gap seldom closes to the tolerance: the boxes give it a bound.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._presolve.cells import cells_of, covers
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.cells.atlas import Atlas, Cell
from pyomo_nrb._search.cells.cuts import CellCuts, padded
from pyomo_nrb._search.cells.quadratic import QuadraticPatch
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.handlers.complementarity import Complementarity
from pyomo_nrb._search.heuristics.trials import Trial, Trials, can_try
from pyomo_nrb._search.nodes import NO_CHILDREN, TIGHT, Children, Node, children
from pyomo_nrb._search.outlook import Outlook
from pyomo_nrb._search.probing import Probing

# With no more pairs in all, branching on them is quicker than on boxes. Beyond that, or with a protected row at risk,
# boxes come first, until few pairs are undecided.
_PAIRS, _UNDECIDED = 80, 20
_ROUNDS, _ROWS, _LOOKS = 3, 2, 5  # of cuts for a box; protected rows to cut in one, and to examine for that
_SMALLEST, _SMALLEST_AT_EDGE = 1e-9, 0.1  # of a decision's range
_STEPS_BACK = (2, 16)  # per unit of violation
_PER_CUT = 3e-4  # work


class _Enclosed(tuple[tuple[int, float, float], ...]):
    """Among a node's curves: the limits of the box that its cuts were made for."""


class Cells(Handler):
    converges = True

    @staticmethod
    def makes_optimal(problem: Problem, j: int) -> bool:
        cells = None if problem.followers[j].weighted is None else cells_of(problem)
        return cells is not None and j in cells.followers and can_try(problem)

    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        return cells_of(formulation.base) is not None

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        formulation, context.partners[Cells] = context.formulation, self
        self._base = base = formulation.base
        cells = cells_of(base)
        assert cells is not None
        self._columns, self._spans = cells.columns, np.maximum(cells.upper - cells.lower, _SMALLEST)
        self._seen = set(cells.columns.tolist())
        self._atlas, self._cuts = Atlas(base, cells, context.clock), CellCuts(formulation, cells)
        self._boxed = [*followers, *self._atlas.conic]
        """The followers that nothing but boxes holds to their optimum."""
        self._complementarity = Complementarity(context, (), ())
        self._fresh: Node | None = None
        """The node in hand, if its box is new."""
        self._rounds = 0

        count, (quantities, signs, self._multipliers) = len(context.relaxation.problem.lower), formulation.pairs
        self._sides = quantities + count * (signs > 0)
        paired = np.full(2 * count, -1)
        paired[self._sides] = np.arange(len(signs))
        self._pairs = {
            j: paired[formulation.lifted(member.quantities) + count * (member.signs > 0)]
            for j, member in self._atlas.members.items()
        }
        """By follower: the pair of each of its sides, or -1."""
        self._ours = np.isin(np.arange(len(signs)), np.concatenate(list(self._pairs.values())))
        known = np.concatenate([cells.columns, *(base.followers[j].columns for j in cells.followers)])
        curved = (
            np.flatnonzero(base.step)
            if base.terms is None
            else np.append(np.flatnonzero(base.step), base.terms.mentions.indices)
        )
        self._is_sole = self._is_due = len(self._boxed) == len(base.followers) and bool(np.isin(curved, known).all())
        """Whether the boxes alone close the gap."""

    def propagate(self, node: Node) -> bool:
        limits = _Enclosed(sorted(limit for limit in node.limits if limit[0] in self._seen))
        if any(isinstance(curve, _Enclosed) and curve == limits for curve in node.curves):
            return True
        node.curves = (*(curve for curve in node.curves if not isinstance(curve, _Enclosed)), limits)
        self._fresh, self._rounds, cell = node, 0, self._cell(node)
        least = self._cuts.least_cost(cell, node.relaxed.point) if len(node.relaxed.point) else -math.inf
        if least >= self.context.incumbent.value:
            return False
        if least > node.bound:
            node.cuts += (padded(-self._base.cost, -least),)
        for j, patch in cell.patches.items():
            if isinstance(patch, QuadraticPatch) and (pairs := self._pairs[j]).max(initial=-1) >= 0:
                loose, tight = (pairs[chosen & (pairs >= 0)] for chosen in patch.decided())
                node.sides[self._multipliers[loose]] = node.sides[self._sides[tight]] = TIGHT
        if (self._boxed or self._base.needed_terms.any()) and not cell.empty.any():
            ranges = self._cuts.ranges(cell)
            for column, low, high in node.limits:
                if column in ranges:
                    ranges[column] = max(low, ranges[column][0]), min(high, ranges[column][1])
            others = tuple(limit for limit in node.limits if limit[0] not in ranges)
            node.limits = others + tuple((column, *ends) for column, ends in ranges.items())
        return True

    def separate(self, node: Node) -> list[Cut]:
        if node is not self._fresh or self._rounds == _ROUNDS or node.relaxed.ray is not None:
            return []
        self._rounds += 1
        context, cell, point = self.context, self._cell(node), node.relaxed.point
        cuts = list(self._cuts.on_responses(cell, node, context.relaxation.lp.solution()[1]))
        cuts += [cut for j in self._atlas.conic for cut in self._cuts.on_cones(self._atlas.members[j], point)]
        # Not before a bilevel-feasible point is known, or an empty tree would not say which condition failed.
        if cell.patches and (context.threatened or context.incumbent.value < math.inf):
            for k in itertools.islice(self._atlas.threats(point, _LOOKS), _ROWS):
                context.threatened.add(k)
                cuts.append(self._cuts.on_row(cell, k, point))
        context.clock.work += _PER_CUT * (1 + len(cuts))
        return [cut for cut in cuts if cut.excess(point) > 3 * tolerances.LP]

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        node, context = outlook.node, self.context
        if self._boxed or not (context.threatened or context.incumbent.value < math.inf):
            self._try(node.relaxed.quantities[: self._base.width])
            if node.bound >= (cutoff := min(cutoff, self._cutoff())):
                return NO_CHILDREN
        # A response comes right only in the limit, so other handlers must have their turns before that.
        self._is_due = self._is_sole or not self._is_due
        if self._is_due and (split := self.on_responses(node, cutoff)) is not None:
            return split
        keys, violations = self._complementarity.candidates(node)
        if not self._ours[keys].any():
            return None
        undecided = self._ours & (node.sides[self._sides] != TIGHT) & (node.sides[self._multipliers] != TIGHT)
        if undecided.sum() > _UNDECIDED and (self._are_many or self._is_at_risk) and self._can_split(node):
            return self._split(node, None, cutoff, narrow=False)
        if len(context.formulation.gaps):  # with strong duality, other splits compete
            return None
        halves = self._complementarity.split(node, int(keys[violations.argmax()]))
        return children(node, np.zeros(2), halves.__getitem__)

    def on_responses(self, node: Node, cutoff: float) -> Children | None:
        """For the followers that only boxes make optimal."""
        point = node.relaxed.quantities
        for j in self._boxed:
            response, own = self._atlas.responses(point)[j], point[self._base.followers[j].columns]
            if response is None or np.abs(response.point - own).max() > tolerances.FEASIBLE:
                return self._split(node, None, cutoff, narrow=len(self._columns) > 1)
        return None

    def on_rows(self, node: Node, rows: Collection[int], cutoff: float) -> Children | None:
        """At a bilevel-feasible point. No other handler answers for `rows`."""
        for k in self._atlas.threats(node.relaxed.quantities):
            if k in rows or (node.relaxed.ray is None and self._can_split(node)):
                self.context.threatened.add(k)
                return self._split(node, k, cutoff, narrow=True)
        return None

    def _try(self, point: Vector) -> None:
        """Offer a decision as a solution, and note the rows that it breaks if it is bilevel feasible."""
        base, trials = self._base, self._trials
        if can_try(base) and trials.oracles.is_complete:
            trials.source = "tree"
            if (trial := trials.at(point)) is not None and trial.violation:
                at = base.quantities(trial.point)
                is_plain = not any(follower.multipliers for follower in base.followers)
                if is_plain and np.maximum(base.lower - at, at - base.upper).max() <= tolerances.FEASIBLE:
                    self.context.threatened.update(itertools.islice(self._atlas.threats(trial.point), 1))
                self._step_back(trial)

    def _step_back(self, trial: Trial) -> None:
        """The LP's points near the optimum from outside, and solutions lie a little way towards the incumbent."""
        incumbent = self.context.incumbent
        for factor in _STEPS_BACK:
            if incumbent.point is None or trial.cost >= self._cutoff() or factor * trial.violation > 0.5:
                return
            before, share = incumbent.value, factor * trial.violation
            distance = max(np.abs(incumbent.point - trial.point)[self._columns].max(initial=0), 2 * share)
            self._trials.at(trial.point + share / distance * (incumbent.point - trial.point))
            if incumbent.value < before:
                return

    def _cutoff(self) -> float:
        value = self.context.incumbent.value
        return value - tolerances.CURVED * max(1, abs(value)) if value < math.inf else value

    @cached_property
    def _are_many(self) -> bool:
        return bool(self._ours.sum() > _PAIRS)

    @cached_property
    def _is_at_risk(self) -> bool:
        """Whether the first solution leans on a protected row, or there is none."""
        point = self.context.incumbent.point
        return bool(self._base.protected) if point is None else bool([*self._atlas.threats(point, margin=0.01)])

    def _can_split(self, node: Node) -> bool:
        """A box that reaches where a follower has no response never stops doing so."""
        cell = self._cell(node)
        widest = ((cell.box.upper - cell.box.lower) / self._spans).max(initial=0)
        return len(cell.box.free) > 0 and widest > (_SMALLEST_AT_EDGE if cell.empty.any() else _SMALLEST)

    def _split(self, node: Node, k: int | None, cutoff: float, narrow: bool) -> Children:
        """For the sake of protected row k, or of the responses."""
        cell = self._cell(node)
        box, parent = cell.box, node
        if not len(box.free):
            raise NumericalError("A follower's response cannot be resolved within the tolerance. Rescale the model.")
        lower, upper = box.lower, box.upper
        if (narrow or cell.empty.any()) and node.relaxed.ray is None:
            if (ends := self._probing.ranges(node, self._columns, np.array([lower, upper]), cutoff)) is None:
                return NO_CHILDREN
            (lower, upper), parent = ends, node.child()
            for i in np.flatnonzero((lower > box.lower) | (upper < box.upper)).tolist():
                parent.limits += ((int(self._columns[i]), float(lower[i]), float(upper[i])),)
        blame = self._blame(cell, k, node.relaxed.point[self._columns])[box.free]
        left = blame * ((upper - lower)[box.free] / (box.upper - box.lower)[box.free]) ** 2
        if left.sum() < blame.sum() / 2:
            return children(node, np.zeros(1), lambda _: parent)
        i = int(box.free[left.argmax()])
        column, middle = int(self._columns[i]), float(lower[i] + upper[i]) / 2
        step = float(self._base.step[column])
        middle = math.floor(middle / step) * step if step else middle
        halves = [parent.within(column, -math.inf, middle), parent.within(column, middle + step, math.inf)]
        return children(node, np.zeros(2), halves[:: 1 if node.relaxed.point[column] <= middle else -1].__getitem__)

    def _blame(self, cell: Cell, k: int | None, decision: Vector) -> Vector:
        """Per decision: how much of the box's error is due to its width."""
        base, box = self._base, cell.box
        blame = box.crossings(cell.empty)
        for j, patch in () if cell.empty.any() else cell.patches.items():
            blame += box.blame(patch.gaps, decision)
            if k is not None and j in base.protected[k].followers and (delta := base.followers[j].delta):
                direction = base.inequality(base.protected[k])[0][base.followers[j].columns]
                blame += box.blame(patch.worst(k, direction)[1] - delta, decision)
        widths = (box.upper - box.lower) / self._spans
        return blame / (blame.max() or 1) + 0.05 * (widths / widths.max()) ** 2

    def _cell(self, node: Node) -> Cell:
        return self._atlas.cell(*self.context.relaxation.ranges(node))

    @cached_property
    def _trials(self) -> Trials:
        return Trials(self._base, self.context.incumbent, self.context.clock)

    @cached_property
    def _probing(self) -> Probing:
        return Probing(self.context.formulation, self.context.clock)


class CellRows(Handler):
    """The turn of `Cells` among the handlers that see only what all the others accept."""

    robust = converges = True

    @staticmethod
    def protects(problem: Problem, k: int) -> bool:
        return any(Cells.makes_optimal(problem, j) for j in problem.protected[k].followers) and covers(problem, k)

    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        return Cells.is_needed(formulation)

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        cells: Cells = self.context.partners[Cells]
        split = cells.on_responses(outlook.node, cutoff)
        return cells.on_rows(outlook.node, self.rows, cutoff) if split is None else split
