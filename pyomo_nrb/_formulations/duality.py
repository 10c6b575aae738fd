"""Strong duality, as equations in products.

Multiply the stationarity of each column in a set by that column, and add. By complementarity, a row that lies
within the set contributes its multiplier times `limit - A x`; only a row that leaves the set keeps products of its
multiplier and the columns. Over an independent block this says that primal and dual cost are equal. Over the columns
that the leader is paid for, it makes its income at the multipliers linear.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._formulations.kkt import Kkt
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, entry_rows


def blocks(kkt: Kkt) -> Indices:
    """Per column of the followers: the independent block that it is in."""
    return _components(kkt, np.ones(len(kkt.multipliers), dtype=bool))


def loosely_joined_parts(kkt: Kkt) -> Indices:
    """Parts that equalities hold together and only inequalities join, as ramp limits join a market's hours. A
    column that is in no such part has -1."""
    parts, whole = _components(kkt, kkt.system.equality), blocks(kkt)
    sizes = np.bincount(parts)[parts]
    return np.where((sizes > 1) & (sizes < np.bincount(whole)[whole]), parts, -1)


def paid_parts(kkt: Kkt, builder: Builder) -> Indices:
    """The columns that the leader multiplies by a multiplier, in the parts that rows of their own join."""
    terms, follower = builder.problem.terms, kkt.follower
    used = [multiplier.column for multiplier in follower.multipliers if multiplier.column is not None]
    if terms is None or not used:
        return np.full(len(follower.columns), -1)
    partners = np.append(terms.first[np.isin(terms.second, used)], terms.second[np.isin(terms.first, used)])
    paid = np.isin(follower.columns, partners)
    inside = abs(kkt.dual.own) @ (~paid).astype(float) == 0
    inside &= ~np.isin(kkt.system.quantities, [builder.problem.width + m.row for m in follower.multipliers])
    return np.where(paid, _components(kkt, inside), -1)


def write_duality(builder: Builder, kkt: Kkt, parts: Indices) -> Indices:
    """A row for each part, which `parts` gives per column, or -1. Returns the rows.

    Where a part is a block, its row's activity is the duality gap, which is never negative.
    """
    follower, system, own = kkt.follower, kkt.system, kkt.dual.own
    chosen, labels = parts >= 0, np.unique(parts[parts >= 0])
    rows = builder.rows(len(labels), 0.0, 0.0)
    if not len(rows):
        return rows
    row_of = np.where(chosen, rows[0] + np.searchsorted(labels, parts), -1)
    builder.add(row_of[chosen], follower.columns[chosen], follower.cost[chosen])
    if follower.prices is not None:
        _add_products(builder, follower.prices, row_of, follower.columns)
    if follower.hessian is not None:
        _add_curvature(builder, kkt, row_of)

    sides, places = entry_rows(own), row_of[own.indices]
    lowest, highest = np.full(own.shape[0], builder.height), np.full(own.shape[0], -1)
    np.minimum.at(lowest, sides, places)
    np.maximum.at(highest, sides, places)
    inside = (lowest == highest) & (highest >= 0)
    amounts = np.where(kkt.payments == kkt.multipliers, system.limits, 1.0)
    builder.add(highest[inside], kkt.payments[inside], amounts[inside])

    # The leader's own column for a multiplier serves, so that its products are the same columns as these.
    factors, weights = kkt.multipliers.copy(), np.ones(own.shape[0])
    for used in follower.multipliers:
        both = np.flatnonzero(system.quantities == builder.problem.width + used.row)
        if used.column is not None and not used.value and len(both):
            factors[both], weights[both] = used.column, 0.0
            weights[both[0]] = -system.sides[both[0]] / used.factor
    moves = sparse.csr_array(sparse.diags_array(-weights) @ kkt.leader)
    _add_products(builder, moves, np.where(inside & (weights != 0), highest, -1), factors)
    crossing = ~inside[sides] & (places >= 0) & (weights[sides] != 0)
    sides, columns = sides[crossing], follower.columns[own.indices[crossing]]
    builder.add_products(places[crossing], factors[sides], columns, weights[sides] * own.data[crossing])
    return rows


def _add_products(builder: Builder, matrix: Sparse, rows: Indices, factors: Indices) -> None:
    """Add `factors[i] * (matrix[i] @ w)` to `rows[i]`, unless that is -1."""
    lines = entry_rows(matrix)
    kept = rows[lines] >= 0
    builder.add_products(rows[lines[kept]], factors[lines[kept]], matrix.indices[kept], matrix.data[kept])


def _add_curvature(builder: Builder, kkt: Kkt, row_of: Indices) -> None:
    hessian, columns = kkt.follower.hessian, kkt.follower.columns
    assert hessian is not None
    lines = entry_rows(hessian)
    within = (row_of[lines] == row_of[hessian.indices]) & (row_of[lines] >= 0)
    coupled = np.unique(row_of[lines[within & (lines != hessian.indices)]])
    for row in coupled.tolist():
        members = np.flatnonzero(row_of == row)
        builder.add_squares(row, hessian[members][:, members], columns[members])
    rest = (row_of[lines] >= 0) & ~(within & np.isin(row_of[lines], coupled))
    builder.add_products(row_of[lines[rest]], columns[lines[rest]], columns[hessian.indices[rest]], hessian.data[rest])


def _components(kkt: Kkt, joining: Mask) -> Indices:
    pattern, hessian = abs(kkt.dual.own[np.flatnonzero(joining)]), kkt.follower.hessian
    count = pattern.shape[1]
    among = sparse.csr_array((count, count)) if hessian is None else abs(hessian)
    graph = sparse.block_array([[among, pattern.T], [pattern, None]]) if pattern.shape[0] else among
    return connected_components(graph, directed=False)[1][:count]
