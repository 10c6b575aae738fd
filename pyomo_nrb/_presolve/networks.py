"""Followers that send one quantity along a cheapest path, and what the ranges of the prices tell of them.

Distances at the lowest and at the highest prices show which arcs no optimal response uses, how much a follower would
ever pay on an arc, and beyond which price nobody uses it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector, entry_rows
from pyomo_nrb._problem.problem import Follower, Problem

_ALL_PAIRS = 400  # nodes


@dataclass(frozen=True, eq=False)
class Arcs:
    """An entry for each column that is an arc of such a follower."""

    columns: Indices
    full: Vector
    """The column's value when the whole quantity takes the arc. An optimal response has no more."""
    useless: Mask
    """Whether no optimal response uses it, at any prices."""
    price: Indices
    """The one column that raises its cost, or -1."""
    acceptable: Vector
    """The highest value of `price` at which an optimal response may use it."""
    regret: Vector
    """The most that its reduced cost is, with distances from the source as the nodes' multipliers."""
    network: Indices

    def within(self, other: Arcs) -> Arcs:
        """With what is known of the same arcs under narrower ranges."""
        useless, acceptable = self.useless | other.useless, np.minimum(self.acceptable, other.acceptable)
        return dataclasses.replace(other, useless=useless, acceptable=acceptable)

    def take(self, kept: Mask, places: Indices) -> Arcs:
        """`places` has the new index of each column."""
        price = np.where(self.price >= 0, places[self.price], -1)
        rest: tuple[Any, ...] = (self.full, self.useless, price, self.acceptable, self.regret, self.network)
        return Arcs(places[self.columns[kept]], *(part[kept] for part in rest))


@dataclass(frozen=True, eq=False)
class _Network:
    arcs: Indices
    """Positions among the follower's columns."""
    tails: Indices
    heads: Indices
    full: Vector
    source: int
    sink: int
    size: int


class Networks:
    def __init__(self, problem: Problem) -> None:
        self._found = [
            (follower, network)
            for follower in problem.followers
            if follower.polyhedral and follower.hessian is None and follower.prices is not None
            if not (follower.multipliers or problem.step[follower.columns].any())
            for network in _networks(problem, follower)
        ]

    def arcs(self, lower: Vector, upper: Vector, detours: bool) -> Arcs | None:
        """For these ranges of the columns. With `detours`, it also looks for a way between each arc's own ends."""
        examined = (_examined(n, f, lower, upper, detours, label) for label, (f, n) in enumerate(self._found))
        found = [fields for fields in examined if fields is not None]
        return Arcs(*(np.concatenate(parts) for parts in zip(*found, strict=True))) if found else None


def _networks(problem: Problem, follower: Follower) -> Iterator[_Network]:
    """Its independent blocks that conserve one flow, however their rows and columns are scaled or signed."""
    n, rows = problem.width, problem.matrix[follower.rows]
    stated = np.isfinite(problem.lower[n + follower.rows]) | np.isfinite(problem.upper[n + follower.rows])
    rows, quantities = rows[np.flatnonzero(stated)], n + follower.rows[stated]
    own = sparse.csc_array(rows[:, follower.columns])
    own.eliminate_zeros()
    degrees, limits = np.diff(own.indptr), problem.upper[quantities]
    usable_rows = (problem.lower[quantities] == limits) & (np.diff(rows.indptr) == np.diff(own.tocsr().indptr))
    usable = (degrees >= 1) & (degrees <= 2) & (problem.lower[follower.columns] == 0)
    if usable_rows.sum() < 2 or not usable.any():
        return
    labels = connected_components(sparse.block_array([[None, own], [own.T, None]]), directed=False)[1]
    of_rows, of_columns = labels[: own.shape[0]], labels[own.shape[0] :]
    for label in np.setdiff1d(of_rows, np.append(of_rows[~usable_rows], of_columns[~usable])).tolist():
        nodes, arcs = np.flatnonzero(of_rows == label), np.flatnonzero(of_columns == label)
        network = _oriented(sparse.csc_array(own[:, arcs][nodes]), limits[nodes], arcs) if len(arcs) else None
        if network and (problem.upper[follower.columns[arcs]] >= network.full * (1 - tolerances.NOISE)).all():
            yield network


