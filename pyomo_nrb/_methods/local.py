"""`method="local"`: relax complementarity to `slack * multiplier <= epsilon`, and drive epsilon down."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.opt import SolverFactory

from pyomo_nrb._backends.external import Ending
from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation.rescaling import in_good_units
from pyomo_nrb._methods.reformulation.run import STOPS, Run
from pyomo_nrb._methods.reformulation.single_level import SingleLevel
from pyomo_nrb._methods.task import Task
from pyomo_nrb._problem.status import Status
from pyomo_nrb._transformations.bilinear import Bilinear

_EPSILONS = [1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10]
_ENOUGH = 1e-8  # a larger epsilon can pass the check and still flatter the objective
_TUNING: dict[str, dict[str, Any]] = {
    "ipopt": {"tol": 1e-9, "constr_viol_tol": 1e-9, "bound_relax_factor": 0.0, "mu_strategy": "adaptive"},
    # SCIP's heuristics call the Ipopt that it embeds.
    "scip": {"numerics/feastol": 1e-7, "limits/nodes": 100, "limits/gap": 1e-6},
}


def solve(task: Task) -> Outcome:
    if task.reading.logic:
        raise UnsupportedModelError(
            f"method=\"local\" takes plain constraints alone, but '{task.reading.logic[0].name}' is not one. Use "
            'method="auto".'
        )
    continuous = not task.reading.problem.step.any()
    has_ipopt = task.config.solver is None and continuous and SolverFactory("ipopt").available(exception_flag=False)
    default = "ipopt" if has_ipopt else "scip_direct"
    outcome = in_good_units(task, lambda task: _Local(task, Bilinear, default).outcome())
    return dataclasses.replace(outcome, nodes=0)


class _Local(Run):
    epsilon = _EPSILONS[0]

    def iterate(self, single: SingleLevel) -> Status:
        self.solver.tuning |= _TUNING.get(self.solver.key, {})
        single.protect(self.task.reading.problem.protected)
        generator = np.random.default_rng(self.task.config.seed or 0)
        for variable in single.model.component_data_objects(Var):
            if variable.value is None:  # away from zero, where roots and logarithms have no gradient
                lower, upper = variable.bounds
                lower = min(0, (1 if upper is None else upper) - 1) if lower is None else lower
                share = generator.uniform(0.25, 0.75)
                variable.set_value(lower + share * min(1, 1 if upper is None else upper - lower), skip_validation=True)
        for epsilon in _EPSILONS:
            single.workspace.root.epsilon.set_value(epsilon)
            self.task.log(f"epsilon {epsilon:g}")
            iterate = self.solve(single, len(single.protected))
            if iterate.robust:
                self.best = iterate  # the smaller epsilon is, the more accurate
            if iterate.ending in STOPS:
                return STOPS[iterate.ending]
            if iterate.ending is Ending.INFEASIBLE or (iterate.robust and epsilon <= _ENOUGH):
                break
        return Status.NONE_FOUND if self.best is None else Status.LOCAL
