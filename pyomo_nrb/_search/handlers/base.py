"""What the tree asks of a handler. The tree itself knows no kind of constraint."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._oracles.linear_moves import Responses
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.nodes import Children, Node
from pyomo_nrb._search.outlook import Outlook
from pyomo_nrb._search.relaxation import Relaxation


@dataclass(eq=False)
class Context:
    """What the handlers of one search share."""

    formulation: SingleLevel
    relaxation: Relaxation
    incumbent: Incumbent
    clock: Clock
    threatened: set[int]
    """The protected rows that were found broken at a bilevel-feasible point."""
    floor: float = -math.inf
    """A bound on the whole problem that a handler has proven."""
    floor_prover: str = ""
    """The solver whose word that takes, if any."""
    partners: dict[type[Handler], Any] = field(default_factory=dict)
    """By class: the handlers that a later one works with."""

    @cached_property
    def responses(self) -> list[Responses]:
        """The LPs over each follower's moves. They are right for a follower with a fixed cost."""
        problem = self.relaxation.problem
        return [Responses(problem, follower, self.clock) for follower in problem.followers]


class Handler:
    """Enforces one kind of condition that the relaxation leaves out.

    The static methods say what it answers for. Handlers are asked in the order of `HANDLERS`, and the first one to
    claim a follower or a protected row gets it.
    """

    robust: ClassVar[bool] = False
    """Whether it depends on delta. Such a handler is asked only about points that all the others accept."""
    needs_allowances: ClassVar[bool] = False
    """Whether its rows get `SingleLevel.allowances`."""
    converges: ClassVar[bool] = False
    """Whether it closes a gap only in the limit."""
    resumes: ClassVar[bool] = False
    """Whether it takes over every protected row when a linear problem's search goes on under other deltas."""

    @staticmethod
    def makes_optimal(problem: Problem, j: int) -> bool:
        return False

    @staticmethod
    def protects(problem: Problem, k: int) -> bool:
        return False

    @staticmethod
    def is_needed(formulation: SingleLevel) -> bool:
        """Even without a follower or a row to answer for."""
        return False

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        """`followers` and `rows` are those that it claimed."""
        self.context, self.followers, self.rows = context, followers, rows

    def resume(self, problem: Problem) -> None:
        """Go on with the same arrays under other deltas."""

    def propagate(self, node: Node) -> bool:
        """Tighten a node before it is solved. False if it is empty."""
        return True

    def separate(self, node: Node) -> list[Cut]:
        """Rows that hold in the node's subtree, and that its solution breaks."""
        return []

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        """None if the node's solution satisfies it. Otherwise children that between them hold every solution of
        the node, which may be `NO_CHILDREN`. It raises `NumericalError` if it can do neither."""
        raise NotImplementedError


class Contender(Handler):
    """A handler with many ways to split a node, which compete with those of other contenders."""

    def candidates(self, node: Node) -> tuple[Indices, Vector]:
        """Keys that mean the same at every node, and how badly the solution breaks each."""
        raise NotImplementedError

    def split(self, node: Node, key: int) -> Sequence[Node]:
        raise NotImplementedError

    def is_broken(self, node: Node) -> bool:
        """A split can be worth having although the solution satisfies this handler."""
        return len(self.candidates(node)[0]) > 0