def _oriented(block: Sparse, limits: Vector, arcs: Indices) -> _Network | None:
    """An arc with one entry leads to a last node, whose row is implied."""
    size, first, last = block.shape[0], block.indptr[:-1], block.indptr[1:] - 1
    a, b, ours, theirs = block.indices[first], block.indices[last], block.data[first], block.data[last]
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(size)]
    for i, k, ratio in zip(a.tolist(), b.tolist(), (-ours / theirs).tolist(), strict=True):
        neighbours[i].append((k, ratio))
        neighbours[k].append((i, 1 / ratio))
    weights, pending = [1.0] + [0.0] * (size - 1), [0]
    while pending:
        i = pending.pop()
        for k, ratio in neighbours[i]:
            if not weights[k]:
                weights[k] = weights[i] * ratio
                pending.append(k)
    scale, inner = np.array(weights), first != last
    flows, supplies = scale[a] * ours, scale * limits
    if not np.allclose(flows[inner], -(scale[b] * theirs)[inner], rtol=tolerances.NOISE, atol=0):
        return None
    quantity = np.abs(supplies).max()
    supplies = np.append(supplies, -supplies.sum())
    ends = np.flatnonzero(np.abs(supplies) > tolerances.NOISE * quantity)
    if len(ends) != 2:
        return None
    other, (source, sink) = np.where(inner, b, size), ends[np.argsort(-supplies[ends])].tolist()
    tails, heads = np.where(flows > 0, a, other), np.where(flows > 0, other, a)
    return _Network(arcs, tails, heads, quantity / np.abs(flows), source, sink, size + 1)


def _examined(
    network: _Network, follower: Follower, lower: Vector, upper: Vector, detours: bool, label: int
) -> tuple[Any, ...] | None:
    """The fields of `Arcs`. None if there is no path, or an arc may cost nothing."""
    arcs, tails, heads, prices = network.arcs, network.tails, network.heads, follower.prices
    assert prices is not None
    ends = np.sort(prices.data * np.array([lower[prices.indices], upper[prices.indices]]), axis=0)
    low, high = (follower.cost + np.bincount(entry_rows(prices), end, len(follower.cost)) for end in ends)
    if not (low[arcs] > 0).all():
        return None
    least, most = low[arcs] * network.full, high[arcs] * network.full
    cheap, dear = _graph(network, least), _graph(network, most)
    to_near, from_near = dijkstra(cheap, indices=network.source), dijkstra(cheap.T, indices=network.sink)
    to_far, from_far = dijkstra(dear, indices=network.source), dijkstra(dear.T, indices=network.sink)
    if to_near[network.sink] == math.inf:
        return None
    reachable = np.isfinite(to_near[tails] + from_near[heads])
    before, after = np.where(reachable, to_near[tails], 0), np.where(reachable, from_near[heads], 0)
    worth = np.minimum.reduce([to_far[network.sink] - before - after, to_far[heads] - before, from_far[tails] - after])
    if detours and network.size <= _ALL_PAIRS:
        worth = np.minimum(worth, dijkstra(dear)[tails, heads])
    useless = ~reachable | (least > worth + tolerances.FACET * to_near[network.sink])
    entry = np.minimum(prices.indptr[arcs], prices.nnz - 1)
    single = (np.diff(prices.indptr)[arcs] == 1) & (prices.data[entry] > 0)
    price = np.where(single, prices.indices[entry], -1)
    spare = np.where(useless, 0, np.maximum(worth - least, 0)) / network.full / np.abs(prices.data[entry])
    acceptable = np.where(single, lower[price] + spare, math.inf)
    regret = (np.where(useless, 0, to_far[tails] + most) - np.where(useless, 0, to_near[heads])) / network.full
    return follower.columns[arcs], network.full, useless, price, acceptable, regret, np.full(len(arcs), label)


def _graph(network: _Network, lengths: Vector) -> Sparse:
    """With the shortest of parallel arcs."""
    order = np.argsort(lengths, kind="stable")
    order = order[np.isfinite(lengths[order])]
    kept = order[np.unique((network.tails * network.size + network.heads)[order], return_index=True)[1]]
    where = network.tails[kept].astype(np.int32), network.heads[kept].astype(np.int32)
    return sparse.csr_array((lengths[kept], where), (network.size,) * 2)


def highest_prices(problem: Problem, arcs: Arcs) -> Vector:
    """Per column: a value beyond which raising it changes nothing, since nobody pays it; or infinity.

    That holds for a price that only such arcs carry, if no row is protected against their followers, and the leader
    counts it only times their flows.
    """
    n, terms, priced = problem.width, problem.terms, arcs.price >= 0
    price_of = np.full(n, -1)
    price_of[arcs.columns[priced]] = arcs.price[priced]
    highest = np.full(n, -math.inf)
    np.maximum.at(highest, arcs.price[priced], arcs.acceptable[priced])
    stated = np.isfinite(problem.lower[n:]) | np.isfinite(problem.upper[n:])
    other = (problem.cost != 0) | (problem.step > 0) | ~problem.decisions | (highest == -math.inf)
    other[problem.matrix[np.flatnonzero(stated)].indices] = True
    guarded = {j for protected in problem.protected for j in protected.followers}
    for j, follower in enumerate(problem.followers):
        if follower.prices is not None:
            columns = follower.prices.indices
            other[columns[(price_of[follower.columns[entry_rows(follower.prices)]] != columns) | (j in guarded)]] = True
    if terms is not None:
        a, b = terms.first, terms.second
        other[terms.linear.indices] = other[a[price_of[b] != a]] = other[b[price_of[a] != b]] = True
    return np.where(other, math.inf, highest)
