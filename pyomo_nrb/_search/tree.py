"""Best-first search over the nodes, with dives and repairs for early incumbents."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.adversaries import Adversaries
from pyomo_nrb._oracles.linear_moves import Responses
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.handlers import regions as branching
from pyomo_nrb._search.handlers.clauses import Optimality
from pyomo_nrb._search.heuristics.repair import repaired
from pyomo_nrb._search.nodes import Children, Node, Relaxed, children
from pyomo_nrb._search.relaxation import Outlook, Relaxation

# Best-first search visits the fewest nodes but meets its first solution last, so long searches also dive.
_FIRST_DIVE = 100
_DIVE_SHARE = 0.1
_FAR = 1e3
_MOST_OPEN = 50_000
_OPEN_BYTES = 400e6

_Work = Node | Children
"""A solved node, or unsolved ones."""


class Search:
    """One search over a scaled problem.

    A `resumable` one keeps the part of its tree that holds for every delta, even where an incumbent beats it.
    """

    def __init__(self, problem: Problem, clock: Clock, resumable: bool = False) -> None:
        self.problem = problem
        self.rel_gap = 0.0
        """It stops once the gap is no larger."""
        self.resumable = resumable
        self.open_limit = int(min(_MOST_OPEN, _OPEN_BYTES / _bytes_per_node(problem)))
        """From this many open nodes on, the search is depth-first."""
        self._clock = clock
        self._relaxation = Relaxation(problem, clock)
        self._followers = [Responses(problem, follower, clock) for follower in problem.followers]
        self._optimality = Optimality(problem, self._followers)
        self._adversaries = Adversaries(problem, self._followers)
        self._has_integers = bool(problem.step.any())
        self._open: list[tuple[float, int, int, _Work]] = []
        self._order = itertools.count()
        self._leaves: list[_Work] = []
        self._start()
        nothing = np.empty(0)
        root = Node(Relaxed(-math.inf, nothing, nothing, None, None, ()), self._optimality.sides)
        self._push(children(root, np.zeros(1), lambda _: root.child()))

    def _start(self) -> None:
        self.nodes = 0
        self.integer_branchings = 0
        self.incumbent: Vector | None = None
        self.value = math.inf
        self.threatened: set[int] = set()
        """The protected rows that were branched on."""
        self.failure = ""
        self._lost = math.inf  # the bound on nodes that failed numerically
        self._progress: Callable[[Search], None] | None = None
        self._in_hand = math.inf  # the bound on nodes that are taken but not finished
        self._dived = 0
        self._next_repair = _FIRST_DIVE // 2

    def resume(self, problem: Problem, clock: Clock) -> None:
        """Search the same arrays under other deltas.

        The rest of the tree would hold for larger deltas, but going on from it is slower than branching anew.
        """
        if problem.protected != self.problem.protected:
            self._adversaries = Adversaries(problem, self._followers)
        self.problem = self._adversaries.problem = problem
        self._clock.follow(clock)
        for responses, follower in zip(self._followers, problem.followers, strict=True):
            responses.set_delta(follower.delta)
        kept = [*self._leaves, *(entry[-1] for entry in self._open if entry[-1].optimistic)]
        self._leaves, self._open = [], []
        self._start()
        for work in kept:
            self._push(work)

    @property
    def bound(self) -> float:
        return min(self.value, self._in_hand, self._lost, self._open[0][0] if self._open else math.inf)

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
        if self._lost < self._cutoff():
            return Status.NUMERICAL_ERROR
        if self.incumbent is not None:
            return Status.OPTIMAL
        # Adversaries are branched on at bilevel-feasible points alone.
        return Status.NOT_ROBUST if self.threatened else Status.BILEVEL_INFEASIBLE

    def offer(self, point: Vector, value: float) -> None:
        if value < self.value:
            self.value, self.incumbent = value, point

    def _explore(self, give_up: Callable[[Search], bool] | None) -> bool:
        """Whether the search ran to its end."""
        while self._open and self._open[0][0] < self._cutoff() - self._allowed_gap():
            if give_up and give_up(self):
                return False
            self._in_hand = self._open[0][0]
            work, before = heapq.heappop(self._open)[-1], self.nodes
            if len(self._open) + len(self._leaves) >= self.open_limit:
                self.resumable, self._leaves = False, []
                left = self._dive(work, lambda: not (give_up and give_up(self)))
            elif self.nodes >= _FIRST_DIVE and self._dived < _DIVE_SHARE * self.nodes:
                left = self._dive(work, self._for_a_while())
                self._dived += self.nodes - before
            else:
                left = self._step(work)
            for work in left:
                self._push(work)
            self._in_hand = math.inf
        return True

    def _for_a_while(self) -> Callable[[], bool]:
        value, end = self.value, self.nodes + _FIRST_DIVE / 2 + _DIVE_SHARE * self.nodes
        return lambda: self.value == value and self.nodes < end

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
            if self._progress:
                self._progress(self)
            cutoff = math.inf if self._keeps(work) else self._cutoff()
            if self._optimality.propagate(node) and self._relaxation.solve(node, cutoff):
                left.append(node)
        except NumericalError as error:
            self._lost, self.failure = min(self._lost, bound), str(error)
        return left

    def _split(self, node: Node) -> Children | None:
        outlook = Outlook(self._relaxation, node)
        if not node.responds:
            split = self._optimality.branch(outlook)
            if split is None and self._has_integers:
                split = branching.on_integer(outlook)
                self.integer_branchings += split is not None
            if split is not None:
                return split
            node.responds = True
        if self._keeps(node):
            self._leaves.append(node)

        relaxed, adversaries = node.relaxed, self._adversaries
        unsettled = (k for k in range(len(self.problem.protected)) if k not in node.settled)
        # No one point speaks for a whole ray, so an unbounded node must settle every row by a cut.
        k = adversaries.most_broken(unsettled, relaxed.quantities, even_if_safe=relaxed.ray is not None)
        if k is None:
            self._accept(relaxed)
            return None
        self.threatened.add(k)
        if self.nodes >= self._next_repair and relaxed.ray is None:
            self._repair(relaxed)
        return branching.on_row(outlook, adversaries, k, self._cutoff())

    def _repair(self, start: Relaxed) -> None:
        self._next_repair = self.nodes + _FIRST_DIVE // 2 + int(_DIVE_SHARE * self.nodes)
        with suppress(NumericalError):  # no part of the proof rests on it
            for solution in repaired(start, self._relaxation, self._optimality, self._adversaries):
                self._accept(solution)

    def _accept(self, solution: Relaxed) -> None:
        self.offer(solution.point if solution.ray is None else solution.point + _FAR * solution.ray, solution.bound)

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
        return self.value - tolerances.GAP * max(1.0, abs(self.value))


def _bytes_per_node(problem: Problem) -> float:
    """A solution, a basis, and the cuts of a node's children."""
    return 3000 + 20 * len(problem.lower) + 8 * problem.matrix.nnz
