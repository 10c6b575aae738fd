"""`method="responses"`: cuts where a follower has them, and otherwise exact conditions, for each broken row."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pyomo_nrb._errors import OptionError, UnsupportedModelError
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation.cuts import Cuts, Option
from pyomo_nrb._methods.reformulation.expansion import Expansion
from pyomo_nrb._methods.reformulation.padding import padded
from pyomo_nrb._methods.reformulation.rays import Rays, has_rays
from pyomo_nrb._methods.reformulation.rescaling import in_good_units
from pyomo_nrb._methods.reformulation.response_cuts import Responses
from pyomo_nrb._methods.reformulation.single_level import Iterate, SingleLevel
from pyomo_nrb._methods.reformulation.tilted import TiltedFollower
from pyomo_nrb._methods.task import Task, has_external_options
from pyomo_nrb._problem.problem import Protected
from pyomo_nrb._transformations.adversary import Formulation, Safeguard
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT
from pyomo_nrb._transformations.prices import PriceCertificate, has_linear_certificate, is_alone_in
from pyomo_nrb._transformations.robustness import new_safeguard
from pyomo_nrb._verification.findings import WorstCase

_PATIENCE = 4  # rounds of cuts before it pays to look for a first solution
_SMALL, _FEW_RAYS, _RAYS = 5, 6, 200


def solve(task: Task) -> Outcome:
    return in_good_units(task, _solve)


def _solve(task: Task) -> Outcome:
    if not any(program.integer.any() for program in task.reading.programs.values()):
        return _Generation(task, "scip_direct").outcome()
    try:
        return _Generation(task, "highs").outcome()
    except (UnsupportedModelError, OptionError) as error:
        if has_external_options(task.config):
            raise
        task.log(f"HiGHS cannot take this model, so SCIP does. {error}")
        return _Generation(task, "scip_direct").outcome()


class _Generation(Expansion):
    keeps_integers = True
    unbounded_rounds = 50  # cuts, unlike rows, need not run out

    def __init__(self, task: Task, default_solver: str) -> None:
        super().__init__(task, AdversaryKKT, lazily=True, default_solver=default_solver)
        self._safeguards: dict[tuple[Protected, int], Safeguard] = {}
        self._certified: set[tuple[Protected, int]] = set()
        self._rays: dict[tuple[Protected, int], Rays] = {}
        self._rounds, self._padded = 0, False

    def begin(self, single: SingleLevel) -> None:
        self._reading, self._cuts = single.workspace.reading, Cuts(single.workspace, single.products)
        self._responses = {
            j: Responses(self._reading, j, self.task.config.vertex_limit, self.task.clock) for j in single.integer
        }

    def refine(self, single: SingleLevel, iterate: Iterate) -> bool:
        if iterate.inspection is None or iterate.check is None:
            return False
        progress = False
        for j, responses in self._responses.items():
            found = iterate.check.followers[j]
            if found.gap == math.inf:
                raise UnsupportedModelError(
                    f"The integer follower '{responses.program.name}' is unbounded at a decision of the leader. "
                    "Bound its variables."
                )
            if not found.ok and found.response is not None:
                cuts = responses.optimality_cuts(found.response, iterate.inspection.examiner(j))
                progress |= self._add_until_broken(cuts, f"follower '{responses.program.name}'")
        if self.seen_feasible:  # until then, infeasibility must not be blamed on a protected row
            for case in iterate.broken_cases()[: self.task.config.batch_size]:
                for j in case.protected.followers:
                    progress |= self._protect(single, iterate, case, j)
        self._try_optimal_responses(single, iterate)
        self._rounds += 1
        linear = single.is_linear()
        if (self._rounds == _PATIENCE or not linear) and not (self._padded or self.best or single.integer):
            self._padded = True
            for trial in padded(self.optimistic(), iterate):
                self.offer(trial)
        self.solver.lean = linear and bool(self._rays)
        return progress

    def refine_unbounded(self, single: SingleLevel, iterate: Iterate) -> bool:
        return not iterate.robust and self.refine(single, iterate)

    def _protect(self, single: SingleLevel, iterate: Iterate, case: WorstCase, j: int) -> bool:
        workspace, reading, key = single.workspace, self._reading, (case.protected, j)
        if key in self._certified:
            return False
        if key not in self._safeguards:
            safeguard = new_safeguard(workspace, case.protected, j)
            assert safeguard is not None
            self._safeguards[key] = safeguard
            single.protected += [case.protected] * (case.protected not in single.protected)
        safeguard = self._safeguards[key]
        if safeguard.allowance.value is None:
            safeguard.allowance.set_value(0.0)
        worst = None if case.point is None else case.point[reading.problem.followers[j].columns]
        if j in self._responses:
            return self._against_integers(iterate, case, j, safeguard)
        plain = reading.is_plain(j)
        unshared = is_alone_in(reading, *key) or reading.problem.followers[j].delta == math.inf
        linear = not plain and unshared and has_linear_certificate(workspace, *key)
        if not (plain or linear or worst is None) and has_rays(reading, *key) and self._ray_limit(j):
            if key not in self._rays:
                self._rays[key] = Rays(workspace, self._cuts, j, safeguard)
            rays = self._rays[key]
            if rays.rise(worst) <= safeguard.allowance.value + case.allowed / (
                2 * safeguard.unit * len(case.protected.followers)
            ):
                return False  # another follower is at fault
            if rays.count < self._ray_limit(j) and rays.cut(worst):
                return True
        self._certified.add(key)
        self._exact(key, plain, linear)(workspace, j).write(safeguard)
        return True

    def _exact(self, key: tuple[Protected, int], plain: bool, linear: bool) -> type[Formulation]:
        if plain or linear:
            return AdversaryKKT if plain else PriceCertificate
        quadratic = self._reading.programs[key[1]].smooth.squares and has_rays(self._reading, *key)
        return TiltedFollower if quadratic else AdversaryKKT

    def _ray_limit(self, j: int) -> int:
        """Per row. Cuts can creep, and a small follower's exact conditions are quick to solve."""
        program = self._reading.programs[j]
        if len(program.variables) > _SMALL or not self.solver.family.nonconvex:
            return _RAYS
        return _FEW_RAYS if program.smooth.squares else 0

    def _against_integers(self, iterate: Iterate, case: WorstCase, j: int, safeguard: Safeguard) -> bool:
        responses, follower = self._responses[j], self._reading.problem.followers[j]
        if case.margin == -math.inf:
            raise UnsupportedModelError(
                f"Near-optimal responses can break {safeguard.subject} without limit. Bound the follower's variables."
            )
        if case.point is None or iterate.inspection is None:
            return False
        worst, examiner = case.point[follower.columns], iterate.inspection.examiner(j)
        return self._add_until_broken(
            responses.robustness_cuts(safeguard, worst, case.margin, examiner), safeguard.subject
        )

    def _add_until_broken(self, rounds: Iterable[Iterable[list[Option]]], subject: str) -> bool:
        return any(self._add(cuts, subject) for cuts in rounds)

    def _add(self, cuts: Iterable[list[Option]], subject: str) -> bool:
        return sum(self._cuts.require_one(options, subject) for options in cuts) > 0

    def _try_optimal_responses(self, single: SingleLevel, iterate: Iterate) -> None:
        """The leader's decision may be a solution, once the followers respond as they really would."""
        assert iterate.check is not None
        changes = [(j, found.response) for j in self._reading.programs if not (found := iterate.check.followers[j]).ok]
        if changes and all(response is not None for _, response in changes):
            for j, response in changes:
                for variable, x in zip(self._reading.programs[j].variables, np.asarray(response).tolist(), strict=True):
                    variable.set_value(x, skip_validation=True)
            self.offer(single.inspect(iterate))
