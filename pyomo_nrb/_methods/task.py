"""What the solver hands to a method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.stopping import stoppable
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.progress import Progress
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.tree import Search


@dataclass
class Memory:
    """What is kept between solves of one model under rising deltas."""

    search: Search | None = None
    scaled: Scaled | None = None
    solutions: list[list[float]] = field(default_factory=list)
    """The variables' values, unless the tree itself is kept."""
    bound: float | None = None
    """On the leader's objective. The robust set only shrinks, so it still holds."""

    def floor(self, problem: Problem) -> float:
        return -math.inf if self.bound is None else problem.cost_of(self.bound)


@dataclass(frozen=True, eq=False)
class Task:
    reading: Reading
    scaled: Scaled
    config: Any
    """The solver's options."""
    clock: Clock
    log: Callable[[str], None]
    progress: Progress
    memory: Memory | None = None
    node_limit: int | None = None
    """For SCIP, over all its solves. Reaching it counts as reaching the time limit."""
    objective_unit: float = 1.0
    """For the log, where `reading` is of a copy in other units."""


def has_external_options(config: Any) -> bool:
    """Whether the user asks for something that only a reformulation has."""
    chosen = config.solver is not None or config.encoding is not None or len(config.solver_options) > 0
    return chosen or config.strong_duality or not config.primal_rows


def perform(method: Callable[[Task], Outcome], task: Task) -> Outcome:
    """Run a method. A stop that comes before it has anything to keep is an outcome too."""
    outcome = Outcome(Status.INTERRUPTED)

    def work() -> None:
        nonlocal outcome
        outcome = method(task)

    try:
        stoppable(work, Clock())  # the method minds the time limit itself, and may check a point beyond it
    except OutOfTime:
        return Outcome(Status.TIME_LIMIT)
    except KeyboardInterrupt:
        return replace(outcome, status=Status.INTERRUPTED)
    return outcome
