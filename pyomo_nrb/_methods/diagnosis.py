"""Find which protected rows make a bilevel-feasible problem infeasible."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable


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
