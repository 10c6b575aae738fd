"""Fix the multiplier beta of near-optimality, which makes a certificate of robustness linear.

If every edge that raises a row costs its follower at least 1 / beta per unit, the row rises by at most beta * delta.
This takes prices away from the ties on which optimistic solutions sit, and at which tangents tell nothing.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_nrb._oracles.linear import LinearOracle
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._search.heuristics.linearised import Linearised
from pyomo_nrb._search.heuristics.polish import Polish
from pyomo_nrb._search.heuristics.trials import Trial, Trials

_SHARES = (1.0, 4.0, 16.0)  # of the row's slack that all followers together may take; few take all of theirs
_EAGER = 30.0  # the price of missing a margin, against the leader's own stake in it


def off_ties(start: Trial, trials: Trials, linearised: Linearised, polish: Polish) -> Iterator[Vector]:
    """Decisions in the cell of a point that is not robust, for rising betas."""
    base, kkt = trials.problem, linearised.formulation.kkt
    oracle = next((oracle for oracle in trials.oracles.oracles if isinstance(oracle, LinearOracle)), None)
    if oracle is None or kkt is None or kkt.follower.prices is None or (trial := trials.at(start.point)) is None:
        return
    system, needs = kkt.system, np.zeros(len(kkt.multipliers))
    for k, (rise, worst) in trial.rises.items():
        normal, limit = base.inequality(base.protected[k])
        slack = limit - float(normal @ trial.point)
        movers = [base.followers[j] for j in base.protected[k].followers if worst.move[base.followers[j].columns].any()]
        spent = sum(max(follower.delta or 0.0, tolerances.MARGIN * slack) for follower in movers)
        if slack > tolerances.FEASIBLE and rise > slack / 2 and 0 < spent < np.inf:
            slopes = -system.sides * oracle.edge_slopes(trials.normal(k, trial.point))[system.quantities]
            needs = np.maximum(needs, slopes * spent / slack)
    lower, upper = polish.cell(trial, "tight")
    wanted = np.flatnonzero((needs > tolerances.FEASIBLE) & ~system.equality & (upper[kkt.multipliers] > 0))
    for share in _SHARES if len(wanted) else ():
        program = linearised.program("", linearised.point(trial), linearised.cost, lower, upper, _EAGER)
        program.prefer_above(kkt.multipliers[wanted], needs[wanted] / share, _EAGER * np.abs(base.cost).max(initial=1))
        if found := program.solve():
            yield found[0]
