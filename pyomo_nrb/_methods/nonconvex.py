"""`method="nonconvex"`: small followers of any curvature, solved globally up to a stated tolerance."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection

import numpy as np

from pyomo_nrb._engines.clock import OutOfTime
from pyomo_nrb._errors import FollowerNotConvexError, NumericalError, OptionError, UnsupportedModelError
from pyomo_nrb._formulations.stored_responses import STRICT
from pyomo_nrb._methods.diagnosis import blame
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.portfolio import Portfolio
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._presolve.global_bounds import FAR, branched_columns, with_implied_bounds
from pyomo_nrb._problem.functions import Functions, is_beyond_duality
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.incumbent import Incumbent
from pyomo_nrb._search.nonconvex.examination import FOLLOWER_GAP
from pyomo_nrb._search.nonconvex.refinement import GAP, Refinement

_NAME = "nonconvex"
_BLAME_WORK = 3.0


def is_needed(reading: Reading) -> bool:
    """Whether no other method takes the model."""
    if not is_beyond_duality(reading.problem):
        return False
    try:
        for j, program in reading.programs.items():
            if not program.integer.any():
                program.require_convex()
            elif not (program.integer.all() or reading.problem.followers[j].convex):
                return True
            for protected in reading.problem.protected:
                if j in protected.followers:
                    reading.direction(protected, j)
    except UnsupportedModelError:
        return True
    return False


def solve(task: Task) -> Outcome:
    _require_supported(task)
    started, progress = task.clock.elapsed(), task.progress
    problem = with_implied_bounds(task.scaled.problem, task.clock)
    _require_bounds(task.reading, problem)
    search = Refinement(problem, progress.incumbent, task.clock, task.config.solver_options.value())
    search.rel_gap = task.config.rel_gap
    progress.start()
    if (portfolio := Portfolio(task)).has_starts:
        portfolio.begin(only_starts=True)
    outcome = Outcome(Status.NONE_FOUND)
    try:
        status = search.run(lambda: progress.update(search.bound, search.relaxation.nodes, len(search.open)))
        if status is Status.GAVE_UP and search.bound == -math.inf:
            _require_limited_objective(problem)
        outcome = _explained(task, search) if status is Status.NOT_ROBUST else Outcome(status)
    except OutOfTime:
        outcome = Outcome(Status.TIME_LIMIT)
    except KeyboardInterrupt:
        outcome = Outcome(Status.INTERRUPTED)
    except NumericalError as error:
        outcome = Outcome(Status.NUMERICAL_ERROR, detail=str(error))
    progress.flush()
    outcome = dataclasses.replace(outcome, solver_time=task.clock.elapsed() - started)
    return _with_solution(task, search, outcome)


def _require_supported(task: Task) -> None:
    reading, config = task.reading, task.config
    solver = getattr(config.solver, "name", config.solver)
    if not str(solver or "scip").startswith("scip") or config.encoding or config.strong_duality:
        raise OptionError(
            "A follower or a protected constraint that is not convex is solved by SCIP alone, without a reformulation. "
            "Leave out solver, encoding and strong_duality."
        )
    subject = 'method="nonconvex", which a nonconvex follower or a nonlinear protected constraint needs,'
    if reading.logic:
        raise UnsupportedModelError(
            f"{subject} cannot take '{reading.logic[0].name}'. Turn the leader's logic into plain constraints first, "
            "as gdp.bigm does."
        )
    if reading.used_duals:
        raise UnsupportedModelError(
            f"{subject} cannot take the multiplier '{reading.used_duals[0][2].name}'. Do without it, or make the "
            "follower convex and the protected constraints linear in its variables."
        )
    if found := Functions(reading.problem).unsupported():
        raise UnsupportedModelError(
            f"{subject} cannot take the {reading.problem.names[found[0]]}, which holds {found[1]}. Write it with "
            "arithmetic, powers, abs, exp, log, or trigonometric or hyperbolic functions."
        )


def _require_bounds(reading: Reading, problem: Problem) -> None:
    for c in branched_columns(problem):
        sides = [side for side, x in (("lower", -problem.lower[c]), ("upper", problem.upper[c])) if x >= FAR]
        if sides:
            doubtful = [f.name for f in problem.followers if not f.convex and not problem.step[f.columns].any()]
            raise (FollowerNotConvexError if doubtful else UnsupportedModelError)(
                f"Variable '{problem.names[c]}' has no {' or '.join(sides)} bound, or one of {FAR:g} or more, and the "
                "constraints imply none. The global search needs one: give it the tightest bounds that you can."
                + "".join(
                    f" Or, if follower '{name}' is convex and differentiable, pass assume_convex=True to it."
                    for name in doubtful[:1]
                )
            )


def _explained(task: Task, search: Refinement) -> Outcome:
    """Tell a problem that has no solution from one that has no robust solution."""
    problem, clock = search.problem, task.clock

    def status_with(rows: Collection[int], work: float) -> Status:
        protected = tuple(p for p in problem.protected if p.row in rows)
        part = dataclasses.replace(problem, cost=np.zeros(problem.width), protected=protected)
        end = clock.work + work
        return Refinement(part, Incumbent(part), clock).run(lambda: clock.work > end)

    if not search.examination.threatened or status_with((), math.inf) is Status.NOT_ROBUST:
        return Outcome(Status.BILEVEL_INFEASIBLE)
    rows, each_alone = blame(
        search.examination.threatened, lambda rows: status_with(rows, _BLAME_WORK) is Status.NOT_ROBUST
    )
    return Outcome(Status.NOT_ROBUST, rows=rows, each_alone=each_alone)


def _with_solution(task: Task, search: Refinement, outcome: Outcome) -> Outcome:
    scaled, value, status = task.scaled, search.incumbent.value, outcome.status
    unit, points = abs(scaled.problem.objective_scale), [scaled.outward(point) for point in search.incumbent.points]
    least = GAP * max(1, abs(value)) if points else 0.0
    bound = search.weak_bound if points and value - search.weak_bound <= least else search.bound
    detail, gap = outcome.detail, 0.0
    if points and bound > value + least:
        bound, status = -math.inf, Status.FEASIBLE
        detail = "SCIP claimed a bound that this solution beats, so the claim was withdrawn. Tighten the bounds."
    elif status is Status.OPTIMAL:
        gap = least + max(0.0, value - bound)
    elif status in (Status.GAVE_UP, Status.NUMERICAL_ERROR):
        status = Status.FEASIBLE if points else Status.NUMERICAL_ERROR
        detail = detail or "The relaxation cannot be refined further. Rescale the model, or tighten its bounds."
    costs = zip(scaled.problem.followers, scaled.cost_units.tolist(), strict=True)
    losses = ", ".join(f"{FOLLOWER_GAP * size:.1g} for '{follower.name}'" for follower, size in costs)
    notes = [f"A response counts as optimal within a tolerance on its follower's objective: {losses}."]
    if bound > search.weak_bound:
        notes.append(f"One that misses feasibility or near-optimality by a relative {STRICT:g} may count as a threat.")
    if gap:
        notes.append(f"Optimality holds up to that, and up to {gap * unit:.1g} in the leader's objective.")
    return dataclasses.replace(
        outcome,
        status=status,
        point=points[-1] if points else None,
        fallbacks=tuple(points[:-1]),
        bound=min(bound, value) * unit + float(task.reading.problem.cost @ scaled.column_origin),
        nodes=search.relaxation.nodes,
        method=_NAME,
        detail=" ".join(filter(None, [detail, *notes])),
        prover="scip",
        assumptions=tuple(notes),
        allowed_gap=gap * unit,
    )


def _require_limited_objective(problem: Problem) -> None:
    """For a relaxation without a bound."""
    free = problem.decisions & (np.maximum(-problem.lower, problem.upper)[: problem.width] >= FAR)
    free[-1] &= problem.epigraph is None
    if names := [f"'{problem.names[c]}'" for c in np.flatnonzero(free)[:5]]:
        raise UnsupportedModelError(
            "The leader's objective has no limit once the followers' optimality is relaxed, so the model may be "
            f"unbounded. The global search needs bounds on {', '.join(names)}."
        )
