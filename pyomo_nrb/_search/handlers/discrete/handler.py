"""Branch on the optimality and the robustness of discrete followers, and on the integers that compete with them."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._presolve.discrete import discrete_followers
from pyomo_nrb._presolve.grids import floored, is_delicate
from pyomo_nrb._presolve.propagation import Propagator
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.handlers.discrete.follower import CLEAR, Knowledge, fix_dominated
from pyomo_nrb._search.handlers.discrete.high_point import HighPoint
from pyomo_nrb._search.handlers.discrete.prospect import Prospect, Split, smallest
from pyomo_nrb._search.handlers.discrete.shortcuts import Shortcuts
from pyomo_nrb._search.handlers.discrete.sides import Sides
from pyomo_nrb._search.handlers.discrete.tables import Table
from pyomo_nrb._search.handlers.integrality import distances
from pyomo_nrb._search.nodes import NO_CHILDREN, Children, Node
from pyomo_nrb._search.outlook import Outlook

_LONGER_MOVES = {0: 2, 10: 3, 100: 4, 1000: 5}  # by the number of splits

_ROUNDING_SHARE = 0.1
_FIRST_TURN, _GROWTH, _WORK_PER_SPLIT = 200, 20, 0.015  # HiGHS's turns come after that many splits
_FEW_CLAUSES = 0.05
_SHALLOW = 3
_ROUNDS = 3
_PER_SPLIT, _PER_ROUND, _PER_ENTRY = 2e-4, 4e-5, 2e-9  # work


class DiscreteFollowers(Handler):
    """It enforces robustness too, since those clauses also split fractional points. It begins to once it has seen a
    bilevel-feasible point: until then, infeasibility must not be blamed on a protected row."""

    @staticmethod
    def makes_optimal(problem: Problem, j: int) -> bool:
        return j in discrete_followers(problem) and not problem.followers[j].linear

    @staticmethod
    def protects(problem: Problem, k: int) -> bool:
        protected = problem.protected[k]
        if not all(DiscreteFollowers.makes_optimal(problem, j) for j in protected.followers):
            return False
        return problem.is_linear_in(protected) and not is_delicate(problem.matrix[[protected.row]], problem.step)[0]

    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        return bool(formulation.responses)

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        formulation, relaxation = context.formulation, context.relaxation
        problem, self._base = formulation.problem, formulation.base
        self._sides = sides = Sides(formulation, len(relaxation.problem.lower))
        self._propagator = Propagator(problem.matrix, problem.step, sides.count)
        ranges = np.append(-formulation.ranges[0], formulation.ranges[1])
        self._outer = np.where(np.tile(problem.step, 2) > 0, math.inf, ranges + tolerances.FACET)
        self._integers = np.flatnonzero(problem.step)
        self._root = floored(relaxation.limits, sides.grid)
        for side, ends in (
            (self._integers, -formulation.ranges[0]),
            (sides.count + self._integers, formulation.ranges[1]),
        ):
            self._root[side] = np.minimum(self._root[side], ends[self._integers])
        for written in formulation.responses.values():
            fix_dominated(written, self._root, formulation.ranges)
        self._tables: list[Table] = []
        implied = self._tightened(self._root)
        implied = self._root if implied is None else implied
        self._known = [Knowledge(r, sides, formulation, implied, context.clock) for r in formulation.responses.values()]
        self._is_alone = len(self._known) == len(followers) == len(problem.followers) and len(rows) == len(
            problem.protected
        )
        self._is_alone &= not problem.has_logic and (self._base.terms is None or self._base.terms.can_evaluate)
        self._started, self._on_rounding = context.clock.work, 0.0
        self._armed = False
        self.splits, self.clause_splits = 0, 0
        self._shortcuts = Shortcuts(context, self._known, self._put)
        self._next_turn = _FIRST_TURN
        self._lengthen()

    def propagate(self, node: Node) -> bool:
        box = self._box(node)
        if self._tightened(box) is None:
            return False
        node.box, node.limits = box, ()
        return True

    def separate(self, node: Node) -> list[Cut]:
        point, step, cuts = node.relaxed.point, self._sides.grid, []
        for known in self._known if self.splits and node.relaxed.ray is None else ():
            if known.cuts is not None:
                decided = not distances(point[known.linking] / step[known.linking], step[known.linking]).any()
                cuts += known.cuts.separate(point, solves=decided or node.depth <= _SHALLOW or known.program.is_quick)
        return cuts

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        try:
            return self._enforced(outlook, cutoff)
        except NumericalError:
            if self.followers:
                raise
            return None  # linear followers have a handler of their own, which this one only helps

    def _enforced(self, outlook: Outlook, cutoff: float) -> Children | None:
        node, sides = outlook.node, self._sides
        if node.relaxed.ray is not None:
            raise NumericalError("The relaxation is unbounded.")
        self.context.clock.work += _PER_SPLIT
        self.splits += 1
        self._lengthen()
        if self._is_bounded_at_once(cutoff):
            return NO_CHILDREN
        box = self._box(node)
        implied = self._propagator.reach(box, self._outer)
        prospect = Prospect(outlook, sides, box, implied, cutoff)
        point, integers = node.relaxed.point.copy(), self._integers
        step = sides.grid[integers]
        values = np.clip(point[integers], -box[integers], box[sides.count + integers]) / step
        whole = distances(values, step) == 0
        point[integers[whole]] = (np.round(values) * step)[whole]
        fractional = np.zeros(len(point), dtype=bool)
        fractional[integers[~whole]] = True
        splits = self._clauses(prospect)
        if not splits:
            value = self.context.incumbent.value
            splits = self._refutations(prospect, point, fractional)
            if self.context.incumbent.value < value and self.context.incumbent.value <= node.bound:
                return NO_CHILDREN
        if not whole.all():
            self._round(point, fractional)
        by_column = prospect.of_columns(integers[~whole]) if not whole.all() else None
        if splits and (by_column is None or smallest(splits).size <= by_column.size):
            self.clause_splits += 1
            return prospect.children(smallest(splits))
        return prospect.children(by_column) if by_column is not None and prospect.is_informed else None

    def _is_bounded_at_once(self, cutoff: float) -> bool:
        """Whether a shortcut, when its turn has come, shows that nothing beats the incumbent."""
        context, before = self.context, self.context.floor
        if self.splits == 1 and self._is_alone:
            self._shortcuts.at_root(cutoff)
        elif self.splits == self._next_turn:
            self._next_turn *= _GROWTH
            self._shortcuts.by_menus()
            is_linear = self._is_alone and not len(context.formulation.products.columns)
            if is_linear and self.clause_splits < _FEW_CLAUSES * self.splits and not self._is_dense():
                implied = self._propagator.reach(self._root, self._outer)
                relaxation = HighPoint(context.formulation.problem, self._root, implied, self._sides.grid)
                self._shortcuts.by_highs(relaxation, lambda: self._tables, cutoff, _WORK_PER_SPLIT * self.splits)
        return context.floor > before and context.floor >= min(cutoff, context.incumbent.value)

    def _is_dense(self) -> bool:
        """Cuts do little for dense rows of general integers, and HiGHS's nodes cost as much as ours there."""
        problem, (low, high) = self._base, self.context.formulation.ranges
        general = (high - low)[self._integers] > 1.5 * self._sides.grid[self._integers]
        return bool(general.mean() > 0.5 and problem.matrix.nnz > 0.25 * math.prod(problem.matrix.shape))

    def _put(self, point: Vector) -> None:
        """Put an integer point from elsewhere to the followers."""
        for known in self._known:
            if (better := known.better(point)) is not None:
                known.learn(better, point[known.columns], robust=False)
        self._offer(point, np.zeros(len(point), dtype=bool))
        self._collect()

    def _box(self, node: Node) -> Vector:
        box = (self._root if node.box is None else node.box).copy()
        for column, low, high in node.limits:
            box[column] = min(box[column], -low)
            box[self._sides.count + column] = min(box[self._sides.count + column], high)
        return box

    def _tightened(self, box: Vector) -> Vector | None:
        """Propagate in place. Returns the limits that the box implies, or None if it is empty."""
        count, clock = self._sides.count, self.context.clock
        for _ in range(_ROUNDS):
            clock.work += _PER_ROUND + _PER_ENTRY * (5 * self._propagator.size + sum(t.size for t in self._tables))
            implied = self._propagator.tighten(box, self._outer)
            if implied is None:
                return None
            before = box.copy()
            if not all(table.propagate(box, implied) for table in self._tables):
                return None
            widths = box[:count] + box[count:]
            if widths.min() < 0:
                if widths.min() < -tolerances.FEASIBLE:
                    return None
                box[count:] = np.maximum(box[count:], -box[:count])
            if (box == before).all():
                break
        return implied

    def _lengthen(self) -> None:
        if self.splits in _LONGER_MOVES:
            for known in self._known:
                if known.moves is not None:
                    self.context.clock.remaining()
                    self.context.clock.work += known.moves.lengthen(_LONGER_MOVES[self.splits])
            self._collect()

    def _collect(self) -> None:
        self._tables = [table for known in self._known for table in known.tables(self._armed)]

    def _arm(self) -> None:
        if not self._armed and self.rows:
            self._armed = True
            self.context.threatened.update(self.rows)
            self._collect()

    def _clauses(self, prospect: Prospect) -> list[Split]:
        if self.context.incumbent.points:
            self._arm()
        found = ((table, table.broken(prospect.at)) for table in self._tables)
        return [prospect.of_clauses(table, broken) for table, broken in found if len(broken)]

    def _refutations(self, prospect: Prospect, point: Vector, fractional: Mask) -> list[Split]:
        """Ask the followers. At an integer point, there is no split only if they all accept it."""
        is_whole = not fractional.any()
        asked = [
            known
            for known in self._known
            if not fractional[known.linking].any() and (known.responses or not fractional[known.columns].any())
        ]
        found = [(known, better) for known in asked if (better := known.better(point)) is not None]
        robust = not found
        if len(asked) == len(self._known) and (found or not is_whole):
            self._offer(point, fractional)
        if robust and is_whole and self.rows:
            if self._is_alone:
                self._arm()
            found = [(known, threat[1]) for known in asked if (threat := known.threat(point, prospect.at))]
            if found:
                self._arm()
                self._offer(point, fractional)
        for known, response in found:
            known.learn(response, None if fractional[known.columns].any() else point[known.columns], robust)
        self._collect()
        splits = self._clauses(prospect) if asked else []
        splits += [split for known, z in found if (split := known.priced_split(prospect, z, robust)) is not None]
        if found and is_whole and not splits:
            splits.append(found[0][0].last_resort(prospect, point, found[0][1], robust))
        return splits

    def _round(self, point: Vector, fractional: Mask) -> None:
        """Offer the nearest decision, while that takes a small share of the work."""
        clock, integers = self.context.clock, self._integers
        if self._is_alone and self._on_rounding <= _ROUNDING_SHARE * (clock.work - self._started):
            before, step = clock.work, self._sides.grid[integers]
            point, responses = point.copy(), fractional.copy()
            point[integers] = np.round(point[integers] / step) * step
            responses[: self._base.width] = ~self._base.decisions
            self._offer(point, responses)
            self._on_rounding += clock.work - before + _PER_SPLIT

    def _offer(self, point: Vector, fractional: Mask) -> None:
        """The leader's decision may be a solution, once the followers respond as they really would."""
        base, incumbent = self._base, self.context.incumbent
        if not self._is_alone or fractional[: base.width][base.decisions].any():
            return
        point = point[: base.width].copy()
        for known in self._known:
            best = known.program.optimum(point[known.linking])
            if best is None:
                return
            if fractional[known.columns].any() or known.better(point) is not None:
                point[known.columns] = best
        point = base.completed(point)
        at = base.quantities(point)
        if not ((at >= base.lower - tolerances.FEASIBLE) & (at <= base.upper + tolerances.FEASIBLE)).all():
            return
        self._arm()
        cost = float(base.cost @ point)
        if cost < incumbent.value - tolerances.GAP * max(1, abs(cost)) and self._is_robust(point, at):
            incumbent.offer(point, "response")

    def _is_robust(self, point: Vector, at: Vector) -> bool:
        base = self._base
        rooms: dict[int, float] = {}
        for known in self._known:
            x, response = point[known.linking], point[known.columns]
            for guard in known.rows.guards:
                protected = base.protected[guard.k]
                room = rooms.setdefault(guard.k, guard.limit - protected.side * at[base.width + protected.row] + CLEAR)
                level = float(guard.direction @ response)
                worst = known.program.worst(x, guard.direction, level + room * (guard.allowance is None))
                if worst is not None:
                    rooms[guard.k] -= float(guard.direction @ worst) - level
                    if rooms[guard.k] < 0:
                        known.learn(worst, response, robust=True)
                        return False
        return True
