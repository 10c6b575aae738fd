"""Name what makes a problem's range of numbers too wide for a solver's proof."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._presolve.scaling import Scaled
from pyomo_nrb._problem.arrays import entry_rows
from pyomo_nrb._problem.problem import Problem

_WIDEST = 1e7  # a solver's tolerance on the largest term then hides the smallest
_NARROWEST = 1e-5
_USUAL = 1e-3, 1e5
_RESIDUE = 1e-13


def describe_bound(problem: Problem, quantity: int, side: int) -> str:
    limit = (problem.upper if side > 0 else problem.lower)[quantity]
    return f"the bound {limit:g} on '{problem.names[quantity]}' is out of scale with the rest of the model"


def widest_row(problem: Problem) -> str:
    """Says which row's coefficients are too far apart. Empty if none are."""
    matrix, n = problem.matrix, problem.width
    rows, sizes = entry_rows(matrix), np.abs(matrix.data)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, rows, sizes)
    real = sizes > _RESIDUE * largest[rows]  # not round-off in the user's data
    if problem.terms is not None:
        real &= ~np.isin(matrix.indices, problem.terms.columns)
    if problem.epigraph is not None:
        real &= rows != problem.epigraph.row
    # A small coefficient is harmless if its whole term is too small to matter.
    reach = np.maximum(np.abs(problem.lower[:n]), np.abs(problem.upper[:n]))[matrix.indices[real]]
    ratios = np.where(sizes[real] * reach > 1e-9, largest[rows[real]] / sizes[real], 1)
    if ratios.max(initial=0) <= _WIDEST:
        return ""
    name = problem.row_name(int(rows[real][ratios.argmax()]))
    return f"the coefficients of '{name}' differ by a factor of {ratios.max():.0e}, even in the best units"


def narrowest_column(problem: Problem) -> str:
    """Says which variable's whole range is within a solver's tolerance. Empty if none is."""
    count = problem.width if problem.terms is None else int(problem.terms.columns.min())
    ranges = problem.upper[:count] - problem.lower[:count]
    narrow = np.flatnonzero((ranges > _RESIDUE) & (ranges < _NARROWEST))
    return f"the range of '{problem.names[narrow[0]]}' is tiny beside the rest of the model" if len(narrow) else ""


def furthest_from_one(problem: Problem, scaled: Scaled) -> str:
    """Says which variable, row or follower's cost is far too large or small as the user wrote it. Empty if none is."""
    sizes = np.concatenate(
        [np.where(np.abs(scaled.origin) >= _WIDEST, np.abs(scaled.origin), scaled.units), scaled.cost_units]
    )
    sizes[: problem.width][(problem.step > 0) & (sizes[: problem.width] < _WIDEST)] = 1
    if problem.terms is not None:
        sizes[problem.terms.columns] = 1
    worst = int(np.abs(np.log2(sizes)).argmax()) if len(sizes) else None
    if worst is None or _USUAL[0] <= sizes[worst] <= _USUAL[1]:
        return ""
    names = [f"'{name}'" for name in problem.names] + [f"the cost of '{f.name}'" for f in problem.followers]
    return f"{names[worst]} has values of about {sizes[worst]:.0e}"
