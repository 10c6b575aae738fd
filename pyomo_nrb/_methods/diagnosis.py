"""Find what is to blame: for a problem that is not robust, or for a relaxation without a bound."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._search.tree import Search


def blame(suspects: Iterable[int], infeasible: Callable[[Collection[int]], bool]) -> tuple[tuple[int, ...], bool]:
    """Narrow down rows that cannot all be protected.

    `infeasible(rows)` is True only if it proves that protecting just `rows` is impossible. Returns the rows
    that are impossible each alone, and True; or, if there are none, a smaller conflicting set, and False.
    """
    rows = sorted(set(suspects))
    alone = rows if len(rows) == 1 else [row for row in rows if infeasible([row])]
    if alone:
        return tuple(alone), True
    for row in list(rows):
        rest = [other for other in rows if other != row]
        if len(rest) > 1 and infeasible(rest):
            rows = rest
    return tuple(rows), False


def unbounded_columns(search: Search) -> list[int]:
    """The variables behind an unbounded relaxation. The leader's are the better remedy, as bounding them leaves the
    followers' problems as they are."""
    formulation, ray = search.context.formulation, search.runaway.relaxed.ray if search.runaway else None
    if ray is None:
        return []
    base, products = formulation.base, formulation.products
    moves = np.abs(ray) > tolerances.VERIFY * np.abs(ray).max()
    for factors in (products.first, products.second):
        moves[factors[moves[products.columns]]] = True
    moves, (lower, upper) = moves[: base.width], (np.abs(x[: base.width]) for x in formulation.ranges)
    if base.terms is not None:
        moves[base.terms.mentions[np.flatnonzero(moves[base.terms.columns] & ~base.terms.quadratic)].indices] = True
        moves[base.terms.columns] = False
    moves &= np.maximum(lower, upper) > tolerances.LOOSE
    moves[-1] &= base.epigraph is None
    return np.flatnonzero(moves & base.decisions if (moves & base.decisions).any() else moves).tolist()
