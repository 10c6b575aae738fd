"""A problem with one leader's variable x and one follower's variable y. At each x, its sets are intervals of y."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_nrb._errors import UnsupportedModelError
from pyomo_nrb._modeling.convex.box import Box
from pyomo_nrb._modeling.convex.function import Function, constant
from pyomo_nrb._modeling.convex.rules import Rules
from pyomo_nrb._modeling.expressions import bounds_of, describe
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._plots.curves import CLOSE, TINY, Curve, Span
from pyomo_nrb._problem.arrays import Vector


class Slices(NamedTuple):
    allowed: Span
    """By the follower's constraints."""
    region: Span
    """By both levels' constraints."""
    optimal: Span
    band: Span
    robust: Span


class Plane:
    def __init__(self, reading: Reading) -> None:
        self.x, self.y = _two_variables(reading)
        problem, follower = reading.problem, reading.problem.followers[0]
        self.delta = follower.delta
        program = reading.programs.get(0)
        self._rules = rules = Rules([self.y], Box(bounds_of)) if program is None else program.rules
        if program is not None and program.conic is None and not program.is_assumed:
            raise UnsupportedModelError(
                f"plot_geometry cannot draw follower '{follower.name}': it is not provably convex in '{self.y.name}'. "
                "Use plot_margins or plot_sweep."
            )
        objective = reading.follower_objectives[0]
        cost = (rules.read(objective.expr) * float(objective.sense)).tidied()
        self.cost = Curve(Function(cost.linear, 0.0, cost.products, cost.atoms), rules)
        self.own = [curve for v in (self.x, self.y) for curve in self._sides(v, v, *bounds_of(v)).values()]
        self.own += self.cost.domain
        self.leaders: list[Curve] = []
        self.protected: list[tuple[str, Curve]] = []
        own, guarded = set(follower.rows.tolist()), {(p.row, p.side) for p in problem.protected}
        for row, component in enumerate(reading.constraints[: -1 if problem.epigraph else None]):
            lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
            for side, curve in self._sides(None if row in own else component, body, lower, upper).items():
                (self.own if row in own else self.leaders).extend([*curve.domain, curve])
                if (row, side) in guarded:
                    self.protected.append((problem.row_name(row), curve))
        # The searches along a curve count on the bounds and signs that the straight rows give.
        self.own.sort(key=lambda curve: not curve.is_affine)
        self._goal = None if problem.epigraph is None else Curve(rules.read(reading.body(problem.epigraph)), rules)

    def _sides(self, doubted: Any, body: Any, lower: float | None, upper: float | None) -> dict[int, Curve]:
        """`doubted` is the component, unless it is known to be convex."""
        function, sides = self._rules.read(body), {}
        for side, limit in ((1, upper), (-1, lower)):
            if limit is not None and math.isfinite(limit):
                excess = ((function - constant(float(limit))) * float(side)).tidied()
                if doubted is not None and not excess.is_affine and self._rules.unproven(excess) is not None:
                    raise UnsupportedModelError(
                        f"plot_geometry cannot draw the region: {describe(doubted)} is not provably convex in "
                        f"'{self.y.name}'. Deactivate it for the picture, or use plot_margins or plot_sweep."
                    )
                sides[side] = Curve(excess, self._rules)
        return sides

    @property
    def is_straight(self) -> bool:
        return all(curve.line is not None for curve in (self.cost, *self.own, *self.leaders))

    def lines(self, shifted: bool) -> Iterator[Vector]:
        """Each straight constraint as `a x + b y + c = 0`. With `shifted`, also where the band can end."""
        yield from (curve.line for curve in (*self.own, *self.leaders) if curve.line is not None)
        if shifted and self.cost.line is not None and self.cost.line[1] and 0 < (self.delta or 0) < math.inf:
            step = self.delta / self.cost.line[1]
            for line in (curve.line for curve in self.own if curve.line is not None):
                if line[1] * step < 0:
                    yield line - [0, 0, line[1] * step]

    def at(self, x: Vector, integer: bool) -> Slices:
        """`integer` tells whether y is."""
        allowed = _narrowed(Span(np.full(len(x), -np.inf), np.full(len(x), np.inf)), self.own, x, integer)
        optimal, band = (self._linear_responses if self.cost.is_affine else self._curved_responses)(x, allowed, integer)
        region = _narrowed(allowed, self.leaders, x, integer)
        safe = _narrowed(band, [curve for _, curve in self.protected], x, integer)
        survives = np.logical_and(*np.isclose(safe, band, 10 * CLOSE, TINY))
        if self._goal is not None:
            slope = self._goal.slope(x)
            survives &= (slope == 0) | np.isfinite(np.where(slope > 0, band.high, band.low))
        return Slices(allowed, region, optimal, band, optimal.within(*region).where(survives))

    def _linear_responses(self, x: Vector, allowed: Span, integer: bool) -> tuple[Span, Span]:
        slope = self.cost.slope(x)
        best = np.where(slope > 0, allowed.low, allowed.high)
        exists = (slope == 0) | (np.isfinite(best) & np.isfinite(slope))
        far = best + (self.delta or 0.0) / slope
        far = np.where(np.abs(far) <= 1e-11 * np.abs(best), 0.0, far)
        optimal = Span(*np.where(slope == 0, allowed, best)).where(exists)
        band = allowed.within(np.where(slope < 0, far, -np.inf), np.where(slope > 0, far, np.inf)).where(exists)
        return optimal, band.integers() if integer else band

    def _curved_responses(self, x: Vector, allowed: Span, integer: bool) -> tuple[Span, Span]:
        cost = self.cost
        optimal, best = cost.minimisers(x, allowed)
        if integer:
            down, up = np.floor(best), np.ceil(best)
            best = np.where(cost.at(x, down, 0) <= cost.at(x, up, 0), down, up)
            optimal = cost.below(x, allowed, best, cost.at(x, best, 1)).integers().where(optimal.filled)
        if not self.delta:
            return optimal, optimal
        band = cost.below(x, allowed, best, cost.at(x, best, 1) + self.delta).where(optimal.filled)
        return optimal, band.integers() if integer else band


def _narrowed(span: Span, curves: list[Curve], x: Vector, integer: bool) -> Span:
    for curve in curves:
        span = curve.feasible(x, span)
    return span.integers() if integer else span


def _two_variables(reading: Reading) -> tuple[Any, Any]:
    followers = reading.problem.followers
    own = {column for follower in followers for column in follower.columns.tolist()}
    leaders = [variable for column, variable in enumerate(reading.variables) if column not in own]
    if reading.logic or reading.used_duals:
        culprit = reading.logic[0] if reading.logic else reading.used_duals[0][2]
        raise UnsupportedModelError(
            f"plot_geometry cannot draw disjunctions, logic, SOS sets or multipliers, such as '{culprit.name}'. "
            "Use plot_margins or plot_sweep."
        )
    if len(followers) != 1 or len(own) != 1 or len(leaders) != 1:
        raise UnsupportedModelError(
            f"plot_geometry needs one follower, and one variable at each level. This model has {len(followers)} "
            f"follower(s) with {len(own)} variable(s), and the leader has {len(leaders)}. Fix the other variables, "
            "or use plot_margins or plot_sweep."
        )
    return leaders[0], reading.variables[own.pop()]
