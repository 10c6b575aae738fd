"""Equalities that only name a convex term for the follower to minimise, as `loss == (y - x) ** 2` does.

The follower would take such a variable down to its definition anyway. So an inequality, which is convex, has the same
optimal responses, and the same near-optimal ones in the other variables.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from pyomo_nrb._modeling.convex.form import Row
from pyomo_nrb._modeling.convex.function import Function, is_number
from pyomo_nrb._modeling.convex.rules import Rules
from pyomo_nrb._modeling.walking import variables_in


def relaxed_definitions(cost: Function, rows: list[Row], rules: Rules, protected: Iterable[int]) -> list[Row]:
    """`protected` has the positions of the variables in protected rows, which must keep their exact values."""
    if all(row.room.is_affine for row in rows if row.equality):
        return rows
    rows, barred = list(rows), set(protected)
    for function in (cost, *(row.room for row in rows)):
        barred.update(k for k, slope in function.linear.items() if not is_number(slope))
        barred.update(k for _, a, b in function.products for k in (*a.linear, *b.linear))
        barred.update(rules.positions.get(id(v), -1) for _, atom in function.atoms for v in variables_in(atom.expr))
    holders: dict[int, set[int]] = {}
    for i, row in enumerate(rows):
        for k in row.room.linear:
            holders.setdefault(k, set()).add(i)
    # Per variable: the signs with which it adds to the cost, through the definitions so far.
    signs = {k: {_sign(slope)} for k, slope in cost.linear.items() if k not in barred}
    waiting = list(signs)
    while waiting:
        k = waiting.pop()
        own = [i for i in holders.get(k, ()) if rows[i].equality]
        if len(signs[k]) != 1 or len(own) != 1:
            continue
        (i,), (sign,) = own, signs[k]
        row, slope = rows[i], rows[i].room.linear[k]
        side = sign * _sign(slope)
        definition = (row.room - Function({k: slope})) * (-sign / slope)  # of `sign` times the variable
        others = (rows[other].room for other in holders[k] - {i})
        if rules.unproven(definition) is not None or not all(_allows(r, k, sign, definition, rules) for r in others):
            continue
        if not row.room.is_affine:
            rows[i] = dataclasses.replace(row, room=row.room * float(side), equality=False, rate=row.rate * side)
        for other, rate in definition.linear.items():
            holders[other].discard(i)
            if other not in barred:
                signs.setdefault(other, set()).add(_sign(rate))
                waiting.append(other)
    return rows


def _allows(room: Function, k: int, sign: int, definition: Function, rules: Rules) -> bool:
    """Whether an inequality lets the variable fall to its definition: it gains by that, or is a bound that holds."""
    slope = sign * room.linear[k]
    if slope < 0:
        return True
    is_bound = room.is_affine and len(room.linear) == 1 and is_number(room.constant)
    return is_bound and slope * rules.box.range(definition.at(rules.variables))[0] + room.constant >= 0


def _sign(number: float) -> int:
    return 1 if number > 0 else -1
