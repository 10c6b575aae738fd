"""Take out of a problem the arcs that no optimal response uses, and the prices that nobody would pay."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._presolve.bounds import implied_ranges, without_single_rows
from pyomo_nrb._presolve.networks import Arcs, Networks, highest_prices
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.problem import Follower, Problem, Protected
from pyomo_nrb._problem.terms import Terms


@dataclass(frozen=True, eq=False)
class Reduction:
    problem: Problem
    kept: Mask
    """Per column of the whole problem. The others are zero."""
    arcs: Arcs | None = None

    def inward(self, point: Vector) -> Vector:
        return point[self.kept]

    def outward(self, point: Vector) -> Vector:
        whole = np.zeros(len(self.kept))
        whole[self.kept] = point
        return whole


def reduced(problem: Problem) -> Reduction:
    """It has the same optimum, and each of its solutions is one of the whole problem."""
    everything = np.ones(problem.width, dtype=bool)
    if problem.is_linear:
        return Reduction(problem, everything)
    problem = without_single_rows(problem)
    priced = any(follower.prices is not None for follower in problem.followers)
    plain = problem.terms is not None and not problem.terms.general and not problem.has_logic
    if not (priced and plain and all(follower.polyhedral for follower in problem.followers)):
        return Reduction(problem, everything)
    lower, upper = implied_ranges(problem.matrix, problem.lower, problem.upper, problem.step)
    networks = Networks(problem)
    arcs = networks.arcs(lower, upper, detours=True)
    if arcs is None:
        return Reduction(problem, everything)
    limits = problem.upper.copy()
    limits[: problem.width] = np.minimum(limits[: problem.width], highest_prices(problem, arcs))
    if (limits < problem.upper).any():  # distances at the highest prices are finite now
        arcs = arcs.within(networks.arcs(lower, np.minimum(upper, limits[: problem.width]), detours=False) or arcs)
    # A near-optimal response can put a little on any arc.
    for j in {j for protected in problem.protected for j in protected.followers}:
        everything[problem.followers[j].columns] = False
    kept = ~(everything & np.isin(np.arange(problem.width), arcs.columns[arcs.useless]))
    smaller = _without_columns(dataclasses.replace(problem, upper=limits), kept)
    return Reduction(smaller, kept, arcs.take(kept[arcs.columns], np.cumsum(kept) - 1))


def _without_columns(problem: Problem, kept: Mask) -> Problem:
    """The followers' rows that are left without an entry go too."""
    n, columns, matrix = problem.width, np.flatnonzero(kept), problem.matrix
    matrix = sparse.csr_array(matrix[:, columns])
    rows = (np.diff(matrix.indptr) > 0) | (problem.lower[n:] > 0) | (problem.upper[n:] < 0)
    rows |= ~np.isin(np.arange(len(rows)), np.concatenate([follower.rows for follower in problem.followers]))
    rows[[used.row for follower in problem.followers for used in follower.multipliers]] = True
    places, lines, quantities = np.cumsum(kept) - 1, np.cumsum(rows) - 1, np.flatnonzero(np.append(kept, rows))

    def moved(protected: Protected) -> Protected:
        return dataclasses.replace(protected, row=int(lines[protected.row]))

    return dataclasses.replace(
        problem,
        matrix=matrix[np.flatnonzero(rows)],
        lower=problem.lower[quantities],
        upper=problem.upper[quantities],
        names=tuple(problem.names[i] for i in quantities.tolist()),
        step=problem.step[kept],
        cost=problem.cost[kept],
        followers=tuple(_follower(follower, kept, rows, places, lines) for follower in problem.followers),
        protected=tuple(map(moved, problem.protected)),
        epigraph=problem.epigraph and moved(problem.epigraph),
        terms=problem.terms and _terms(problem.terms, kept, places),
    )


def _follower(follower: Follower, kept: Mask, rows: Mask, places: Indices, lines: Indices) -> Follower:
    own, prices = np.flatnonzero(kept[follower.columns]), follower.prices
    if prices is not None:
        prices = prices[own]
        prices = sparse.csr_array((prices.data, places[prices.indices], prices.indptr), (len(own), places[-1] + 1))
    return dataclasses.replace(
        follower,
        columns=places[follower.columns[own]],
        rows=lines[follower.rows[rows[follower.rows]]],
        cost=follower.cost[own],
        prices=prices,
        term=None if follower.term is None else int(places[follower.term]),
        multipliers=tuple(
            dataclasses.replace(m, row=int(lines[m.row]), column=None if m.column is None else int(places[m.column]))
            for m in follower.multipliers
        ),
    )


def _terms(terms: Terms, kept: Mask, places: Indices) -> Terms:
    pairs = np.flatnonzero(kept[terms.first] & kept[terms.second])
    linear, weights = sparse.csr_array(terms.linear[:, np.flatnonzero(kept)]), sparse.csr_array(terms.weights[:, pairs])
    return Terms(
        places[terms.columns],
        terms.constant,
        linear,
        places[terms.first[pairs]],
        places[terms.second[pairs]],
        weights,
        {},
    )
