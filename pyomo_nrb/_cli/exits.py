"""Exit codes."""

from __future__ import annotations

import enum
from collections.abc import Iterable

EXPLANATION = """exit codes:
    0  a proven answer (optimal, infeasible or unbounded), a verified solution, or a written file
    1  the solution fails verification, or the computation failed
    2  bad arguments or input, or output that cannot be written
    3  no proof: the time limit, a margin, or a heuristic or local answer
  130  interrupted"""


class Exit(enum.IntEnum):
    """From the mildest to the gravest."""

    DONE = 0
    UNFINISHED = 3
    FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


_BY_STATUS = dict.fromkeys(("optimal", "infeasible", "unbounded"), Exit.DONE) | {
    "error": Exit.FAILED,
    "numerical_error": Exit.FAILED,
    "interrupted": Exit.INTERRUPTED,
}


def exit_of(status: str) -> Exit:
    return _BY_STATUS.get(status, Exit.UNFINISHED)


def gravest(codes: Iterable[Exit]) -> Exit:
    return max(codes, key=list(Exit).index, default=Exit.DONE)
