"""How a search or a method ends."""

import enum


class Status(enum.Enum):
    OPTIMAL = enum.auto()
    FEASIBLE = enum.auto()
    LOCAL = enum.auto()
    UNBOUNDED = enum.auto()
    BILEVEL_INFEASIBLE = enum.auto()
    NOT_ROBUST = enum.auto()
    NONE_FOUND = enum.auto()
    GAVE_UP = enum.auto()
    """The tree has used up its turn. The solver never sees this."""
    TIME_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()
    NUMERICAL_ERROR = enum.auto()


INFEASIBLE = (Status.BILEVEL_INFEASIBLE, Status.NOT_ROBUST)
STOPPED = (Status.TIME_LIMIT, Status.INTERRUPTED)
