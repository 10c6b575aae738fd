"""What the solver hands to a method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.stopping import stoppable
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem.status import Status


@dataclass
class Memory:
    """What region branching keeps between solves of one model that differ in their deltas."""

    search: Any = None
    scaled: Scaled | None = None


@dataclass(frozen=True, eq=False)
class Task:
    reading: Reading
    scaled: Scaled
    config: Any
    """The solver's options."""
    clock: Clock
    log: Callable[[str], None]
    memory: Memory | None = None
    node_limit: int | None = None
    """For SCIP, over all its solves. Reaching it counts as reaching the time limit."""


def perform(method: Callable[[Task], Outcome], task: Task) -> Outcome:
    """Run a method. A stop that comes before it has anything to keep is an outcome too."""
    outcome = Outcome(Status.INTERRUPTED)

    def work() -> None:
        nonlocal outcome
        if not all(follower.linear for follower in task.reading.problem.followers):
            stoppable(lambda: task.reading.programs, task.clock)  # proving curvature can take long
        outcome = method(task)

    try:
        stoppable(work, Clock())  # the method minds the time limit itself, and may check a point beyond it
    except OutOfTime:
        return Outcome(Status.TIME_LIMIT)
    except KeyboardInterrupt:
        return replace(outcome, status=Status.INTERRUPTED)
    return outcome
