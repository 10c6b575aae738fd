"""Proven bounds on slacks and multipliers, for encodings that need a big-M."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.vertices import dual_vertices
from pyomo_nrb._errors import NumericalError, VertexLimitError
from pyomo_nrb._presolve.scaling import scale
from pyomo_nrb._problem.arrays import Indices, Mask, Sparse, Vector
from pyomo_nrb._problem.problem import EPIGRAPH, Follower, Problem, linear_system
from pyomo_nrb._problem.system import Dual, System

_PADDING = 1e-6  # far above the LPs' own error, so that a bound is never too small
_DENSE = 10**7  # entries


@dataclass(frozen=True)
class Bound:
    value: float
    obstacle: str = ""
    """Why `value` is infinite."""


class Extent:
    """Maxima over a problem's high-point relaxation, which holds every solution."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._scaled = scale(problem)
        self._clock = clock
        self._lp = self._new_lp(self._scaled.problem.lower, self._scaled.problem.upper)

    def maximum(self, normal: Vector, constant: float = 0.0, padding: float = _PADDING) -> Bound:
        """An upper bound on `normal @ w + constant`; -inf if the relaxation is empty."""
        cost = -normal * self._scaled.column_units
        size = np.abs(cost).max(initial=0) or 1.0
        self._lp.set_cost(cost / size)
        status = self._lp.solve()
        if status is LPStatus.INFEASIBLE:
            return Bound(-math.inf)
        if status is LPStatus.UNBOUNDED:
            named = any(self._scaled.problem.names[:1])  # otherwise nobody reads the obstacle, which costs an LP
            return Bound(math.inf, f"'{self._runaway(cost / size)}' is unbounded" if named else "")
        value, constant = -self._lp.value() * size, constant + float(normal @ self._scaled.column_origin)
        return Bound(value + constant + padding * max(abs(value), abs(constant), 1e-2 * size))

    def slack_bounds(self, matrix: Sparse, limits: Vector) -> list[Bound]:
        return [self.maximum(-matrix[[i]].toarray()[0], limit) for i, limit in enumerate(limits)]

    def can_bind(self, matrix: Sparse, limits: Vector) -> Mask:
        return np.array([bound.value >= 0 for bound in self.slack_bounds(-matrix, -limits)], dtype=bool)

    def admits(self, tight: Indices) -> bool:
        """Whether these quantities can reach their upper bounds together."""
        problem = self._scaled.problem
        lower, limits = problem.lower.copy(), problem.upper[tight]
        lower[tight] = limits - _PADDING * np.maximum(1, np.abs(limits))
        self._lp.set_bounds(lower, problem.upper)
        try:
            return self._lp.solve() is not LPStatus.INFEASIBLE
        finally:
            self._lp.set_bounds(problem.lower, problem.upper)

    def _runaway(self, cost: Vector) -> str:
        """The column that an unbounded ray moves most."""
        problem = self._scaled.problem
        reach = np.where(np.arange(len(problem.lower)) < problem.width, 1, math.inf)
        lp = self._new_lp(np.where(np.isinf(problem.lower), -reach, 0), np.where(np.isinf(problem.upper), reach, 0))
        # A small charge on moving keeps columns out of the ray that have no part in it.
        lp.set_cost(cost + _PADDING * (np.isinf(problem.upper) * 1.0 - np.isinf(problem.lower))[: problem.width])
        lp.solve()
        moves = np.abs(lp.point())
        leader = np.where([name == EPIGRAPH for name in problem.names[: problem.width]], 0, moves)
        for follower in problem.followers:
            leader[follower.columns] = 0
        # Bounding the leader's variable is the better remedy: it leaves the follower's problem as it is.
        return problem.names[int((leader if leader.max() > _PADDING else moves).argmax())]

    def _new_lp(self, lower: Vector, upper: Vector) -> LinearProgram:
        problem = self._scaled.problem
        return LinearProgram(problem.matrix, np.zeros(problem.width), lower, upper, self._clock)


def at_copy(matrix: Sparse, columns: Indices) -> Sparse:
    """The same rows with `columns` replaced by copies of them, which come after all other columns."""
    height, width = matrix.shape
    target = np.arange(width)
    target[columns] = width + np.arange(len(columns))
    return sparse.csr_array((matrix.data, target[matrix.indices], matrix.indptr), (height, width + len(columns)))


def nearness(follower: Follower, width: int) -> Sparse:
    """The row d z - d v, with z placed as by `at_copy`."""
    row = np.append(np.zeros(width), follower.cost)
    row[follower.columns] = -follower.cost
    return sparse.csr_array(row[None, :])


