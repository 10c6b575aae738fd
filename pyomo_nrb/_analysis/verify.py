"""`verify`: check a model's current values with fresh solves."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any

from pyomo_nrb._checking.report import Report
from pyomo_nrb._checking.reporting import report_on
from pyomo_nrb._engines.stopping import releasing_highs
from pyomo_nrb._errors import OptionError
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._modeling.generated import Record
from pyomo_nrb._problem import tolerances


@releasing_highs()
def verify(model: Any, tolerance: float = tolerances.VERIFY) -> Report:
    """Check that the model's current values are feasible, optimal for each follower, and robust.

    Solves each follower and each protected constraint's adversary afresh, from the model as it was declared.
    It works before and after a transformation, and changes nothing. It does not check that the values are
    the best ones for the leader.

    Args:
        model: A model with at least one `NearOptimalRobustLowerLevel`.
        tolerance: The violation to accept, relative to the largest continuous term of each constraint.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=None)
        >>> _ = pyo.SolverFactory("nrb").solve(m)
        >>> m.follower.delta = 0.5
        >>> [check.name for check in verify(m).constraints if not check.ok]
        ['rows[capacity]']
    """
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < math.inf:
        raise OptionError(f"tolerance={tolerance!r} cannot be used. Pass a small positive number.")
    reading = read_model(model)
    notes = tuple(note for block in reading.generated for note in _bound_notes(block.record))
    return report_on(reading, tolerance, notes)


def _bound_notes(record: Record) -> Iterator[str]:
    """What a solution of the user's own reformulation may have rested on."""
    yield from record.caveats
    if record.supplied:
        yield (
            f"The reformulation has {len(record.supplied)} unproven bound(s) that you supplied, such as "
            f"{record.supplied[0]}. Its optimum may not be the true one."
        )
    if record.unbounded and any(disjunction.algebraic_constraint is not None for disjunction in record.pairs):
        yield (
            f"The big-M that you supplied is unproven: there is {record.first_unbounded()}. "
            "The reformulation's optimum may not be the true one."
        )
