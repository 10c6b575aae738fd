"""A problem's rows and costs as expressions of its variables, with the terms' columns written out."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.algebra import (
    BASIC,
    basic,
    derivative,
    linear,
    minus,
    nodes_of,
    power,
    range_of,
    summands,
    times,
    total,
)
from pyomo_nrb._problem.arrays import Indices, Sparse, Vector
from pyomo_nrb._problem.expression import Expression, column, number
from pyomo_nrb._problem.problem import Follower, Problem, Protected


@dataclass(frozen=True, eq=False)
class Condition:
    """`excess <= 0`, or `excess == 0`."""

    excess: Expression
    equality: bool = False

    def violation(self, values: list[float]) -> float:
        """Negative where there is room, and infinite where it is undefined."""
        value = self.excess.at(values)
        return math.inf if math.isnan(value) else abs(value) if self.equality else value


@dataclass(eq=False)
class NonlinearProgram:
    """A feasible set. Only the columns that something mentions take part."""

    lower: list[float]
    upper: list[float]
    step: list[float]
    conditions: list[Condition] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    """Columns of which one is zero."""

    def copy(self) -> NonlinearProgram:
        return NonlinearProgram(self.lower[:], self.upper[:], self.step[:], self.conditions[:], self.pairs[:])

    def new(self, lower: float, upper: float, step: float = 0.0) -> Expression:
        self.lower.append(lower)
        self.upper.append(upper)
        self.step.append(step)
        return column(len(self.step) - 1)

    def require(self, excess: Expression, equality: bool = False) -> None:
        self.conditions.append(Condition(excess, equality))

    def multiplier(self, excess: Expression, upper: float = math.inf) -> Expression:
        """A new nonnegative column that is zero unless `excess`, which is at most zero, is zero."""
        slack, multiplier = self.new(0, math.inf), self.new(0, upper)
        self.require(total([excess, slack]), equality=True)
        self.pairs.append((slack.arguments[0], multiplier.arguments[0]))
        return multiplier

    def require_one(self, excesses: list[Expression]) -> None:
        """A product with a binary needs no big-M: the solver bounds it anew in each box."""
        ranges = [range_of(excess, self.lower, self.upper) for excess in excesses]
        if any(high <= 0 for _, high in ranges):
            return None
        excesses = [excess for excess, (low, _) in zip(excesses, ranges, strict=True) if low <= tolerances.VERIFY]
        if len(excesses) == 1:
            return self.require(excesses[0])
        switches = [self.new(0, 1, 1) for _ in excesses]
        self.require(minus(total(switches), 1), equality=True)
        for switch, excess in zip(switches, excesses, strict=True):
            self.require(times(switch, excess))


class Functions:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._places = {} if problem.terms is None else {c: k for k, c in enumerate(problem.terms.columns.tolist())}
        self._terms: dict[int, Expression] = {}

    def box(self) -> NonlinearProgram:
        problem, n = self.problem, self.problem.width
        return NonlinearProgram(problem.lower[:n].tolist(), problem.upper[:n].tolist(), problem.step.tolist())

    def combination(self, columns: Indices, slopes: Vector) -> Expression:
        return total(times(slope, self._column(c)) for c, slope in zip(columns.tolist(), slopes.tolist(), strict=True))

    def objective(self) -> Expression:
        used = np.flatnonzero(self.problem.cost)
        return self.combination(used, self.problem.cost[used])

    def row(self, row: int) -> Expression:
        return self.combination(*_entries(self.problem.matrix, row))

    def excess(self, protected: Protected) -> Expression:
        return minus(times(float(protected.side), self.row(protected.row)), self.problem.inequality(protected)[1])

    def conditions(self, rows: Iterable[int]) -> list[Condition]:
        found, n = [], self.problem.width
        for row in rows:
            body, lower, upper = self.row(row), float(self.problem.lower[n + row]), float(self.problem.upper[n + row])
            if upper < math.inf:
                found.append(Condition(minus(body, upper), lower == upper))
            if -math.inf < lower != upper:
                found.append(Condition(minus(number(lower), body)))
        return found

    def cost(self, follower: Follower) -> Expression:
        """Without the parts that the follower does not move."""
        own, parts = follower.columns.tolist(), [linear(follower.columns, follower.cost)]
        if follower.term is not None and not follower.polyhedral:
            term = times(float(follower.term_weight), self._column(follower.term))
            parts += [part for part in summands(term) if part.columns().intersection(own)]
        for matrix, share in ((follower.prices, 1.0), (follower.hessian, 0.5)):
            for i, c in enumerate(own if matrix is not None else ()):
                others, weights = _entries(matrix, i)
                others = others if matrix is follower.prices else follower.columns[others]
                parts += [_product(share * w, c, other) for other, w in zip(others.tolist(), weights, strict=True)]
        return total(parts)

    def is_curved(self, protected: Protected) -> bool:
        """Whether the row is nonlinear in its followers' variables once the leader has decided."""
        moving = {c for j in protected.followers for c in self.problem.followers[j].columns.tolist()}
        parts = summands(self.row(protected.row))
        return any(derivative(part, c).columns() & moving for part in parts for c in part.columns() & moving)

    def unsupported(self) -> tuple[int, str] | None:
        """A term's column, and what it holds that no global solver here takes."""
        terms = self.problem.terms
        for c, general in () if terms is None else ((int(terms.columns[k]), g) for k, g in terms.general.items()):
            if general is None:
                return c, "a condition or an external function"
            for node in nodes_of(self._column(c)):
                if node.operator not in BASIC:
                    return c, f"the function {node.operator}"
        return None

    def _column(self, c: int) -> Expression:
        terms = self.problem.terms
        if terms is None or c not in self._places:
            return column(c)
        if c not in self._terms:
            k = self._places[c]
            if (general := terms.general.get(k)) is not None:
                self._terms[c] = basic(general)
            else:
                pairs, weights = _entries(terms.weights, k)
                products = map(_product, weights, terms.first[pairs].tolist(), terms.second[pairs].tolist())
                self._terms[c] = total([number(terms.constant[k]), linear(*_entries(terms.linear, k)), *products])
        return self._terms[c]


def is_beyond_duality(problem: Problem) -> bool:
    """Whether some follower or adversary is not known to be convex in its continuous variables."""
    if problem.terms is None:
        return False
    if not all(f.convex or problem.step[f.columns].all() for f in problem.followers):
        return True
    functions = Functions(problem)
    suspects = [protected for protected in problem.protected if not problem.is_linear_in(protected)]
    return bool(suspects) and (functions.unsupported() is not None or any(map(functions.is_curved, suspects)))


def _entries(matrix: Sparse, row: int) -> tuple[Indices, Vector]:
    span = slice(*matrix.indptr[row : row + 2])
    return matrix.indices[span], matrix.data[span]


def _product(weight: float, first: int, second: int) -> Expression:
    return times(float(weight), power(column(first), 2) if first == second else times(column(first), column(second)))
