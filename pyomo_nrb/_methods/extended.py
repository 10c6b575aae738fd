"""`method="extended"`: the paper's extended formulation, with every row protected at once."""

from __future__ import annotations

from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation import expansion
from pyomo_nrb._methods.task import Task
from pyomo_nrb._transformations.disjunctive import Disjunctive


def solve(task: Task) -> Outcome:
    return expansion.solve(task, Disjunctive, lazily=False)
