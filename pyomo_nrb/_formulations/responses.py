"""Rows without bounds for the forms that clauses over a follower's responses speak of. A literal is then a bound."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._presolve.discrete import Discrete, discrete_followers
from pyomo_nrb._problem.arrays import Indices, Vector


@dataclass(frozen=True)
class Guard:
    """What keeps one follower's near-optimal responses z from breaking protected row `k`."""

    k: int
    direction: Vector
    """The row's coefficients H on the follower's variables, as an upper bound."""
    limit: float
    allowance: int | None
    """If followers share the row: a column that must be at least `H @ (z - v)`."""
    level: int | None
    """A row that must be at most `limit - H @ z`; for a shared row, `-H @ z`."""


@dataclass(frozen=True, eq=False)
class ResponseRows:
    discrete: Discrete
    value: int | None
    """The row of the follower's cost at its response."""
    pressures: Indices
    """Per row that the leader moves: a row that holds the leader's part of it, or -1 if that is one column."""
    guards: tuple[Guard, ...]


def write_responses(builder: Builder, rows: Collection[int]) -> dict[int, ResponseRows]:
    """For each discrete follower. `rows` are the protected ones that only such followers move."""
    problem, written = builder.problem, {}
    followers = discrete_followers(problem)
    guards: dict[int, list[Guard]] = {j: [] for j in followers}
    for k in rows:
        (normal, limit), members = problem.inequality(problem.protected[k]), problem.protected[k].followers
        shared = builder.columns(len(members), 0.0).tolist() if len(members) > 1 else [None]
        if len(members) > 1:
            fit = builder.rows(1, upper=limit)
            builder.add(fit, np.flatnonzero(normal), normal[normal != 0])
            builder.add(fit, shared, 1.0)
        for j, allowance in zip(members, shared, strict=True):
            columns, level = problem.followers[j].columns, None
            if followers[j].has_responses:
                level = int(builder.rows(1)[0])
                if allowance is None:
                    rest = np.setdiff1d(np.flatnonzero(normal), columns)
                    builder.add(level, rest, normal[rest])
                else:
                    builder.add(level, np.append(columns, allowance), -np.append(normal[columns], 1))
            guards[j].append(Guard(k, normal[columns], limit, allowance, level))
    for j, discrete in followers.items():
        value, pressures = (
            _value_and_pressures(builder, discrete) if discrete.has_responses else (None, np.empty(0, np.intp))
        )
        written[j] = ResponseRows(discrete, value, pressures, tuple(guards[j]))
    return written


def _value_and_pressures(builder: Builder, discrete: Discrete) -> tuple[int, Indices]:
    columns, value = discrete.follower.columns, builder.rows(1)
    builder.add(value, columns, discrete.follower.cost)
    if discrete.prices is not None:
        priced, by = np.nonzero(discrete.prices)
        builder.add_products(value, columns[priced], discrete.linking[by], discrete.prices[priced, by])
    parts = discrete.leader[discrete.moving]
    pressures, wide = np.full(len(parts), -1), np.count_nonzero(parts, axis=1) > 1
    pressures[wide] = builder.rows(int(wide.sum()))
    builder.add_matrix(pressures[wide], sparse.csr_array(parts[wide]), discrete.linking)
    return int(value[0]), pressures
