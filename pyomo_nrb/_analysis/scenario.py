"""`worst_response`: put a constraint's worst case into the model for a while."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Constraint, Objective

from pyomo_nrb._analysis.copies import Values
from pyomo_nrb._checking.point import Inspection
from pyomo_nrb._checking.report import tightness
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._engines.stopping import releasing_highs
from pyomo_nrb._errors import ModelError, OptionError
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._problem import tolerances
from pyomo_nrb._problem.problem import Protected


@contextmanager
def worst_response(model: Any, constraint: Any, sense: str | None = None) -> Iterator[dict[str, float]]:
    """Load the near-optimal response that is worst for a constraint, for the length of a `with` block.

    Your own reporting code then sees that scenario. The leader's values stay, and so do those of followers that
    the constraint does not mention. The values are restored when the block ends, even by an exception.

    Args:
        model: A model that holds a decision, usually from a solve.
        constraint: A protected constraint, or its name as in a report. With `robust_objective`, the leader's
            objective serves too.
        sense: "<=" or ">=", the side of an equality or a range. By default, the one with less room.

    Yields:
        The response, by variable or by name.

    Raises:
        OptionError: If the constraint is not protected.
        ModelError: If its worst case is unbounded, or a follower has no optimum.

    Example:
        >>> m = read_instance("examples/capacity.lp", delta=0.5)
        >>> _ = pyo.SolverFactory("nrb").solve(m)
        >>> with worst_response(m, m.rows["capacity"]):
        ...     print(round(pyo.value(m.rows["capacity"].body), 6))
        11.0
        >>> round(pyo.value(m.rows["capacity"].body), 6)
        9.0
    """
    changes = _worst_values(model, constraint, sense)
    before = [(variable, variable.value, variable.stale) for variable, _ in changes]
    try:
        for variable, value in changes:
            variable.set_value(value, skip_validation=True)
        yield Values((variable.name, value) for variable, value in changes)
    finally:
        for variable, value, stale in before:
            variable.set_value(value, skip_validation=True)
            variable.stale = stale


@releasing_highs()
def _worst_values(model: Any, constraint: Any, sense: str | None) -> list[tuple[Any, float]]:
    reading = read_model(model)
    sides = _sides(reading, constraint, sense)
    name, point = reading.problem.row_name(sides[0].row), reading.point()
    alone = dataclasses.replace(reading, problem=dataclasses.replace(reading.problem, protected=sides))
    cases = Inspection(alone, point, tolerances.VERIFY, Clock()).check.worst_cases
    worst = min(cases, key=lambda case: tightness(case.margin))
    if worst.change is None:
        cause = (
            "near-optimal responses move it without limit" if worst.margin == -math.inf else "a follower has no optimum"
        )
        raise ModelError(f"'{name}' has no worst response at the model's values: {cause}. verify() shows the details.")
    _, columns, values = worst.change
    return [(reading.variables[j], x + 0.0) for j, x in zip(columns.tolist(), values.tolist(), strict=True)]


def _sides(reading: Reading, constraint: Any, sense: str | None) -> tuple[Protected, ...]:
    if sense not in (None, "<=", ">="):
        raise OptionError(f'sense={sense!r} cannot be used. Pass "<=" or ">=", or leave it out.')
    problem, by_name = reading.problem, isinstance(constraint, str)
    name = constraint if by_name else getattr(constraint, "name", constraint)
    if not by_name and (getattr(constraint, "ctype", None) not in (Constraint, Objective) or constraint.is_indexed()):
        raise OptionError(f"worst_response takes one constraint, not '{name}'. For an indexed one, pass a member.")
    sides = [
        p
        for p in problem.protected
        if (problem.row_name(p.row) == constraint if by_name else reading.constraints[p.row] is constraint)
    ]
    if not sides:
        raise OptionError(
            f"'{name}' is not protected in this model, so it has no worst response. Pass one of the constraints that "
            "verify() lists. That needs a follower with a delta, and for the objective robust_objective=True."
        )
    chosen = tuple(p for p in sides if sense is None or (p.side > 0) == (sense == "<="))
    if not chosen:
        raise OptionError(f"'{name}' has no protected side {sense}. Leave sense= out.")
    return chosen
