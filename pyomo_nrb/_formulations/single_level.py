"""A problem as single-level arrays: linear rows, complementary pairs and products."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations import duality
from pyomo_nrb._formulations.builder import Builder, Products
from pyomo_nrb._formulations.kkt import Kkt, has_kkt, write_kkt
from pyomo_nrb._formulations.paths import write_paths
from pyomo_nrb._formulations.responses import ResponseRows, write_responses
from pyomo_nrb._presolve.bounds import implied_ranges
from pyomo_nrb._presolve.cells import cells_of
from pyomo_nrb._presolve.discrete import discrete_followers
from pyomo_nrb._presolve.networks import Arcs
from pyomo_nrb._problem.arrays import Indices, Mask, Vector, entry_rows
from pyomo_nrb._problem.problem import Follower, Problem
from pyomo_nrb._problem.quadratic import as_squares

_AFFORDABLE = 10_000  # entries; beyond this, the rows for nearly independent parts slow the LP more than they help
_NONE = np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class SingleLevel:
    base: Problem
    problem: Problem
    """A linear relaxation. The columns and rows of `base` come first, and the products' columns last."""
    products: Products = field(default_factory=lambda: Products(_NONE, _NONE, _NONE))
    kkt: Kkt | None = None
    """Of the continuous polyhedral followers that are not plain linear programs, as one."""
    gaps: Indices = field(default_factory=lambda: _NONE)
    """The rows that hold each independent block's duality gap at zero."""
    implied: Indices = field(default_factory=lambda: _NONE)
    """Every row that complementarity implies, `gaps` included."""
    definitions: tuple[Indices, Indices] = (_NONE, _NONE)
    """The columns of the leader's quadratic terms, and the row that defines each."""
    fits: Indices = field(default_factory=lambda: _NONE)
    """The rows that keep the allowances within each protected row's slack."""
    allowances: dict[tuple[int, int], int] = field(default_factory=dict)
    """By protected row and follower: a column that the follower's worst rise must stay below."""
    responses: dict[int, ResponseRows] = field(default_factory=dict)
    """By discrete follower."""

    @cached_property
    def ranges(self) -> tuple[Vector, Vector]:
        """Per column. They hold at every solution, but are no constraints of a follower."""
        problem = self.problem
        return implied_ranges(problem.matrix, problem.lower, problem.upper, problem.step)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices, Indices]:
        """Quantities, the side of each (1 for its upper bound), and a column that is zero unless that is tight."""
        if self.kkt is None:
            return _NONE, _NONE, _NONE
        system = self.kkt.system
        kept = ~system.equality & (self.problem.upper[self.kkt.multipliers] > 0)
        return self.lifted(system.quantities[kept]), system.sides[kept], self.kkt.payments[kept]

    @cached_property
    def splittable(self) -> Mask:
        """The columns whose ranges are worth splitting: the leader's own, and the factors of its other products."""
        chosen = np.append(self.base.decisions, np.zeros(self.problem.width - self.base.width, dtype=bool))
        products, rest = self.products, np.setdiff1d(np.arange(self.problem.matrix.shape[0]), self.implied)
        in_terms = np.isin(products.columns, self.problem.matrix[rest].indices)
        others = in_terms & ~chosen[products.first] & ~chosen[products.second]
        chosen[products.first[others]] = chosen[products.second[others]] = True
        return chosen

    def is_dualised(self, follower: Follower) -> bool:
        return not follower.linear and has_kkt(self.base, follower)

    def lifted(self, quantities: Indices) -> Indices:
        """The places in `problem` of some quantities of `base`."""
        return np.where(quantities < self.base.width, quantities, quantities + self.problem.width - self.base.width)


