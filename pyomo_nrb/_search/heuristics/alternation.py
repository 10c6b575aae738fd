"""Charge for the followers' duality gap, and optimise the primal and the dual side in turn as the charge rises.

With a low charge the followers do what the leader likes, and prices then move to make that their own choice. So one
step can reroute many followers at once, which a search of single prices rarely does.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._search.heuristics.linearised import Linearised
from pyomo_nrb._search.heuristics.space import Space
from pyomo_nrb._search.heuristics.trials import Trial

_ROUNDS = 30
_DRIFT = 1e-4


def can_alternate(linearised: Linearised) -> bool:
    kkt = linearised.formulation.kkt
    return kkt is not None and kkt.follower.hessian is None


def alternated(
    start: Trial, linearised: Linearised, space: Space, padding: dict[int, float], random: np.random.Generator
) -> Iterator[Vector]:
    """Yields the decision after each round. `padding` leaves room in protected rows for their rise."""
    formulation, n = linearised.formulation, linearised.width
    kkt, base = formulation.kkt, formulation.base
    assert kkt is not None
    dual, primal = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
    dual[kkt.multipliers] = dual[[m.column for m in kkt.follower.multipliers if m.column is not None]] = True
    primal[kkt.follower.columns] = primal[kkt.leader.indices] = True
    if kkt.follower.prices is not None:
        dual[kkt.follower.prices.indices] = True
    point, charge, growth = linearised.point(start), 10 ** random.uniform(-0.1, 0.5), random.uniform(1.1, 1.5)
    stakes = _stakes(linearised, point) * random.lognormal(0, 0.2, len(formulation.gaps))
    drift = np.zeros(n)  # or a price that nobody pays would stay too high for anybody ever to consider it
    drift[space.columns] = _DRIFT * random.random(len(space.columns))
    floor, ceiling = linearised.lower.copy(), linearised.upper.copy()
    floor[space.columns] = np.maximum(floor[space.columns], space.low - 10 * space.span)
    ceiling[space.columns] = np.minimum(ceiling[space.columns], space.low + 10 * space.span)
    for k, rise in padding.items():
        protected = base.protected[k]
        (ceiling if protected.side > 0 else floor)[n + protected.row] -= protected.side * rise
    floor[n:] = np.minimum(floor, ceiling)[n:]
    for _ in range(_ROUNDS):
        for name, fixed in (("primal", dual), ("dual", primal)):
            lower, upper = floor.copy(), ceiling.copy()
            lower[:n][fixed], upper[:n][fixed] = point[fixed], point[fixed]
            if name == "primal" and (kkt.follower.prices is not None or kkt.leader.nnz):
                lower[n + linearised.stationarity], upper[n + linearised.stationarity] = -np.inf, np.inf
            cost = linearised.cost(point)[1] + charge * linearised.gap(point, stakes)[1] + drift
            found = linearised.program(name, point, cost, lower, upper).solve()
            point = point if found is None else found[0]
        yield point[: base.width]
        if linearised.gap(point, stakes)[0] < 1e-6 * max(1, abs(linearised.cost(point)[0])):
            return
        charge *= growth


def _stakes(linearised: Linearised, point: Vector) -> Vector:
    """Per independent block: what the leader gains from a unit that the block pays it."""
    formulation, n = linearised.formulation, linearised.width
    terms, products = formulation.base.terms, formulation.products
    if terms is None:
        return np.ones(len(formulation.gaps))
    gains = np.zeros(formulation.problem.width)
    keys = products.first * n + products.second
    places = np.minimum(np.searchsorted(keys, terms.first * n + terms.second), len(keys) - 1)
    known = keys[places] == terms.first * n + terms.second
    gains[products.columns[places[known]]] = np.abs(formulation.base.cost[terms.columns] @ terms.weights)[known]
    rows = abs(formulation.problem.matrix[formulation.gaps])
    paid = rows @ (gains > 0).astype(float)
    stakes = (rows > 0) @ gains / np.where(paid > 0, paid, 1)
    return np.where(stakes > 0, stakes, stakes.max(initial=0) or 1.0)
