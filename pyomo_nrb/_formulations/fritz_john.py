"""First-order conditions that every optimal response meets, whether or not its follower is convex or regular."""

from __future__ import annotations

import math

from pyomo_nrb._problem.algebra import ONE, constant_of, derivative, minus, nodes_of, range_of, times, total
from pyomo_nrb._problem.expression import Expression, column, number
from pyomo_nrb._problem.functions import Functions, NonlinearProgram
from pyomo_nrb._problem.problem import Follower


def add_fritz_john(program: NonlinearProgram, functions: Functions, follower: Follower) -> bool:
    """Linear rows need no constraint qualification, so only the others' multipliers add up to 1 with the cost's.

    A variable that is integer, or in which something may have no slope, counts as fixed. Returns whether the
    cost has a multiplier."""
    cost, rows = functions.cost(follower), functions.conditions(follower.rows.tolist())
    kinked = _kinked(program, [cost, *(row.excess for row in rows)])
    slopes = {
        c: [derivative(function, c) for function in (cost, *(row.excess for row in rows))]
        for c in follower.columns.tolist()
        if not program.step[c] and program.lower[c] < program.upper[c] and c not in kinked
    }
    multipliers, normalised = {}, []
    for i, row in enumerate(rows, 1):
        constants = [constant_of(own[i]) for own in slopes.values()]
        if all(constant == 0 for constant in constants):
            continue
        if None not in constants:
            multipliers[i] = program.new(-math.inf, math.inf) if row.equality else program.multiplier(row.excess)
        elif row.equality:
            up, down = program.new(0, 1), program.new(0, 1)
            program.pairs.append((up.arguments[0], down.arguments[0]))
            multipliers[i] = minus(up, down)
            normalised += [up, down]
        else:
            multipliers[i] = program.multiplier(row.excess, 1)
            normalised.append(multipliers[i])
    multipliers[0] = program.new(0, 1) if normalised else ONE
    program.require(minus(total([multipliers[0], *normalised]), 1), equality=True)
    for c, own in slopes.items():
        above = program.multiplier(minus(column(c), program.upper[c]))
        below = program.multiplier(minus(number(program.lower[c]), column(c)))
        pulls = [times(multiplier, own[i]) for i, multiplier in multipliers.items()]
        program.require(total([*pulls, minus(above, below)]), equality=True)
    return bool(normalised)


def _kinked(program: NonlinearProgram, functions: list[Expression]) -> set[int]:
    """The columns under an absolute value or a root that may be zero. Poles and logarithms are smooth where defined."""
    found = set()
    for node in (node for function in functions for node in nodes_of(function)):
        exponent = node.arguments[1].arguments[0] if node.operator == "**" else 0.0
        if node.operator == "abs" or (exponent > 0 and not exponent.is_integer()):
            low, high = range_of(node.arguments[0], program.lower, program.upper)
            if low <= 0 <= high and not (low == 0 and exponent > 1):
                found |= node.columns()
    return found