def single_level(
    problem: Problem, allowed: Collection[int] = (), guarded: Collection[int] = (), arcs: Arcs | None = None
) -> SingleLevel:
    """`allowed` are the protected rows that give each of their followers an allowance, and `guarded` those
    that only discrete followers move."""
    dualised = [follower for follower in problem.followers if not follower.linear and has_kkt(problem, follower)]
    if problem.terms is None and not dualised and not allowed and not discrete_followers(problem):
        return SingleLevel(problem, problem)
    builder = Builder(problem)
    definitions = _define_terms(builder)
    kkt, gaps, implied = None, _NONE, _NONE
    if dualised:
        kkt = write_kkt(builder, dualised, implied_ranges(problem.matrix, problem.lower, problem.upper, problem.step))
    if kkt is not None and not _cells_suffice(problem, dualised):
        gaps = duality.write_duality(builder, kkt, duality.blocks(kkt))
        parts = [duality.paid_parts(kkt, builder)]
        parts += [duality.loosely_joined_parts(kkt)] * (kkt.dual.own.nnz <= _AFFORDABLE)
        implied = np.concatenate([gaps, *(duality.write_duality(builder, kkt, part) for part in parts)])
    if arcs is not None:
        first = builder.height
        write_paths(builder, arcs)
        implied = np.append(implied, np.arange(first, builder.height))
    responses = write_responses(builder, guarded)
    allowances, first = {}, builder.height
    for k in allowed:
        followers, (normal, limit) = problem.protected[k].followers, problem.inequality(problem.protected[k])
        columns, row = builder.columns(len(followers), 0.0), builder.rows(1, upper=limit)
        builder.add(row, np.flatnonzero(normal), normal[normal != 0])
        builder.add(row, columns, 1.0)
        allowances.update({(k, j): column for j, column in zip(followers, columns.tolist(), strict=True)})
    return SingleLevel(
        problem,
        *builder.finished(),
        kkt,
        gaps,
        implied,
        definitions,
        np.arange(first, builder.height),
        allowances,
        responses,
    )


def _cells_suffice(problem: Problem, dualised: list[Follower]) -> bool:
    """Boxes bound their followers better than strong duality does, unless the leader earns its products."""
    cells, terms = cells_of(problem), problem.terms
    if cells is None or any(
        f.multipliers or f not in [problem.followers[j] for j in cells.followers] for f in dualised
    ):
        return False
    if terms is None:
        return True
    pairs = terms.weights[np.flatnonzero(problem.needed_terms)].indices
    return bool((problem.decisions[terms.first[pairs]] == problem.decisions[terms.second[pairs]]).all())


def _define_terms(builder: Builder) -> tuple[Indices, Indices]:
    problem, terms = builder.problem, builder.problem.terms
    if terms is None:
        return _NONE, _NONE
    wanted = np.flatnonzero(terms.quadratic & problem.needed_terms)
    rows = builder.rows(len(wanted), -terms.constant[wanted], -terms.constant[wanted])
    builder.add(rows, terms.columns[wanted], -1.0)
    builder.add_matrix(rows, terms.linear[wanted])
    weights = terms.weights[wanted]
    owners, a, b, values = (
        entry_rows(weights),
        terms.first[weights.indices],
        terms.second[weights.indices],
        weights.data,
    )
    plain = np.ones(len(values), dtype=bool)
    for k in np.intersect1d(owners[a == b], owners[a != b]).tolist():
        squared = a[(owners == k) & (a == b)]
        inside = (owners == k) & np.isin(a, squared) & np.isin(b, squared)
        columns = np.unique(squared)
        where = np.searchsorted(columns, a[inside]), np.searchsorted(columns, b[inside])
        half = sparse.csr_array((values[inside] / 2, where), (len(columns),) * 2)
        if len(np.unique(np.sign(as_squares(half + half.T)[0]))) == 1:
            builder.add_squares(rows[k], half + half.T, columns)
            plain &= ~inside
    builder.add_products(rows[owners[plain]], a[plain], b[plain], values[plain])
    return terms.columns[wanted], rows
