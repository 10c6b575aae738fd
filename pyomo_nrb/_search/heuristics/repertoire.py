"""The responses that independent blocks of priced followers have given, each as two affine functions of the prices:
what it costs its follower, and what it costs the leader."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._formulations.duality import blocks
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector, entry_rows
from pyomo_nrb._search.heuristics.space import Space

_TIE = 1e5  # the charge on regret under which the leader only breaks ties
_PER_CALL, _PER_RESPONSE, _PER_LESSON = 6e-5, 4e-8, 1e-3  # work


class Repertoire:
    def __init__(self, formulation: SingleLevel, space: Space, clock: Clock) -> None:
        base, kkt, terms = formulation.base, formulation.kkt, formulation.base.terms
        assert kkt is not None and kkt.follower.prices is not None and terms is not None
        self._clock, self._columns, self._block = clock, kkt.follower.columns, blocks(kkt)
        self.count = int(self._block.max()) + 1
        on_terms, square = base.cost[terms.columns], (base.width, base.width)
        linear = base.cost + on_terms @ terms.linear
        products = sparse.csr_array((on_terms @ terms.weights, (terms.first, terms.second)), square)
        fixed = space.whole(np.zeros(len(space.columns)))
        fixed[~base.decisions] = 0

        def affine(constant: Vector, slopes: Sparse) -> Sparse:
            """Per column of the followers, with the constant last."""
            rest = sparse.csr_array((constant + slopes @ fixed)[:, None])
            return sparse.csr_array(sparse.hstack([slopes[:, space.columns], rest]))

        self._units = (
            affine(kkt.follower.cost, kkt.follower.prices),
            affine(linear[self._columns], sparse.csr_array(products + products.T)[self._columns]),
        )
        self._own = np.append(linear[space.columns], linear @ fixed + on_terms @ terms.constant)
        paid, gained = (np.bincount(self._block, abs(unit[:, :-1]).sum(axis=1)) for unit in self._units)
        stakes = gained / np.where(paid > 0, paid, 1)
        self.stakes = np.where(stakes > 0, stakes, stakes.max() or 1.0)
        """Per block: what the leader gains from a unit that it pays."""
        self._followers = self._leader = sparse.csr_array((0, len(self._own)))
        self.owners = np.empty(0, dtype=np.intp)
        """Per response: its block."""
        self._seen: set[tuple[int, bytes, bytes]] = set()
        self.novelty = 1.0
        """About the share of the latest answers that were new."""

    @property
    def size(self) -> int:
        return len(self.owners)

    def learn(self, point: Vector) -> None:
        self._clock.work += _PER_LESSON
        used = np.flatnonzero(point[self._columns])
        where, shape = (self._block[used], used), (self.count, len(self._columns))
        amounts = sparse.csr_array((point[self._columns[used]], where), shape)
        followers, leader = (sparse.csr_array(amounts @ unit) for unit in self._units)
        followers.sort_indices()
        spans = map(slice, followers.indptr[:-1], followers.indptr[1:])
        keys = [(g, followers.indices[s].tobytes(), followers.data[s].round(8).tobytes()) for g, s in enumerate(spans)]
        new = np.array([key[0] for key in keys if key not in self._seen], dtype=np.intp)
        self.novelty += (max(len(new) / self.count, 0.02) - self.novelty) / 10
        if len(new):
            self._seen.update(keys)
            self._followers = sparse.csr_array(sparse.vstack([self._followers, followers[new]], format="csr"))
            self._leader = sparse.csr_array(sparse.vstack([self._leader, leader[new]], format="csr"))
            self.owners = np.append(self.owners, new)
            self._order = np.argsort(self.owners, kind="stable")
            self._starts = np.searchsorted(self.owners[self._order], np.arange(self.count))
            self._entries = entry_rows(self._followers), entry_rows(self._leader)

    def paid(self, prices: Vector) -> Vector:
        """Per response: its follower's cost."""
        self._clock.work += _PER_CALL + _PER_RESPONSE * self.size
        return self._followers @ np.append(prices, 1.0)

    def least(self, values: Vector) -> Indices:
        """Per block: the response with the least value."""
        ordered = values[self._order]
        lowest = np.flatnonzero(ordered == np.minimum.reduceat(ordered, self._starts)[self.owners[self._order]])
        return self._order[lowest[np.searchsorted(lowest, self._starts)]]

    def chosen(self, prices: Vector, charges: Vector | None = None) -> Indices:
        """Per block: the best response for a leader who pays that multiple of its regret; or an optimal one."""
        weights = self.stakes * (_TIE if charges is None else charges)
        return self.least(self.paid(prices) + self._leader @ np.append(prices, 1.0) / weights[self.owners])

    def cost(self, prices: Vector, chosen: Indices) -> float:
        """The leader's."""
        point = np.append(prices, 1.0)
        return float((self._leader @ point)[chosen].sum() + self._own @ point)

    def slopes(self, chosen: Indices, weights: Vector) -> Vector:
        """Of the leader's cost, plus a weighted sum of the followers'."""
        picked = np.zeros(self.size)
        picked[chosen] = 1
        parts = zip(
            (self._followers, self._leader), self._entries, (picked * weights[self.owners], picked), strict=True
        )
        sums = (np.bincount(matrix.indices, matrix.data * on[rows], len(self._own)) for matrix, rows, on in parts)
        return np.asarray(sum(sums, self._own)[:-1])

    def row(self, response: int) -> tuple[Indices, Vector, float]:
        """In the prices and then the blocks' optimal costs: that this response costs no less than the optimum."""
        span, n = slice(*self._followers.indptr[response : response + 2]), len(self._own) - 1
        columns, values = self._followers.indices[span], self._followers.data[span]
        priced = columns < n
        row = np.append(columns[priced], n + self.owners[response]), np.append(-values[priced], 1.0)
        return *row, float(values[~priced].sum())
