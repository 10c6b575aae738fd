"""Lay linear forms out as the arrays of a `Problem`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._modeling.expressions import Linear, bounds_of, range_of
from pyomo_nrb._problem.problem import EPIGRAPH, Follower, Problem, Protected, Vector


class Layout:
    """Columns for the variables, then for the nonlinear terms, then for a robust objective's epigraph."""

    def __init__(self, variables: list[Any], terms: list[tuple[Any, Any]], has_epigraph: bool) -> None:
        self._variables, self._terms, self._has_epigraph = variables, terms, has_epigraph
        self._column = {id(item): j for j, item in enumerate([*variables, *(term for term, _ in terms)])}
        self._width = len(variables) + len(terms) + has_epigraph

    def dense(self, form: Linear) -> Vector:
        result = np.zeros(self._width)
        columns, values = self._entries(form)
        result[columns] = values
        return result

    def problem(
        self,
        rows: list[tuple[Any, Linear]],
        goal: Linear | None,
        sense: int,
        followers: tuple[Follower, ...],
        protected: tuple[Protected, ...],
    ) -> Problem:
        """With an epigraph, the last of `rows` and of `protected` is the leader's objective."""
        width, indices, data, starts = self._width, [], [], [0]
        for _, form in rows:
            columns, values = self._entries(form)
            indices += columns
            data += values
            starts.append(len(indices))
        bounds = [bounds_of(v) for v in self._variables] + [range_of(term) for term, _ in self._terms]
        bounds += [(-math.inf, math.inf)] * self._has_epigraph
        bounds += [(form.lower - form.constant, form.upper - form.constant) for _, form in rows]
        names = [v.name for v in self._variables] + [f"nonlinear part of {c.name}" for _, c in self._terms]
        names += [EPIGRAPH] * self._has_epigraph + [component.name for component, _ in rows]
        cost = np.zeros(width) if goal is None else sense * self.dense(goal)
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
        return Problem(
            matrix=sparse.csr_array(
                (
                    np.array(data, dtype=float),
                    np.array(indices, dtype=np.int32),
                    np.array(starts, dtype=np.int32),
                ),
                shape=(len(rows), width),
            ),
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

    def _entries(self, form: Linear) -> tuple[list[int], list[float]]:
        columns, values = [self._column[id(v)] for v in form.variables], list(form.coefficients)
        if form.nonlinear is not None:
            columns.append(self._column[id(form.nonlinear)])
            values.append(1.0)
        return columns, values
