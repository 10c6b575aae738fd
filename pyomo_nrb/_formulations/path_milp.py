"""A MILP for followers who take cheapest paths. Every big-M in it is a distance in their networks."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._formulations.envelopes import Envelopes
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._presolve.networks import Arcs
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Vector
from pyomo_nrb._problem.problem import Problem


def has_path_milp(problem: Problem, arcs: Arcs | None) -> bool:
    count = sum(len(follower.columns) for follower in problem.followers)
    return (
        arcs is not None and len(arcs.columns) == count and bool((arcs.regret[~arcs.useless] < tolerances.LOOSE).all())
    )


def path_milp(formulation: SingleLevel, arcs: Arcs) -> Problem:
    """It has the optimistic problem's optimum if the leader's terms are what the followers pay, and is otherwise a
    relaxation. Its first columns are the formulation's."""
    kkt, builder = formulation.kkt, Builder(Envelopes(formulation).problem(*formulation.ranges))
    assert kkt is not None
    splits = _may_split(formulation.base, arcs) & ~arcs.useless
    multiplier = np.full(formulation.base.width, -1)
    on_columns = (kkt.system.sides < 0) & (kkt.system.quantities < formulation.base.width)
    multiplier[kkt.system.quantities[on_columns]] = kkt.multipliers[on_columns]
    count, regret = int(splits.sum()), arcs.regret[splits] * (1 + tolerances.VERIFY)
    used, flows, prices = (
        builder.columns(count, 0.0, 1.0, 1.0),
        builder.rows(count, upper=0.0),
        builder.rows(count, upper=regret),
    )
    builder.add(flows, arcs.columns[splits], 1.0)
    builder.add(flows, used, -arcs.full[splits])
    builder.add(prices, multiplier[arcs.columns[splits]], 1.0)
    builder.add(prices, used, regret)
    milp = builder.finished()[0]
    # On one whole path, a price times a flow is a price times a binary, for which McCormick's rows are exact.
    priced = kkt.follower.columns[np.flatnonzero(np.diff(kkt.follower.prices.indptr))]  # type: ignore[union-attr]
    whole, step = ~splits & ~arcs.useless & np.isin(arcs.columns, priced), milp.step.copy()
    step[arcs.columns[whole]] = arcs.full[whole]
    return dataclasses.replace(milp, step=step)


def _may_split(base: Problem, arcs: Arcs) -> Mask:
    """Per arc: whether the leader may need its follower to split the flow between equally cheap paths. It does not
    if the flow counts in its objective alone, and linearly once it has decided."""
    n, terms = base.width, base.terms
    leaders = np.isfinite(base.lower[n:]) | np.isfinite(base.upper[n:])
    for follower in base.followers:
        leaders[follower.rows] = False
    held = np.zeros(n, dtype=bool)
    held[base.matrix[np.flatnonzero(leaders)].indices] = True
    if terms is not None:
        bounded = np.isfinite(base.lower[terms.columns]) | np.isfinite(base.upper[terms.columns])
        held[terms.mentions[np.flatnonzero(held[terms.columns] | bounded)].indices] = True
        curved = ~base.decisions[terms.first] & ~base.decisions[terms.second]
        held[terms.first[curved]] = held[terms.second[curved]] = True
    return np.isin(arcs.network, arcs.network[held[arcs.columns]])


def path_integers(milp: Problem, base: Problem, arcs: Arcs, point: Vector) -> Vector:
    """A point of the MILP whose integers are those of a solution of `base`."""
    used = point[arcs.columns[_may_split(base, arcs) & ~arcs.useless]] > tolerances.FEASIBLE
    return np.concatenate([point, np.zeros(milp.width - len(point) - len(used)), used])
