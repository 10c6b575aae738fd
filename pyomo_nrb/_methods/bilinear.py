"""`method="bilinear"`: a dual certificate for every row, whose multipliers are variables."""

from __future__ import annotations

from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation import expansion
from pyomo_nrb._methods.task import Task
from pyomo_nrb._transformations.bilinear import Bilinear


def solve(task: Task) -> Outcome:
    return expansion.solve(task, Bilinear, lazily=False)
