"""Lay linear forms out as the arrays of a `Problem`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._modeling.expressions import Linear, bounds_of, range_of
from pyomo_nrb._modeling.shortcuts import names_of
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.problem import EPIGRAPH, Follower, Problem, Protected


class Layout:
    """Columns for the variables, then for the nonlinear terms, then for a robust objective's epigraph."""

    def __init__(
        self, variables: list[Any], terms: list[tuple[Any, Any]], products: dict[int, list[Any]], has_epigraph: bool
    ) -> None:
        self._products = products
        self._variables, self._terms, self._has_epigraph = variables, terms, has_epigraph
        self._term_column = {id(term): j for j, (term, _) in enumerate(terms, len(variables))}
        self._width = len(variables) + len(terms) + has_epigraph

    def cost(self, form: Linear) -> tuple[Indices, Vector, float]:
        """Its columns, their coefficients, and its constant."""
        columns, values = self._entries(form)
        return np.array(columns, dtype=np.intp), np.array(values, dtype=float), form.constant

    def over(self, columns: list[int], form: Linear) -> Vector:
        """Its coefficients on these columns."""
        known = dict(zip(*self._entries(form), strict=True))
        return np.array([known.get(column, 0.0) for column in columns], dtype=float)

    def problem(
        self,
        rows: list[tuple[Any, Linear]],
        goal: Linear | None,
        sense: int,
        followers: tuple[Follower, ...],
        protected: tuple[Protected, ...],
    ) -> Problem:
        """With an epigraph, the last of `rows` and of `protected` is the leader's objective."""
        indices: list[int] = []
        data: list[float] = []
        width, starts = self._width, [0]
        for _, form in rows:
            columns, values = self._entries(form)
            indices += columns
            data += values
            starts.append(len(indices))
        bounds = [bounds_of(v) for v in self._variables]
        ends = np.array(bounds if self._products else (), dtype=float)
        bounds += [
            _range_of_products(self._products[k], ends) if k in self._products else range_of(term)
            for k, (term, _) in enumerate(self._terms)
        ]
        bounds += [(-math.inf, math.inf)] * self._has_epigraph
        bounds += [(form.lower - form.constant, form.upper - form.constant) for _, form in rows]
        names = names_of(self._variables) + [f"nonlinear part of {c.name}" for _, c in self._terms]
        names += [EPIGRAPH] * self._has_epigraph + names_of(component for component, _ in rows)
        cost = np.zeros(width)
        if goal is not None:
            support, slopes, _ = self.cost(goal)
            cost[support] = sense * slopes
        if self._has_epigraph:
            # The last row becomes sense * objective <= t, and t is minimised.
            indices.append(width - 1)
            data.append(-sense)
            starts[-1] += 1
            bounds[-1] = (-math.inf, 0.0) if sense > 0 else (0.0, math.inf)
            cost = np.eye(1, width, width - 1)[0]
        step = np.zeros(width)
        step[: len(self._variables)] = [v.is_integer() for v in self._variables]
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T.copy()
        lower[lower <= -tolerances.INFINITE], upper[upper >= tolerances.INFINITE] = -math.inf, math.inf
        return Problem(
            matrix=sparse.csr_array(
                (
                    np.fromiter(data, float, len(data)),
                    np.fromiter(indices, np.int32, len(indices)),
                    np.array(starts, dtype=np.int32),
                ),
                shape=(len(rows), width),
            ).sorted_indices(),  # SciPy would sort them in place later, under the scaled copy that shares them
            lower=lower,
            upper=upper,
            names=tuple(names),
            step=step,
            cost=cost,
            followers=followers,
            protected=protected,
            objective_scale=sense,
            objective_offset=0.0 if goal is None else goal.constant,
            epigraph=protected[-1] if self._has_epigraph else None,
        )

    def _entries(self, form: Linear) -> tuple[Sequence[int], Sequence[float]]:
        if form.nonlinear is None:
            return form.columns, form.coefficients
        return [*form.columns, self._term_column[id(form.nonlinear)]], [*form.coefficients, 1.0]


def _range_of_products(products: list[tuple[float, int, int]], bounds: Vector) -> tuple[float, float]:
    weights, first, second = np.array(products).T
    with np.errstate(invalid="ignore", over="ignore"):
        corners = bounds[first.astype(np.intp), :, None] * bounds[second.astype(np.intp), None, :]
        corners = weights[:, None] * np.where(np.isnan(corners), 0, corners).reshape(-1, 4)  # zero times infinity
    return float(corners.min(axis=1).sum()), float(corners.max(axis=1).sum())
