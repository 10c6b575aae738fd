"""The vertices of a dual polyhedron, under a limit, and checked unless the arithmetic is exact."""

from __future__ import annotations

import importlib
import logging
import math
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._engines.balance import balance
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._engines.pivoting import InDoubt, Table, TooManyBases, walk
from pyomo_nrb._errors import VertexLimitError
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Mask, Vector
from pyomo_nrb._problem.system import Dual

logger = logging.getLogger(__name__)

VERTEX_LIMIT = 100_000
_CDD_BASES = 100  # cdd also lists every ray, which takes it seconds where the walk meets 1,000 bases
# A basis costs time in proportion to its table, so the limit also bounds the entries of all tables together.
_FLOAT_ENTRIES, _EXACT_ENTRIES = 500, 25  # per vertex of the limit


def dual_vertices(dual: Dual, subject: str, limit: int, clock: Clock) -> Vector:
    """One row per minimal face, none if the polyhedron is empty. Free multipliers are given as 0.

    Free multipliers are the only source of lines. They belong to equalities, whose slack is zero, so their
    values matter to no caller.
    """
    count, size = dual.own.shape
    try:
        _affordable(limit, _FLOAT_ENTRIES, size, count + 1)  # before the table is made dense
        found = _enumerate(np.column_stack([dual.own.toarray().T, dual.target]), dual.free, limit, clock)
    except TooManyBases:
        raise VertexLimitError(
            f"The dual polyhedron of {subject} is too large to enumerate within vertex_limit={limit}. Use "
            'SolverFactory("nrb") with method="branch", which needs no vertices, or raise vertex_limit.'
        ) from None
    vertices = np.zeros((len(found), count))
    vertices[:, ~dual.free] = np.reshape(found, (len(found), int((~dual.free).sum())))
    return vertices[np.lexsort(vertices.T[::-1])] if count else vertices


def _enumerate(table: Vector, free: Mask, limit: int, clock: Clock) -> list[Vector]:
    rows, columns = np.nonzero(table)
    m, n = table.shape
    units = np.exp2(np.round(balance(rows, columns, np.log2(np.abs(table[rows, columns])), m, n)))
    scaled = table * units[:n] / units[n:, None]
    unscale = units[: n - 1][~free] / units[n - 1]
    preferred = _likely_basis(scaled, free, clock)

    # cdd can be neither limited nor interrupted, so the walk goes first and shows how large the job is.
    try:
        try:
            walked = walk(scaled, free, preferred, tolerances.LP, min(limit, _CDD_BASES), clock)
        except TooManyBases:
            walked = walk(scaled, free, preferred, tolerances.LP, _affordable(limit, _FLOAT_ENTRIES, m, n), clock)
            return [vertex * unscale for vertex in walked]
        exact_cdd = _optional("cdd.gmp")
        if exact_cdd is not None:
            return _double_description(exact_cdd, _fractions(table), free)
        if _agree(walked, _second_list(scaled, free, preferred, clock)):
            return [vertex * unscale for vertex in walked]
    except InDoubt:
        pass
    exact_limit = _affordable(limit, _EXACT_ENTRIES, m, n)
    logger.info("Floating-point vertex enumeration is in doubt; repeating it in exact arithmetic.")
    return walk(_fractions(table), free, preferred, 0, exact_limit, clock)


def _affordable(limit: int, entries_per_vertex: int, height: int, width: int) -> int:
    """How many bases a walk on such a table may visit."""
    bases = entries_per_vertex * max(limit, VERTEX_LIMIT) // max(1, height * width)
    if bases < height:  # reaching the first basis would use them up
        raise TooManyBases
    return min(limit, bases)


def _likely_basis(table: Vector, free: Mask, clock: Clock) -> Indices:
    lower = np.append(np.where(free, -math.inf, 0), table[:, -1])
    upper = np.append(np.full(len(free), math.inf), table[:, -1])
    lp = LinearProgram(sparse.csr_array(table[:, :-1]), np.zeros(len(free)), lower, upper, clock)
    values = lp.point() if lp.solve() is LPStatus.OPTIMAL else np.zeros(len(free))
    order = np.argsort(-values, kind="stable")
    return order[~free[order]]


def _second_list(table: Vector, free: Mask, preferred: Indices, clock: Clock) -> list[Vector]:
    """The vertices again in floating point: from cdd, or else from a walk that takes other pivots."""
    cdd = _optional("cdd")
    try:
        if cdd is not None:
            return _double_description(cdd, table, free)
        # Mirrored, the table starts from another basis, and its ties break differently.
        mirrored = np.column_stack([table[::-1, -2::-1], table[::-1, -1]]) if len(free) else table
        order = len(free) - 1 - preferred[::-1]
        limit = _affordable(VERTEX_LIMIT, _FLOAT_ENTRIES, *table.shape)
        return [vertex[::-1] for vertex in walk(mirrored, free[::-1], order, tolerances.LP, limit, clock)]
    except (RuntimeError, TooManyBases):  # the first is cdd noticing an inconsistency itself
        raise InDoubt from None


def _agree(walked: list[Vector], listed: list[Vector]) -> bool:
    """A vertex is known by its support."""
    by_support = {(vertex > tolerances.LP).tobytes(): vertex for vertex in listed}
    if len(by_support) != len(walked):
        return False
    for vertex in walked:
        other = by_support.get((vertex > 0).tobytes())
        if other is None or np.abs(other - vertex).max(initial=0) > tolerances.VERIFY * vertex.max(initial=1):
            return False
    return True


def _double_description(backend: Any, table: Table, free: Mask) -> list[Vector]:
    import cdd

    equations = np.column_stack([table[:, -1], -table[:, :-1]]).tolist()
    signs = np.eye(len(free) + 1, dtype=int)[np.append(True, ~free)].tolist()  # the first is 1 >= 0
    matrix = backend.matrix_from_array(
        equations + signs, lin_set=range(len(equations)), rep_type=cdd.RepType.INEQUALITY
    )
    generators = backend.copy_generators(backend.polyhedron_from_matrix(matrix)).array
    # A point leads with 1 and a ray with 0, or in floating point with a little more than 0.
    return [np.array(row[1:], dtype=float)[~free] for row in generators if row[0] > 0.5]


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def _fractions(table: Vector) -> Table:
    """Read 0.1 as 1/10 and 0.333... as 1/3. Their binary values would split a degenerate vertex in many."""

    def fraction(number: float) -> Fraction:
        simple = Fraction(number).limit_denominator(10**6)
        return simple if abs(simple - number) <= 4 * math.ulp(number) else Fraction(repr(number))

    values, positions = np.unique(table, return_inverse=True)
    return np.array([fraction(v) for v in values.tolist()], dtype=object)[positions.reshape(table.shape)]
