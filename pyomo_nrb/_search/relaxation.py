"""The LP that bounds the nodes, and what its basis tells of their children."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.nodes import TIGHT, Node, Relaxed
from pyomo_nrb._search.penalties import Cone

_DENSE_ENTRIES = 200_000  # below this, dense arithmetic beats the overhead of sparse whatever the matrix holds
_BLOCK_ENTRIES = 1_000_000
_SPARE_AT_ONCE = 5
_OVERLAP = 1e-6  # how far a node may reach into a sibling


class Relaxation:
    """The high-point LP, moved from node to node."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.problem = problem
        self.lp = LinearProgram(problem.matrix, problem.cost, problem.lower, problem.upper, clock)
        self.limits = np.concatenate([-problem.lower, problem.upper])
        """Side i is `normals(i) @ w <= limits[i]`."""
        self.is_dense = problem.width * len(problem.lower) <= max(_DENSE_ENTRIES, 10 * problem.matrix.nnz)
        self._cuts: tuple[Cut, ...] = ()
        self._last: Relaxed | None = None

    @cached_property
    def rows(self) -> Vector | Sparse:
        """Each quantity in terms of the columns."""
        matrix = self.problem.matrix
        if self.is_dense:
            return np.concatenate([np.eye(self.problem.width), matrix.toarray()])
        return sparse.csr_array(sparse.vstack([sparse.identity(self.problem.width), matrix]))

    def normals(self, sides: Indices) -> Vector:
        upper, quantities = np.divmod(sides, len(self.problem.lower))
        return dense(self.rows[quantities]) * (2.0 * upper - 1)[:, None]

    def bounds(self, node: Node) -> tuple[Vector, Vector]:
        problem, count = self.problem, len(self.problem.lower)
        tight = node.sides == TIGHT
        lower = np.where(tight[count:], problem.upper, problem.lower)
        upper = np.where(tight[:count], problem.lower, problem.upper)
        for column, low, high in node.limits:
            lower[column] = max(lower[column], low)
            upper[column] = min(upper[column], high)
        return lower, upper

    def solve(self, node: Node, cutoff: float) -> bool:
        """Solve a node from its parent's basis. False if nothing in it beats `cutoff`."""
        lower, upper = self.bounds(node)
        if (lower > upper).any():
            return False
        lp = self.lp
        if node.relaxed is not self._last and node.relaxed.basis is not None:
            self._load(node.relaxed.cuts)
            lp.restore_basis(node.relaxed.basis)
        self._last = None
        lp.set_bounds(lower, upper)
        while True:
            self._load(node.cuts)
            status = lp.solve(cutoff)
            if status is LPStatus.UNBOUNDED:
                unbounded = self._unbounded(lower, upper)
                node.relaxed = unbounded or node.relaxed
                return unbounded is not None
            if status is not LPStatus.OPTIMAL or (value := lp.value()) >= cutoff:
                return False
            quantities = lp.quantities()
            point = quantities[: lp.width]
            needed = _needed_spares(node, point)
            if not needed:
                break
            node.cuts += needed
        node.relaxed = self._last = Relaxed(value, point, quantities, lp.save_basis(), lp.basic(), self._cuts)
        return True

    def _load(self, cuts: tuple[Cut, ...]) -> None:
        if cuts is self._cuts:
            return
        shared = 0
        for loaded, wanted in zip(self._cuts, cuts, strict=False):
            if loaded is not wanted:
                break
            shared += 1
        self.lp.keep_rows(self.problem.matrix.shape[0] + shared)
        for cut in cuts[shared:]:
            self.lp.add_row(cut.normal, cut.limit)
        self._cuts = cuts

    def _unbounded(self, lower: Vector, upper: Vector) -> Relaxed | None:
        """Find a point and a ray by bounded LPs, which also confirms that the node is unbounded."""
        lp, n = self.lp, self.problem.width
        lower, upper = _with_cuts(lower, upper, self._cuts)
        reach = np.append(np.ones(n), np.full(lp.height, math.inf))
        try:
            lp.set_bounds(np.where(np.isinf(lower), -reach, 0), np.where(np.isinf(upper), reach, 0))
            if lp.solve() is not LPStatus.OPTIMAL or lp.value() >= 0:
                raise NumericalError("HiGHS calls an LP unbounded that has no improving ray.")
            ray = lp.point()
            lp.set_bounds(lower, upper)
            lp.set_cost(np.zeros(n))
            if lp.solve() is LPStatus.INFEASIBLE:
                return None
            point = lp.point()
            ray *= np.abs(point).max(initial=1.0)
            along = self.problem.quantities(point + ray)
            return Relaxed(-math.inf, point, along, lp.save_basis(), None, self._cuts, ray)
        finally:
            lp.set_bounds(lower, upper)
            lp.set_cost(self.problem.cost)


