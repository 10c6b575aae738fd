"""Rows that hold over a box: on the responses, on the leader's cost, and on the worst cases of protected rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._presolve.cells import Cells
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.cells.atlas import Cell
from pyomo_nrb._search.cells.conic import ConicMember
from pyomo_nrb._search.nodes import Node

_DEEP = 0.05  # the share of a point's error that a cut must remove


class _OnRow(Cut):
    """A stronger form of one of the leader's rows."""

    __slots__ = ()


class CellCuts:
    def __init__(self, formulation: SingleLevel, cells: Cells) -> None:
        self._problem = problem = formulation.base
        self._columns, self._products = cells.columns, formulation.products
        own = np.concatenate([problem.followers[j].columns for j in cells.followers])
        places, forms = [own], [sparse.eye_array(problem.width, format="csr")[own]]
        for columns, matrix, arguments in self._products.sums:
            known = np.flatnonzero(abs(matrix) @ ~np.isin(arguments, np.append(own, cells.columns)) == 0)
            places.append(columns[known])
            forms.append(matrix[known] @ sparse.eye_array(problem.width, format="csr")[arguments])
        self._places, whole = np.concatenate(places), sparse.csr_array(sparse.vstack(forms))
        """The LP's columns that are linear in the responses and the box's decisions."""
        self._on_decisions = whole[:, cells.columns].toarray()
        self._on_responses = {j: whole[:, problem.followers[j].columns].toarray() for j in cells.followers}
        theirs = np.concatenate([follower.rows for follower in problem.followers])
        self._leaders = np.setdiff1d(np.arange(problem.matrix.shape[0]), theirs)
        self._rows = problem.matrix[self._leaders]
        self._transposed = self._rows.T.tocsr()
        self._ends = problem.lower[problem.width + self._leaders], problem.upper[problem.width + self._leaders]

    def least_cost(self, cell: Cell, point: Vector) -> float:
        """Over the box, if the leader's cost is all in the box's columns and the patches' followers."""
        problem, box, rest = self._problem, cell.box, self._problem.cost.copy()
        rest[np.concatenate([self._columns, *(problem.followers[j].columns for j in cell.patches)])] = 0
        if rest.any():
            return -np.inf
        controls = box.linear(box.corners @ problem.cost[self._columns])
        for j, patch in cell.patches.items():
            controls += patch.least(problem.cost[problem.followers[j].columns], point[self._columns])
        return float(controls.min()) - tolerances.LP

    def ranges(self, cell: Cell) -> dict[int, tuple[float, float]]:
        """By column of the LP. They fit its envelopes of the leader's products to the box."""
        values, reach = cell.box.corners @ self._on_decisions.T, np.full(len(self._places), tolerances.LP)
        for j, patch in cell.patches.items():
            values += patch.points @ self._on_responses[j].T
            reach += patch.errors(self._on_responses[j])
        ends = zip((values.min(axis=0) - reach).tolist(), (values.max(axis=0) + reach).tolist(), strict=True)
        ranges, products = dict(zip(self._places.tolist(), ends, strict=True)), self._products
        for p in np.flatnonzero(products.first == products.second).tolist():
            if products.first[p] in ranges:
                ranges[int(products.columns[p])] = 0.0, max(end**2 for end in ranges[products.first[p]])
        return ranges

    def on_responses(self, cell: Cell, node: Node, rates: Vector) -> Iterator[Cut]:
        """`rates` are the multipliers of the LP's rows, its cuts last.

        A cut's slack grows with the length of its direction. So one for the leader's Lagrangian, in which cost and
        rows largely cancel, is far stronger than one for each.
        """
        problem, box, point = self._problem, cell.box, node.relaxed.point[: self._problem.width]
        decision, expected = point[self._columns], point.copy()
        shares = box.shares(decision)
        for j, patch in cell.patches.items():
            expected[problem.followers[j].columns] = shares @ patch.points
        lagrangian = problem.cost - self._transposed @ rates[self._leaders]
        for cut, rate in zip(node.cuts, rates[len(rates) - len(node.cuts) :].tolist(), strict=True):
            if rate and isinstance(cut, _OnRow):
                lagrangian[cut.columns] -= rate * cut.values
        wishes, at = [lagrangian], self._rows @ expected
        excess = at - np.clip(at, *self._ends)
        if np.abs(excess).max(initial=0) > tolerances.FEASIBLE:
            wishes.append(self._transposed @ np.where(np.abs(excess) == np.abs(excess).max(), np.sign(excess), 0))
        wishes = [problem.gradient(wish, expected) for wish in wishes]
        for j, patch in cell.patches.items():
            own = problem.followers[j].columns
            missed = expected[own] - point[own]
            directions = [wish[own] for wish in wishes if wish[own] @ missed > tolerances.LP]
            if not directions and np.abs(missed).max() > tolerances.LP:
                directions = [patch.steepest(missed)]
            for direction in directions:
                normal = np.zeros(problem.width)
                normal[own] = -direction / np.linalg.norm(direction)
                if not np.isfinite(controls := patch.least(-normal[own], decision)).all():
                    continue
                normal[self._columns], constant = box.under(controls, decision)
                if normal @ point + constant > -_DEEP * normal[own] @ missed:
                    yield padded(normal, -constant)

    def on_cones(self, member: ConicMember, point: Vector) -> Iterator[Cut]:
        normal, own = np.zeros(self._problem.width), member.follower.columns
        if (found := member.separating(point[self._columns], point[own])) is not None:
            normal[self._columns], normal[own], limit = found
            yield padded(normal, limit)

    def on_row(self, cell: Cell, k: int, point: Vector) -> Cut:
        """A response that costs more than delta still counts for a part of the way to it, by convexity."""
        problem = self._problem
        normal, limit = problem.inequality(problem.protected[k])
        for j in problem.protected[k].followers:
            own, delta = problem.followers[j].columns, problem.followers[j].delta
            if j in cell.patches and delta:
                values, losses = cell.patches[j].worst(k, normal[own])
                share = delta / max(delta, losses.max())
                slopes, constant = cell.box.under(values, point[self._columns])
                normal[own] *= 1 - share
                normal[self._columns] += share * slopes
                limit -= share * constant
        return padded(normal, limit, _OnRow)


def padded(normal: Vector, limit: float, kind: type[Cut] = Cut) -> Cut:
    size = max(1.0, float(np.abs(normal).max()))
    return kind.of(normal / size, (limit + tolerances.LP) / size, optional=True)
