"""The LP that bounds the nodes."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._errors import NumericalError
from pyomo_nrb._formulations.envelopes import Envelopes
from pyomo_nrb._formulations.single_level import SingleLevel
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.cuts import Cut
from pyomo_nrb._search.certificates import Certifier, least_violation
from pyomo_nrb._search.nodes import OPEN, RELEASED, TIGHT, Node, Relaxed

_DENSE_ENTRIES = 200_000  # below this, dense arithmetic beats the overhead of sparse whatever the matrix holds
_SPARE_AT_ONCE = 5
_FEW_CUTS, _SLACK = 30, 1e-6
# Steepest-edge weights would be computed afresh at each node, whose rows differ from the last one's.
_LIFTED = {"simplex_dual_edge_weight_strategy": 1}
_OVERLAP = 1e-6  # how far a node may reach into a sibling


class Relaxation:
    """A formulation's LP, moved from node to node."""

    def __init__(self, formulation: SingleLevel, clock: Clock) -> None:
        self._formulation, self._clock = formulation, clock
        self._envelopes = Envelopes(formulation) if len(formulation.products.columns) else None
        self.problem = problem = (
            self._envelopes.problem(*formulation.ranges) if self._envelopes else formulation.problem
        )
        options = {} if formulation.problem is formulation.base else _LIFTED
        self.lp = LinearProgram(problem.matrix, problem.cost, problem.lower, problem.upper, clock, **options)
        self.limits = np.concatenate([-problem.lower, problem.upper])
        """Side i is `normals(i) @ w <= limits[i]`."""
        self.is_dense = problem.width * len(problem.lower) <= max(_DENSE_ENTRIES, 10 * problem.matrix.nnz)
        self.has_fixed_rows = self._envelopes is None
        self._certifier = Certifier(problem.matrix)
        self._cuts: tuple[Cut, ...] = ()
        self._last: Relaxed | None = None

    def root(self) -> Node:
        problem, nothing = self.problem, np.empty(0)
        sides = np.where(self.limits < math.inf, OPEN, RELEASED).astype(np.int8)
        sides[np.tile(problem.lower == problem.upper, 2)] = TIGHT
        return Node(Relaxed(-math.inf, nothing, nothing, None, None, ()), sides)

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
        if node.box is not None:
            lower, upper = np.maximum(lower, -node.box[:count]), np.minimum(upper, node.box[count:])
        for column, low, high in node.limits:
            lower[column] = max(lower[column], low)
            upper[column] = min(upper[column], high)
        return lower, upper

    def ranges(self, node: Node) -> tuple[Vector, Vector]:
        """Of the columns, within the node."""
        return self._ranges(*self.bounds(node))

    def solve(self, node: Node, cutoff: float) -> bool:
        """Solve a node from its parent's basis. False if nothing in it beats `cutoff`."""
        lower, upper = self.bounds(node)
        if (lower > upper).any():
            return False
        lp = self.lp
        if self._envelopes is not None:
            self._move_envelopes(self._envelopes, lower, upper)
        if node.relaxed is not self._last and node.relaxed.basis is not None:
            self._load(node.relaxed.cuts)
            lp.restore_basis(node.relaxed.basis)
        self._last = None
        lp.set_bounds(lower, upper)
        while True:
            self._load(node.cuts)
            bound, quantities = self._certified(lower, upper, cutoff)
            if bound == -math.inf:
                unbounded = self._unbounded(lower, upper)
                node.relaxed = unbounded or node.relaxed
                return unbounded is not None
            if bound >= cutoff:
                return False
            point = quantities[: lp.width]
            needed = _needed_spares(node, point)
            if not needed:
                break
            node.cuts += needed
        basic = lp.basic() if self.has_fixed_rows else None
        node.relaxed = self._last = Relaxed(bound, point, quantities, lp.save_basis(), basic, self._cuts)
        return True

    def drop_slack_cuts(self, node: Node) -> bool:
        """Once a node that was just solved has many optional ones. It must then be solved again."""
        if node.relaxed is not self._last or len(node.cuts) < _FEW_CUTS:
            return False
        activities = node.relaxed.quantities[len(self.problem.lower) :].tolist()
        slack = [cut.optional and at < cut.limit - _SLACK for cut, at in zip(node.cuts, activities, strict=True)]
        if sum(slack) < max(_FEW_CUTS, len(slack) / 2):
            return False
        self.lp.delete_rows(self.problem.matrix.shape[0] + np.flatnonzero(slack))
        node.cuts = self._cuts = tuple(cut for cut, dropped in zip(node.cuts, slack, strict=True) if not dropped)
        return True

    def _certified(self, lower: Vector, upper: Vector, cutoff: float) -> tuple[float, Vector]:
        """A bound that rests on our own arithmetic, and the solution's quantities if it is below `cutoff`."""
        lp, certifier, nothing = self.lp, self._certifier, np.empty(0)
        for attempt in range(2):
            status = lp.solve(math.inf if attempt else cutoff)
            if status is LPStatus.UNBOUNDED:
                return -math.inf, nothing
            if status is LPStatus.INFEASIBLE:
                if self._is_empty(lower, upper):
                    return math.inf, nothing
            else:
                quantities, rates = lp.solution()
                bound, value = (
                    certifier.bound(self.problem.cost, rates, quantities, lower, upper, self._cuts),
                    lp.value(),
                )
                if bound >= cutoff:
                    return bound, nothing
                if status is LPStatus.OPTIMAL and bound >= value - tolerances.CURVED * max(1, abs(value)):
                    return (value if bound >= value - tolerances.FEASIBLE * max(1, abs(value)) else bound), quantities
                if status is LPStatus.CUT_OFF:
                    continue
            lp.forget()
        raise NumericalError(
            "HiGHS's answer to an LP does not stand up to recomputation. Rescale the model so that its coefficients "
            "span fewer orders of magnitude."
        )

    def _is_empty(self, lower: Vector, upper: Vector) -> bool:
        """By HiGHS's ray; or, where it has none that stands up, by the multipliers of the least violation."""
        ray, refutes = self.lp.dual_ray(), partial(self._certifier.refutes, lower=lower, upper=upper, cuts=self._cuts)
        if ray is not None and (refutes(ray) or refutes(-ray)):
            return True
        return refutes(least_violation(self.problem.matrix, lower, upper, self._cuts, self._clock))

    def _ranges(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        low, high = self._formulation.ranges
        return np.maximum(low, lower[: len(low)]), np.minimum(high, upper[: len(low)])

    def _move_envelopes(self, envelopes: Envelopes, lower: Vector, upper: Vector) -> None:
        """Fit them to the node's ranges, and put their bounds among the node's."""
        matrix, count = self.problem.matrix, len(envelopes.columns)
        if not count:
            return
        entries, lower[-count:], upper[-count:] = envelopes.within(*self._ranges(lower, upper))
        held = matrix.data[-3 * count :].reshape(count, 3)
        rows, places = np.nonzero(entries != held)
        self.lp.set_entries(matrix.shape[0] - count + rows, envelopes.columns[rows, places], entries[rows, places])
        held[:] = entries

    def _load(self, cuts: tuple[Cut, ...]) -> None:
        if cuts is self._cuts:
            return
        shared = 0
        for loaded, wanted in zip(self._cuts, cuts, strict=False):
            if loaded is not wanted:
                break
            shared += 1
        self.lp.keep_rows(self.problem.matrix.shape[0] + shared)
        self.lp.add_cuts(cuts[shared:])
        self._cuts = cuts

    def _unbounded(self, lower: Vector, upper: Vector) -> Relaxed | None:
        """Find a point and a ray by bounded LPs, which also confirms that the node is unbounded."""
        lp, n = self.lp, self.problem.width
        lower, upper = with_cuts(lower, upper, self._cuts)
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


def dense(matrix: Vector | Sparse) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def with_cuts(lower: Vector, upper: Vector, cuts: tuple[Cut, ...]) -> tuple[Vector, Vector]:
    if not cuts:
        return lower, upper
    return np.append(lower, [-math.inf] * len(cuts)), np.append(upper, [cut.limit for cut in cuts])


def _needed_spares(node: Node, point: Vector) -> tuple[Cut, ...]:
    found = []
    for normals, limits, count in node.spare:
        depths = (limits - normals @ point)[:count]
        found += [(depths[i], normals, limits, i) for i in np.flatnonzero(depths > _OVERLAP)]
    found.sort(key=lambda entry: -entry[0])
    cuts = (Cut.of(-dense(normals[[i]])[0], -limits[i]) for _, normals, limits, i in found[:_SPARE_AT_ONCE])
    # One that the LP holds already is broken by its rounding error alone.
    return tuple(cut for cut in cuts if not any(map(cut.equals, node.cuts)))
