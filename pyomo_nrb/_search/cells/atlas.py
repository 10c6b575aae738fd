"""The followers' responses at decisions, and their patches over boxes, each computed once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.projection import Projection
from pyomo_nrb._oracles.parametric import Parametric
from pyomo_nrb._presolve.cells import Cells, conic_members, covers
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.arrays import Mask, Vector
from pyomo_nrb._problem.problem import Problem
from pyomo_nrb._search.cells.box import Box
from pyomo_nrb._search.cells.conic import ConicMember, ConicPatch
from pyomo_nrb._search.cells.quadratic import QuadraticPatch

_BYTES, _BOXES = 2e8, 16  # kept
_PER_PATCH, _PER_LOOK = 4e-4, 2e-4  # work


@dataclass(frozen=True, eq=False)
class Cell:
    box: Box
    patches: dict[int, QuadraticPatch | ConicPatch]
    """By follower, for those with a response at every corner."""
    empty: Mask
    """Per corner: whether some follower has none."""


class Atlas:
    def __init__(self, problem: Problem, cells: Cells, clock: Clock) -> None:
        self._problem, self._cells, self._clock = problem, cells, clock
        self.conic = conic_members(problem)
        self.members: dict[int, Any] = {
            j: (ConicMember if j in self.conic else Parametric)(problem, problem.followers[j], cells.columns, clock)
            for j in cells.followers
        }
        self._guarded = [k for k in range(len(problem.protected)) if covers(problem, k)]
        inequalities = [problem.inequality(problem.protected[k]) for k in self._guarded]
        self._normals = np.array([normal for normal, _ in inequalities]).reshape(-1, problem.width)
        self._limits = np.array([limit for _, limit in inequalities])
        self._moved = {j: [j in problem.protected[k].followers for k in self._guarded] for j in self.members}
        self._known: dict[bytes, dict[int, Any]] = {}
        self._most_known = max(500, int(_BYTES / sum(member.response_bytes for member in self.members.values())))
        self._solvers: dict[int, Projection] = {}
        self._cell = lru_cache(_BOXES)(self._enclosed)

    def cell(self, lower: Vector, upper: Vector) -> Cell:
        """For these ranges of all columns."""
        cells = self._cells
        lower = np.clip(lower[cells.columns], cells.lower, cells.upper)
        return self._cell(lower.tobytes(), np.clip(upper[cells.columns], lower, cells.upper).tobytes())

    def responses(self, point: Vector) -> dict[int, Any]:
        return self._responses(np.clip(point[None, self._cells.columns], self._cells.lower, self._cells.upper))[0]

    def threats(self, point: Vector, looks: int | None = None, margin: float = 0.0) -> Iterator[int]:
        """Among the `looks` likeliest protected rows, those without a relative `margin` at this point's decision."""
        problem, responses = self._problem, self.responses(point) if self._guarded else {}
        found = {j: response for j, response in responses.items() if response is not None}
        if len(found) < len(self.members):
            return
        self._clock.work += _PER_LOOK
        point, ceilings = point[: problem.width].copy(), np.zeros(len(self._guarded))
        for j, response in found.items():
            own = problem.followers[j].columns
            point[own] = response.point
            ceilings += np.where(self._moved[j], self.members[j].ceilings(response, self._normals[:, own]), 0)
        sizes = np.abs(self._normals * point).max(axis=1, initial=1.0, where=problem.step == 0)
        rooms = self._limits - self._normals @ point + (tolerances.CURVED / 2 - margin) * sizes
        order = np.argsort((rooms - ceilings) / sizes, kind="stable")
        for i in order[(ceilings > rooms)[order]][:looks].tolist():
            k = self._guarded[i]
            directions = {j: self._normals[i, problem.followers[j].columns] for j in problem.protected[k].followers}
            if math.fsum(h @ self.members[j].worst(found[j], k, h) for j, h in directions.items()) > rooms[i]:
                yield k

    def _enclosed(self, lower: bytes, upper: bytes) -> Cell:
        box = Box(np.frombuffer(lower), np.frombuffer(upper), self._solvers, self._clock)
        corners, patches = self._responses(box.corners), {}
        for j, member in self.members.items():
            self._clock.work += _PER_PATCH
            responses = [response for corner in corners if (response := corner[j]) is not None]
            if len(responses) == len(corners):
                patches[j] = (ConicPatch if j in self.conic else QuadraticPatch)(member, box, responses)
        return Cell(box, patches, np.array([None in corner.values() for corner in corners]))

    def _responses(self, decisions: Vector) -> list[dict[int, Any]]:
        keys, known = [decision.tobytes() for decision in decisions], self._known
        if new := [i for i, key in enumerate(keys) if key not in known]:
            self._clock.remaining()
            found = {j: member.respond(decisions[new]) for j, member in self.members.items()}
            known.update((keys[i], {j: found[j][n] for j in found}) for n, i in enumerate(new))
        if len(known) > self._most_known:
            self._known = dict(list(known.items())[len(known) // 2 :])
        return [known[key] for key in keys]
