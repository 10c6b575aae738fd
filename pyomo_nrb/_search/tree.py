"""Best-first search over the nodes, with dives for early solutions. Handlers say what a solution is."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._presolve.grids import objective_spacing
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.nodes import Children, Node, children
from pyomo_nrb._search.outlook import Outlook

# Best-first search visits the fewest nodes but meets its first solution last, so long searches also dive.
_FIRST_DIVE = 100
_DIVE_SHARE = 0.1
_FAR = 1e3
_MOST_OPEN = 50_000
_OPEN_BYTES = 400e6
_ROOT_ROUNDS, _ROUNDS, _STALLS = 100, 8, 3  # of cuts
_OFF_GRID = 1e-3  # the error that a bound may have, in steps of the objective
_PER_NODE = 3e-4  # work beside the LPs

_Handler = TypeVar("_Handler", bound=Handler)

_Work = Node | Children
"""A solved node, or unsolved ones."""


class Search:
    """One search over a scaled problem.

    A `resumable` one keeps the part of its tree that holds for every delta, even where an incumbent beats it.
    """

    def __init__(
        self,
        context: Context,
        handlers: Sequence[Handler],
        enforcers: Sequence[Handler],
        complete: bool,
        resumable: bool,
    ) -> None:
        """`enforcers` split the nodes, on behalf of `handlers`. Unless they are `complete`, a point that they all
        accept only gives a bound."""
        self.context, self.problem = context, context.formulation.base
        self.rel_gap = 0.0
        """It stops once the gap is no larger."""
        self.floor = -math.inf
        """A bound that is known from elsewhere."""
        self.resumable = resumable
        self.open_limit = int(min(_MOST_OPEN, _OPEN_BYTES / _bytes_per_node(context.relaxation.problem)))
        """From this many open nodes on, the search is depth-first."""
        self.heuristics: list[Callable[[Node], None]] = []
        """Each is shown every solved node that is not a solution."""
        self._clock, self._relaxation, self._complete = context.clock, context.relaxation, complete
        self._handlers = handlers
        self._separators = [handler for handler in handlers if type(handler).separate is not Handler.separate]
        self._passive = [handler for handler in handlers if type(handler).propagate is Handler.propagate]
        self._optimistic = [handler for handler in enforcers if not handler.robust]
        self._robust = [handler for handler in enforcers if handler.robust]
        self._gap = tolerances.CURVED if any(handler.converges for handler in handlers) else tolerances.GAP
        self._spacing = objective_spacing(self.problem)
        self._open: list[tuple[float, int, int, _Work]] = []
        self._order = itertools.count()
        self._leaves: list[_Work] = []
        self._start()
        root = self._relaxation.root()
        self._push(children(root, np.zeros(1), lambda _: root.child()))

    def _start(self) -> None:
        self.nodes = 0
        self.failure = ""
        self.runaway: Node | None = None
        """The latest node whose relaxation is unbounded."""
        self._lost = math.inf  # the bound on nodes that were given up
        self._progress: Callable[[Search], None] | None = None
        self._in_hand = math.inf  # the bound on nodes that are taken but not finished
        self._dived = 0

    def resume(self, problem: Problem, incumbent: Incumbent, clock: Clock) -> None:
        """Search the same arrays under other deltas.

        The rest of the tree would hold for larger deltas, but going on from it is slower than branching anew.
        """
        self.problem, self.context.incumbent, self.context.threatened = problem, incumbent, set()
        self._clock.follow(clock)
        for handler in self._handlers:
            handler.resume(problem)
        kept = [*self._leaves, *(entry[-1] for entry in self._open if entry[-1].optimistic)]
        self._leaves, self._open = [], []
        self._start()
        for work in kept:
            self._push(work)

    def handler(self, kind: type[_Handler]) -> _Handler | None:
        return next((handler for handler in self._handlers if isinstance(handler, kind)), None)

    @property
    def value(self) -> float:
        return self.context.incumbent.value

    @property
    def bound(self) -> float:
        bound = min(self._in_hand, self._lost, self._open[0][0] if self._open else math.inf)
        return min(self.value, self._on_grid(max(bound, self._handlers_floor)))

    @property
    def prover(self) -> str:
        """The other solver whose word `bound` takes, if any."""
        reached = self._on_grid(self._handlers_floor) >= min(self.bound, self._cutoff())
        return self.context.floor_prover * bool(reached)

    @property
    def _handlers_floor(self) -> float:
        """Another solver's is withdrawn once a solution beats it."""
        context = self.context
        return -math.inf if context.floor_prover and context.incumbent.beats(context.floor) else context.floor

    def _on_grid(self, bound: float) -> float:
        if self._spacing and math.isfinite(bound):
            return max(bound, self._spacing * math.ceil(bound / self._spacing - _OFF_GRID))
        return bound

    @property
    def open_nodes(self) -> int:
        return len(self._open)

    def run(
        self, give_up: Callable[[Search], bool] | None = None, progress: Callable[[Search], None] | None = None
    ) -> Status:
        self._progress = progress
        try:
            if not self._explore(give_up):
                return Status.GAVE_UP
        except OutOfTime:
            return Status.TIME_LIMIT
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        if self.value == -math.inf:
            return Status.UNBOUNDED
        if max(self.floor, self._handlers_floor, self._lost) < self._cutoff() - self._allowed_gap():
            return Status.NUMERICAL_ERROR if self.failure else Status.NONE_FOUND
        if self.value < math.inf:
            return Status.OPTIMAL
        return Status.NOT_ROBUST if self.context.threatened else Status.BILEVEL_INFEASIBLE

    def _explore(self, give_up: Callable[[Search], bool] | None) -> bool:
        """Whether the search ran to its end."""
        while (
            self._open
            and max(self.floor, self._handlers_floor, self._open[0][0]) < self._cutoff() - self._allowed_gap()
        ):
            if give_up and give_up(self):
                return False
            self._in_hand = self._open[0][0]
            work, before = heapq.heappop(self._open)[-1], self.nodes
            if len(self._open) + len(self._leaves) >= self.open_limit:
                self.resumable, self._leaves = False, []
                left = self._dive(work, lambda: not (give_up and give_up(self)))
            elif self.nodes >= _FIRST_DIVE and self._dived < _DIVE_SHARE * self.nodes:
                left = self._dive(work, self._for_a_while(give_up))
                self._dived += self.nodes - before
            else:
                left = self._step(work)
            for work in left:
                self._push(work)
            self._in_hand = math.inf
        return True

    def _for_a_while(self, give_up: Callable[[Search], bool] | None) -> Callable[[], bool]:
        value, end = self.value, self.nodes + _FIRST_DIVE / 2 + _DIVE_SHARE * self.nodes
        return lambda: self.value == value and self.nodes < end and not (give_up and give_up(self))

    def _dive(self, start: _Work, go_on: Callable[[], bool]) -> list[_Work]:
        """Search depth-first. Returns what is left."""
        stack, beaten = [start], []
        while stack and go_on():
            work = stack.pop()
            if work.bound < self._cutoff():
                stack += self._step(work)
            elif self._keeps(work):
                beaten.append(work)
        return stack + beaten

    def _step(self, work: _Work) -> list[_Work]:
        """Solve the next of some children, or split a solved node. Returns what is left, the deepest last."""
        self._clock.remaining()
        bound = work.bound
        left: list[_Work] = []
        try:
            if isinstance(work, Node):
                split = self._split(work)
                return [] if split is None else [split]
            node, others = work.take()
            left.append(others)
            self.nodes += 1
            self._clock.work += _PER_NODE
            if self._progress:
                self._progress(self)
            cutoff = math.inf if self._keeps(work) else self._cutoff()
            if self._solve(node, cutoff):
                left.append(node)
        except NumericalError as error:
            self._lost, self.failure = min(self._lost, bound), str(error)
        return left

    def _solve(self, node: Node, cutoff: float) -> bool:
        relaxation = self._relaxation
        if not all(handler.propagate(node) for handler in self._handlers):
            return False
        if not ((node.is_solved and len(self._handlers) == len(self._passive)) or relaxation.solve(node, cutoff)):
            return False
        stalls = 0
        for _ in range(_ROUNDS if node.depth > 1 else _ROOT_ROUNDS) if self._separators else ():
            before, cuts = node.bound, [cut for handler in self._separators for cut in handler.separate(node)]
            if not cuts or stalls == _STALLS:
                break
            if self.nodes == 1:  # the root's bound stands, should time run out
                self._in_hand = max(self._in_hand, before)
            relaxation.drop_slack_cuts(node)
            node.cuts += tuple(cuts)
            if not relaxation.solve(node, cutoff):
                return False
            stalls += node.bound - before < 1e-3 * min(cutoff - before, max(1, abs(before)))
        return True

    def _split(self, node: Node) -> Children | None:
        outlook, split = Outlook(self._relaxation, node), None
        if node.relaxed.ray is not None:
            self.runaway = node
        if not node.responds:
            split = self._enforce(self._optimistic, outlook)
            node.responds = split is None
        if node.responds:
            if self._keeps(node):
                self._leaves.append(node)
            split = self._enforce(self._robust, outlook)
        if split is None and self._complete:
            self._accept(node)
            return None
        for heuristic in self.heuristics:
            with suppress(NumericalError):  # no part of the proof rests on it
                heuristic(node)
        if split is None:
            self._lost = min(self._lost, node.bound)
        return split

    def _enforce(self, handlers: Sequence[Handler], outlook: Outlook) -> Children | None:
        for handler in handlers:
            split = handler.enforce(outlook, self._cutoff())
            if split is not None:
                return split
        return None

    def _accept(self, node: Node) -> None:
        solution, incumbent = node.relaxed, self.context.incumbent
        if solution.ray is None and self.problem.terms is not None:
            incumbent.offer(self.problem.completed(solution.point[: self.problem.width]), "tree")
            self._lost = min(self._lost, solution.bound + self._gap * max(1, abs(solution.bound)))
        elif solution.ray is None:
            incumbent.offer(solution.point, "tree", solution.bound)
        elif self._gap == tolerances.GAP and self.problem.is_linear:
            incumbent.offer(solution.point + _FAR * solution.ray, "tree", -math.inf)
        else:
            raise NumericalError("The relaxation is unbounded.")

    def _push(self, work: _Work) -> None:
        bound = work.bound
        if bound < (math.inf if self._keeps(work) else self._cutoff()):
            heapq.heappush(self._open, (bound, -work.depth, -next(self._order), work))

    def _keeps(self, work: _Work) -> bool:
        return self.resumable and work.optimistic

    def _allowed_gap(self) -> float:
        if math.isinf(self.value):
            return 0.0
        return self.rel_gap * abs(self.problem.objective(self.value) / self.problem.objective_scale)

    def _cutoff(self) -> float:
        if math.isinf(self.value):
            return self.value
        return self.value - max(self._gap * max(1.0, abs(self.value)), (1 - 2 * _OFF_GRID) * self._spacing)


def _bytes_per_node(problem: Problem) -> float:
    """A solution, a basis, and the cuts of a node's children."""
    return 3000 + 20 * len(problem.lower) + 8 * problem.matrix.nnz