def with_response(problem: Problem, j: int, near_optimal: bool) -> Problem:
    """The high-point relaxation with a second response z of follower j, as extra columns.

    At a robust solution each near-optimal z also satisfies the rows protected against j, so z gets those.
    """
    follower, n = problem.followers[j], problem.width
    extra = len(follower.columns)
    rows = np.array([*follower.rows, *{p.row for p in problem.protected if j in p.followers}], dtype=np.intp)
    original = sparse.csr_array(
        (problem.matrix.data, problem.matrix.indices, problem.matrix.indptr),
        (problem.matrix.shape[0], n + extra),
    )
    delta = follower.delta if near_optimal and follower.delta is not None else math.inf
    order = np.concatenate([np.arange(n), follower.columns, np.arange(n, len(problem.lower)), n + rows])
    return dataclasses.replace(
        problem,
        terms=None,
        matrix=sparse.csr_array(
            sparse.vstack([original, at_copy(problem.matrix[rows], follower.columns), nearness(follower, n)])
        ),
        lower=np.append(problem.lower[order], -math.inf),
        upper=np.append(problem.upper[order], delta),
        names=(*(problem.names[i] for i in order), "near-optimality"),
        step=np.append(problem.step, np.zeros(extra)),
        cost=np.append(problem.cost, np.zeros(extra)),
        followers=tuple(
            Follower(f.name, np.append(f.columns, n + np.arange(extra)), f.rows, np.tile(f.cost, 2), f.delta)
            if f is follower
            else Follower(f.name, f.columns, f.rows, f.cost, f.delta)
            for f in problem.followers
        ),
    )


def binding_part(problem: Problem, j: int, system: System, clock: Clock) -> System:
    """The constraints of follower j that a response can reach at a robust solution, whatever delta is."""
    extent = Extent(with_response(problem, j, near_optimal=False), clock)
    reachable = extent.can_bind(at_copy(system.matrix, problem.followers[j].columns), system.limits)
    return system.take(reachable | system.equality)


def attainable(problem: Problem, j: int, system: System, supports: Mask, clock: Clock) -> Mask:
    """For each set of follower j's constraints: whether a response can meet them all at a robust solution.

    A dual vertex is optimal only where the constraints that it prices are tight, so the others can go.
    """
    relaxation = with_response(problem, j, near_optimal=False)
    matrix = sparse.vstack([relaxation.matrix, at_copy(system.matrix, problem.followers[j].columns)])
    lower = np.append(relaxation.lower, np.full(len(system.limits), -math.inf))
    extent = Extent(linear_system(matrix, lower, np.append(relaxation.upper, system.limits)), clock)
    return np.array([extent.admits(len(relaxation.lower) + np.flatnonzero(s)) for s in supports], dtype=bool)


def independent_parts(matrix: Sparse) -> list[tuple[Indices, Indices]]:
    """The rows and the columns of each block that shares no entry with the others."""
    pattern, height = abs(matrix), matrix.shape[0]
    count, parts = connected_components(sparse.bmat([[None, pattern], [pattern.T, None]]), directed=False)
    return [(np.flatnonzero(parts[:height] == part), np.flatnonzero(parts[height:] == part)) for part in range(count)]


def implied_equalities(dual: Dual, eligible: Mask) -> Indices:
    """Equalities that others imply, as one does in every network. Their multipliers could drift without limit."""
    rows = np.flatnonzero(dual.free & eligible)
    if len(rows) < 2 or len(rows) * dual.own.shape[1] > _DENSE:
        return rows[:0]
    matrix = dual.own[rows].toarray()
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    triangle, order = linalg.qr((matrix / np.where(sizes > 0, sizes, 1)).T, mode="r", pivoting=True)
    return rows[order[int((np.abs(np.diag(triangle)) > 1e-13).sum()) :]]


def multiplier_bounds(dual: Dual, subject: str, limit: int, clock: Clock) -> list[Bound]:
    """Each multiplier's largest value over the minimal faces, one of which is always optimal."""
    bounds = [Bound(0.0)] * dual.own.shape[0]
    # Variables that share no row have separate polyhedra, whose vertex counts add rather than multiply.
    for rows, columns in independent_parts(dual.own):
        if not dual.target[columns].any():
            continue
        piece = Dual(dual.own[rows][:, columns], dual.free[rows], dual.target[columns])
        try:
            found = [Bound(v) for v in dual_vertices(piece, subject, limit, clock).max(0, initial=0)]
        except VertexLimitError:
            obstacle = (
                f"the dual polyhedron of {subject} has more vertices than vertex_limit={limit}, which you can raise"
            )
            found = [Bound(v, obstacle if v == math.inf else "") for v in polyhedron_maxima(piece, clock)]
        for row, bound in zip(rows, found, strict=True):
            bounds[row] = bound
    return bounds


def polyhedron_maxima(dual: Dual, clock: Clock) -> list[float]:
    """Each multiplier's maximum over the whole polyhedron, which is finite for some."""
    count = len(dual.free)
    lower, upper = np.where(dual.free, -math.inf, 0), np.full(count, math.inf)
    extent = Extent(linear_system(dual.own.T, np.append(lower, dual.target), np.append(upper, dual.target)), clock)
    try:
        return [max(0.0, extent.maximum(np.eye(1, count, i)[0]).value) for i in range(count)]
    except NumericalError:
        return [math.inf] * count
