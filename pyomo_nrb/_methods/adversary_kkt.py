"""`method="adversary_kkt"`: add the KKT conditions of each broken row's adversary."""

from __future__ import annotations

from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation import expansion
from pyomo_nrb._methods.task import Task
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT


def solve(task: Task) -> Outcome:
    return expansion.solve(task, AdversaryKKT, lazily=True)