class Outlook:
    """A solved node's slacks, and lower bounds on how far further constraints would raise its value."""

    def __init__(self, relaxation: Relaxation, node: Node) -> None:
        self.relaxation, self.node = relaxation, node
        self.quantities = at = node.relaxed.quantities[: len(relaxation.problem.lower)]
        self.slacks = relaxation.limits + np.concatenate([at, -at])

    def of_cuts(self, normals: Vector, limits: Vector) -> Vector:
        return self._penalties(-normals, normals @ self.node.relaxed.point - limits)

    def of_sides(self, sides: Indices) -> Vector:
        """For making each tight."""
        step = max(1, _BLOCK_ENTRIES // self.relaxation.problem.width)
        if len(sides) > step:
            return np.concatenate([self.of_sides(sides[i : i + step]) for i in range(0, len(sides), step)])
        return self._penalties(self.relaxation.normals(sides), self.slacks[sides])

    def _penalties(self, normals: Vector, rises: Vector) -> Vector:
        return np.zeros(len(rises)) if self._cone is None else self._cone.penalties(normals, rises)

    @cached_property
    def _cone(self) -> Cone | None:
        relaxation, relaxed = self.relaxation, self.node.relaxed
        if relaxed.basic is None:
            return None
        n, count = relaxation.problem.width, len(self.quantities)
        lower, upper = _with_cuts(*relaxation.bounds(self.node), relaxed.cuts)
        kept = np.ones(len(lower), dtype=bool)
        kept[relaxed.basic] = False
        basic = ~kept[:n]
        rows = relaxation.rows[n + np.flatnonzero(kept[n:count])]
        binding = [cut.normal for cut, nonbasic in zip(relaxed.cuts, kept[count:], strict=True) if nonbasic]
        if binding and relaxation.is_dense:
            rows = np.concatenate([rows, binding])
        elif binding:
            rows = sparse.csr_array(sparse.vstack([rows, sparse.csr_array(np.array(binding))]))
        kept[:n] = True
        at = relaxed.quantities
        return Cone(rows, basic, relaxation.problem.cost, (at - lower)[kept], (upper - at)[kept])


def dense(matrix: Vector | Sparse) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _with_cuts(lower: Vector, upper: Vector, cuts: tuple[Cut, ...]) -> tuple[Vector, Vector]:
    if not cuts:
        return lower, upper
    return np.append(lower, [-math.inf] * len(cuts)), np.append(upper, [cut.limit for cut in cuts])


def _needed_spares(node: Node, point: Vector) -> tuple[Cut, ...]:
    found = []
    for normals, limits, count in node.spare:
        depths = (limits - normals @ point)[:count]
        found += [(depths[i], normals, limits, i) for i in np.flatnonzero(depths > _OVERLAP)]
    found.sort(key=lambda entry: -entry[0])
    cuts = (Cut(-dense(normals[[i]])[0], -float(limits[i])) for _, normals, limits, i in found[:_SPARE_AT_ONCE])
    # One that the LP holds already is broken by its rounding error alone.
    return tuple(
        cut
        for cut in cuts
        if not any(cut.limit == held.limit and np.array_equal(cut.normal, held.normal) for held in node.cuts)
    )
