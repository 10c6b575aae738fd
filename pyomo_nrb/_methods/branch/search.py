"""Best-first search over the nodes, with dives for early incumbents."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._methods.branch import branching
from pyomo_nrb._methods.branch.nodes import Node, Relaxation
from pyomo_nrb._methods.branch.robustness import Adversaries
from pyomo_nrb._methods.outcome import Status
from pyomo_nrb._numerics import tolerances
from pyomo_nrb._numerics.clock import Clock, OutOfTime
from pyomo_nrb._numerics.responses import Responses
from pyomo_nrb._problem.problem import Problem, Vector

# Best-first search visits the fewest nodes but meets its first solution last, so long searches also dive.
_FIRST_DIVE = 100
_DIVE_SHARE = 0.2
_FAR = 1e3


class Search:
    """One search over a scaled problem."""

    def __init__(self, problem: Problem, clock: Clock, progress: Callable[[Search], None] | None = None) -> None:
        self.problem = problem
        self.nodes = 0
        self.integer_branchings = 0
        self.incumbent: Vector | None = None
        self.value = math.inf
        self.threatened: set[int] = set()
        """The protected rows that were branched on."""
        self.failure = ""
        self._clock = clock
        self._progress = progress
        self._relaxation = Relaxation(problem, clock)
        self._followers = [Responses(problem, follower, clock) for follower in problem.followers]
        self._adversaries = Adversaries(problem, self._followers)
        self._has_integers = bool(problem.step.any())
        self._open: list[tuple[float, int, int, Node]] = []
        self._order = itertools.count()
        self._in_hand = -math.inf  # the bound on nodes that are taken but not finished
        self._lost = math.inf  # the bound on nodes that failed numerically

    @property
    def bound(self) -> float:
        return min(self.value, self._in_hand, self._lost, self._open[0][0] if self._open else math.inf)

    @property
    def open_nodes(self) -> int:
        return len(self._open)

    def run(self, give_up: Callable[[Search], bool] | None = None) -> Status:
        try:
            if not self._explore(give_up):
                return Status.GAVE_UP
        except OutOfTime:
            return Status.TIME_LIMIT
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        except NumericalError as error:
            self.failure = str(error)
            return Status.NUMERICAL_ERROR
        if self.value == -math.inf:
            return Status.UNBOUNDED
        if self._lost < self._cutoff():
            return Status.NUMERICAL_ERROR
        if self.incumbent is not None:
            return Status.OPTIMAL
        # Regions are branched on at bilevel-feasible points alone.
        return Status.NOT_ROBUST if self.threatened else Status.BILEVEL_INFEASIBLE

    def _explore(self, give_up: Callable[[Search], bool] | None) -> bool:
        """Whether the search ran to its end."""
        root = self._relaxation.solve(None, math.inf)
        if root is not None:
            self._push(Node(root))
        dived = 0
        while self._open and self._open[0][0] < self._cutoff():
            if give_up and give_up(self):
                return False
            self._in_hand, *_, node = heapq.heappop(self._open)
            before = self.nodes
            if self.nodes >= _FIRST_DIVE and dived < _DIVE_SHARE * self.nodes:
                children = self._dive(node)
                dived += self.nodes - before
            else:
                children = self._process(node)
            for child in children:
                self._push(child)
        self._open.clear()
        self._in_hand = math.inf
        return True

    def _dive(self, start: Node) -> list[Node]:
        """Search below a node depth-first, for a while or until a solution turns up. Returns what is left."""
        stack, value = [start], self.value
        end = self.nodes + _FIRST_DIVE + _DIVE_SHARE * self.nodes
        while stack and self.value == value and self.nodes < end:
            node = stack.pop()
            if node.unexplored and node is not start:
                self._push(node)  # its many children are not worth making for a heuristic
            else:
                stack += sorted(self._process(node), key=lambda c: (bool(c.unexplored), c.relaxed.bound))[::-1]
        return stack

    def _process(self, node: Node) -> list[Node]:
        """Settle or split a node. Returns the children that can still beat the incumbent."""
        self._clock.remaining()
        self.nodes += 1
        if self._progress:
            self._progress(self)
        try:
            return self._beyond_facets(node) if node.unexplored else self._split(node)
        except NumericalError as error:
            self._lost, self.failure = min(self._lost, node.relaxed.bound), str(error)
            return []

    def _split(self, node: Node) -> list[Node]:
        children = branching.on_complementarity(self._followers, node)
        if children is not None:
            return children[:1] + self._solved(children[1:])  # a zero multiplier leaves the LP as it is
        if self._has_integers:
            children = branching.on_integer(self.problem, node, *self._relaxation.bounds(node))
            if children is not None:
                self.integer_branchings += 1
                return self._solved(children)

        relaxed = node.relaxed
        unsettled = (k for k in range(len(self.problem.protected)) if k not in node.settled)
        # No one point speaks for a whole ray, so an unbounded node must settle every row by a cut.
        threat = self._adversaries.threat(unsettled, relaxed.quantities, even_if_safe=relaxed.ray is not None)
        if threat is not None:
            self.threatened.add(threat.index)
            children = branching.on_region(node, threat)
            return self._solved(children[:1]) + children[1:]
        self.value = relaxed.bound
        self.incumbent = relaxed.point if relaxed.ray is None else relaxed.point + _FAR * relaxed.ray
        return []

    def _beyond_facets(self, node: Node) -> list[Node]:
        children, cuts = [], node.cuts
        for beyond, inside in branching.facets(node, *self._relaxation.bounds(node)):
            child = node.child()
            child.cuts = (*cuts, beyond)
            if self._solved([child]):
                children.append(child)
                cuts = (*cuts, inside)  # keeps siblings disjoint; after an empty child it would be implied
        return children

    def _solved(self, nodes: list[Node]) -> list[Node]:
        alive = []
        for node in nodes:
            relaxed = self._relaxation.solve(node, self._cutoff())
            if relaxed is not None:
                node.relaxed = relaxed
                alive.append(node)
        return alive

    def _push(self, node: Node) -> None:
        heapq.heappush(self._open, (node.relaxed.bound, -node.depth, next(self._order), node))

    def _cutoff(self) -> float:
        if math.isinf(self.value):
            return self.value
        return self.value - tolerances.GAP * max(1.0, abs(self.value))
