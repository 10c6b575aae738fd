"""Choose the handlers and the formulation for a problem, and put its tree together."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._formulations.single_level import SingleLevel, single_level
from pyomo_nrb._presolve.reduction import reduced
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers import HANDLERS
from pyomo_nrb._search.handlers.base import Contender, Context, Handler
from pyomo_nrb._search.handlers.clauses import Clauses
from pyomo_nrb._search.handlers.contest import Contest
from pyomo_nrb._search.handlers.discrete.handler import DiscreteFollowers
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.relaxation import Relaxation
from pyomo_nrb._search.tree import Search


class Plan:
    """Which handler answers for each follower and protected row of a scaled problem."""

    def __init__(self, problem: Problem) -> None:
        self.reduction = reduced(problem)
        self.problem = problem = self.reduction.problem
        self._followers: dict[type[Handler], list[int]] = defaultdict(list)
        self._rows: dict[type[Handler], list[int]] = defaultdict(list)
        self.obstacles: list[str] = []
        """What no handler enforces. With any, the tree gives a bound but no solution."""
        for j, follower in enumerate(problem.followers):
            if kind := next((kind for kind in HANDLERS if kind.makes_optimal(problem, j)), None):
                self._followers[kind].append(j)
            else:
                self.obstacles.append(
                    f"follower '{follower.name}' is not a linear or convex quadratic program, "
                    "nor a mixed-integer linear one that sees only bounded integers"
                )
        for k, protected in enumerate(problem.protected):
            if kind := next((kind for kind in HANDLERS if kind.protects(problem, k)), None):
                self._rows[kind].append(k)
            else:
                self.obstacles.append(
                    f"'{problem.row_name(protected.row)}' is protected, and holds a nonlinear term, a big M, "
                    "or both integer and continuous followers"
                )
        if (terms := problem.terms) is not None:
            general = terms.columns[problem.needed_terms & ~terms.quadratic].tolist()
            self.obstacles += [f"the {problem.names[column]} is not quadratic" for column in general]
        if problem.has_logic:
            self.obstacles.append("the leader has disjunctions, logical constraints or SOS sets")

    @property
    def is_plain(self) -> bool:
        """Whether the tree needs neither products nor multipliers, and so finds solutions early by itself."""
        followers = self._followers[Clauses] + self._followers[DiscreteFollowers]
        return self.problem.terms is None and not self.obstacles and len(followers) == len(self.problem.followers)

    @cached_property
    def formulation(self) -> SingleLevel:
        return single_level(
            self.problem,
            [k for kind, rows in self._rows.items() if kind.needs_allowances for k in rows],
            self._rows[DiscreteFollowers],
            self.reduction.arcs,
        )

    def search(self, incumbent: Incumbent, clock: Clock, resumable: bool = False) -> Search:
        formulation = self.formulation
        resumable = resumable and not formulation.responses  # their nodes are tightened by the incumbent
        context = Context(formulation, Relaxation(formulation, clock), incumbent, clock, set())
        handlers = [
            kind(context, self._followers[kind], self._rows[kind])
            for kind in HANDLERS
            if self._followers[kind] or self._rows[kind] or kind.is_needed(formulation) or (resumable and kind.resumes)
        ]
        enforcers, contenders = list(handlers), [handler for handler in handlers if isinstance(handler, Contender)]
        if contenders and not self.problem.is_linear:
            enforcers[handlers.index(contenders[0])] = Contest(context, contenders)
            enforcers = [handler for handler in enforcers if handler not in contenders]
        return Search(context, handlers, enforcers, complete=not self.obstacles, resumable=resumable)
