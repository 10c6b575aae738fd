"""Cuts that keep a stored rival from refuting the point: one of its conditions fails, or it gains nothing."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_nrb._formulations.rival_paths import TIGHT, Path
from pyomo_nrb._oracles.rivals import Rival
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import ZERO, applied, domain_of, is_bounded, minus, range_of, substituted, times, total
from pyomo_nrb._problem.expression import Expression, column, number
from pyomo_nrb._problem.functions import NonlinearProgram

STRICT = 10 * TIGHT
"""By how much a condition must fail, if the rival meets it with no room."""


@dataclass(frozen=True)
class Written:
    ways: int
    """In which the cut can hold."""
    is_strict: bool


@dataclass(frozen=True, eq=False)
class Cut:
    rival: Rival
    path: Path
    reach: float = 1.0
    """How far an implicit path may lead, as a share of each variable's range."""

    def write(self, program: NonlinearProgram, margin: Expression) -> Written | None:
        """An adversary must fail by `margin`. None, with `program` spoilt, if there is no such cut."""
        rival, path, box, values = self.rival, self.path, self.rival.box, self.path.values
        place = {c: number(values[c]) for c in range(rival.width, len(values))}
        ways: list[Expression] = []
        if path.is_explicit:
            place |= {c: minus(place[c], step) for c, step in zip(path.unknowns, path.residuals(place), strict=True)}
            values = [*values[: rival.width], *(place[c].at(values) for c in sorted(place))]
        elif not self._follow(program, place, ways):
            return None
        moved = [c for c in path.unknowns if c in rival.columns]
        excesses = [minus(column(c), box.upper[c]) for c in moved]
        excesses += [minus(number(box.lower[c]), column(c)) for c in moved]
        for row in rival.conditions:
            if row not in path.held:
                excesses += [row.excess, times(-1.0, row.excess)] if row.equality else [row.excess]
        is_strict, extra = False, margin if rival.is_adversary else ZERO
        for excess in excesses:
            room, excess = -excess.at(values), _continued(substituted(excess, place), program, ways)
            if excess.columns() and range_of(excess, program.lower, program.upper)[1] > tolerances.LP:
                is_strict |= room < TIGHT
                ways.append(minus(number(STRICT) if room < TIGHT else extra, excess))
        if not path.keeps_gain:
            ways.append(total([_continued(substituted(rival.gain, place), program, ways), extra]))
        program.require_one(ways)
        return Written(len(ways), is_strict)

    def _follow(self, program: NonlinearProgram, place: dict[int, Expression], ways: list[Expression]) -> bool:
        """By Brouwer's theorem a box has a point where each residual is zero, or pushes against a side. Only the
        first kind is a rival."""
        path, box, sides = self.path, self.rival.box, []
        for c in path.unknowns:
            x, is_own = path.values[c], c in self.rival.columns
            radius = self.reach * (box.upper[c] - box.lower[c] if is_own else 10 * max(1, abs(x)))
            low, high = x - radius, x + radius
            if is_own and box.lower[c] + TIGHT < x < box.upper[c] - TIGHT:
                low, high = max(low, box.lower[c]), min(high, box.upper[c])
            place[c] = program.new(low, high)
            sides.append((minus(number(low), place[c]), minus(place[c], high)))
        for residual, (below, above) in zip(path.residuals(place), sides, strict=True):
            residual = _continued(residual, program, ways)
            if not is_bounded(residual, program.lower, program.upper):
                return False
            push = minus(program.multiplier(above), program.multiplier(below))
            program.require(total([residual, push]), equality=True)
            ways += [times(-1.0, below), times(-1.0, above)]
        return True


def _continued(node: Expression, program: NonlinearProgram, ways: list[Expression]) -> Expression:
    """Extended beyond its roots' and logarithms' domains, to which a solver would otherwise confine the leader.
    A rival that is outside one is no rival, so `ways` gets that as another way out."""
    if node.operator in ("number", "column"):
        return node
    first, *rest = (_continued(argument, program, ways) for argument in node.arguments)
    least = domain_of(node)
    if least is not None and range_of(first, program.lower, program.upper)[0] < least:
        ways.append(minus(first, least))
        first = times(0.5, total([first, number(least), applied("abs", minus(first, least))]))
    return applied(node.operator, first, *rest)
