"""Protect a row against linear followers: split a node on an adversary's move, or on its region."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

import numpy as np
from scipy import sparse

from pyomo_nrb._errors import NumericalError
from pyomo_nrb._oracles.adversaries import Adversaries, Move, Threat
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Indices, Vector
from pyomo_nrb._problem.cuts import Cut, normalised
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.handlers.base import Context, Handler
from pyomo_nrb._search.nodes import NO_CHILDREN, OPEN, RELEASED, Children, Node, children
from pyomo_nrb._search.outlook import Outlook
from pyomo_nrb._search.relaxation import dense

_DENSE_ENTRIES = 2e6  # a region's facets are dense, and a formulation with multipliers is several times as wide
_LARGEST_RECURRENCE = 3
_MOST_MOVES = 10  # on one path. Moves alone need not end, whereas regions are finite in number.
_ATTEMPTS = 6
_HOPELESS = 1e5  # a child with this penalty is likely to be infeasible
_DEEP = 2  # a move is branched on if it raises the row by this many times its slack,
_CLEAR = 1e-5  # and if every child is this far from the point


class Regions(Handler):
    """For rows against linear programs in which the leader moves the right-hand sides alone."""

    robust = resumes = True

    @staticmethod
    def protects(problem: Problem, k: int) -> bool:
        followers = [problem.followers[j] for j in problem.protected[k].followers]
        if problem.is_linear or all(follower.linear for follower in followers):
            return True
        size = sum(len(follower.columns) + len(follower.rows) for follower in followers) * len(problem.lower)
        plain = all(map(problem.has_fixed_cost, followers)) and problem.is_linear_in(problem.protected[k])
        return plain and size <= _DENSE_ENTRIES

    def __init__(self, context: Context, followers: Collection[int], rows: Collection[int]) -> None:
        super().__init__(context, followers, rows)
        self.adversaries = Adversaries(context.relaxation.problem, context.responses)

    def resume(self, problem: Problem) -> None:
        if problem.protected != self.adversaries.problem.protected:
            self.adversaries = Adversaries(problem, self.context.responses)
        self.adversaries.problem, self.rows = problem, range(len(problem.protected))
        for responses, follower in zip(self.context.responses, problem.followers, strict=True):
            responses.set_delta(follower.delta)

    def enforce(self, outlook: Outlook, cutoff: float) -> Children | None:
        node = outlook.node
        unsettled = (k for k in self.rows if k not in node.settled)
        # No one point speaks for a whole ray, so an unbounded node must settle every row by a cut.
        k = self.adversaries.most_broken(unsettled, node.relaxed.quantities, even_if_safe=node.relaxed.ray is not None)
        if k is None:
            return None
        self.context.threatened.add(k)
        return on_row(outlook, self.adversaries, k, cutoff) or NO_CHILDREN


def on_row(outlook: Outlook, adversaries: Adversaries, k: int, cutoff: float) -> Children | None:
    """Split on broken row k. A move that leaves the bound as it is must at least promise the smaller tree."""
    bound = outlook.node.bound
    moved = on_move(outlook, adversaries, k)
    if moved is not None and moved.bound > bound + tolerances.GAP:
        return moved
    regions = on_region(outlook, adversaries.threat(k, outlook.node.relaxed.quantities))
    if moved is None or regions is None:
        return regions
    gap = min(cutoff - bound, _HOPELESS)

    def size(split: Children) -> float:
        return float(np.square(np.maximum(0, 1 - (np.array(split.bounds) - bound) / gap)).sum())

    return min(regions, moved, key=size) if gap > 0 else regions


def on_move(outlook: Outlook, adversaries: Adversaries, k: int) -> Children | None:
    """Wherever row k is robust, something stops a given move before the row's slack is used up: a side of the
    follower, or delta. Each is a child. None if no move breaks the row clearly.

    The sides that are cheapest to tighten make the weakest children, so it also tries moves that avoid them.
    """
    node = outlook.node
    if node.relaxed.ray is not None or sum(not key for _, key in node.bases) >= _MOST_MOVES:
        return None
    normal, limit = outlook.relaxation.problem.inequality(adversaries.problem.protected[k])
    least = max(_DEEP * float(limit - normal @ node.relaxed.point), _CLEAR)
    best, highest = None, -1.0
    avoided = np.empty(0, dtype=np.intp)
    for attempt in range(_ATTEMPTS):
        move = adversaries.move(k, outlook.quantities, avoided)
        if not least < move.rise < math.inf:
            break
        sides, normals, limits = _blockers(outlook, move, normal, limit)
        if not len(sides):
            break
        clear = normals @ node.relaxed.point - limits > _CLEAR
        penalties = np.where(clear, outlook.of_cuts(normals, limits), -1.0)
        order = np.argsort(penalties, kind="stable")
        penalties, sides = penalties[order], sides[order]
        if penalties[0] > highest:
            best, highest = (penalties, sides, normals[order], limits[order]), float(penalties[0])
        if sides[0] < 0:
            break  # avoiding sides only lowers the rise
        avoided = np.append(avoided, sides[sides >= 0][: 2**attempt])
    if best is None:
        return None
    penalties, sides, normals, limits = best

    def finish(child: Node, i: int) -> None:
        child.bases += ((k, b""),)
        passed = sides[:i][sides[:i] >= 0]  # these do not stop the move, so they are slack
        child.sides[passed[child.sides[passed] == OPEN]] = RELEASED

    return _on_cuts(outlook, normals, limits, penalties, finish)


def _blockers(outlook: Outlook, move: Move, normal: Vector, limit: float) -> tuple[Indices, Vector, Vector]:
    """Per side that the move nears, -1 for delta: slack of the side / approach <= slack of the row / rise."""
    relaxation = outlook.relaxation
    approach = np.concatenate([-move.change, move.change])
    noise = 10 * tolerances.NOISE * np.abs(move.change).max()
    sides = np.flatnonzero((approach > noise) & (relaxation.limits < math.inf))
    ratios = approach[sides] / move.rise
    normals = ratios[:, None] * normal - relaxation.normals(sides)
    limits = ratios * limit - relaxation.limits[sides]
    if move.reach < math.inf:
        sides, normals = np.append(sides, -1), np.vstack([normals, normal])
        limits = np.append(limits, limit - move.reach * move.rise)
    return sides, *normalised(normals, limits)


def on_region(outlook: Outlook, threat: Threat) -> Children | None:
    """Either the threat's cut holds, or the point lies beyond a facet of a region. None if the row cannot hold."""
    if threat.cut is None:
        return None
    node = outlook.node
    key = (threat.index, b"".join(region.key for region in threat.regions) + b".")
    # Rounding can leave a basis optimal just beyond its own facet. Stepping further ends that.
    recurrences = node.bases.count(key)
    if recurrences >= _LARGEST_RECURRENCE:
        raise NumericalError("An adversary keeps returning to one basis.")
    facets = [region.expand(region.facets) for region in threat.regions]
    normals, limits = normalised(np.vstack([f[0] for f in facets]), -np.concatenate([f[1] for f in facets]))
    limits -= 10.0**recurrences * (tolerances.FACET + tolerances.NOISE * np.abs(limits))
    lower, upper = (bounds[: normals.shape[1]] for bounds in outlook.relaxation.bounds(node))
    least = (normals * np.where(normals > 0, lower, np.where(normals < 0, upper, 0))).sum(axis=1)
    normals = np.vstack([threat.cut.normal(len(lower)), normals[least <= limits]])
    limits = np.append(threat.cut.limit, limits[least <= limits])
    penalties = outlook.of_cuts(normals, limits)
    order = np.append(0, 1 + np.argsort(penalties[1:], kind="stable"))

    def finish(child: Node, i: int) -> None:
        if i:
            child.bases += (key,)
        else:
            child.settled |= {threat.index}

    return _on_cuts(outlook, normals[order], limits[order], penalties[order], finish)


def _on_cuts(
    outlook: Outlook, normals: Vector, limits: Vector, penalties: Vector, finish: Callable[[Node, int], None]
) -> Children:
    """Child i takes cut i, and the reverses of those before it."""
    node = outlook.node
    stored = normals if outlook.relaxation.is_dense else sparse.csr_array(normals)

    def make(i: int) -> Node:
        child = node.child()
        child.cuts += (Cut.of(dense(stored[[i]])[0], limits[i]),)
        if i:
            child.spare += ((stored, limits, i),)
        finish(child, i)
        return child

    return children(node, penalties, make, robust=True)
