"""`write_instance`: a linear bilevel model as an MPS file and its auxiliary file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

from pyomo.core import maximize

from pyomo_nrb._errors import InstanceFileError, UnsupportedModelError
from pyomo_nrb._files.atomic import same_file, write_atomically
from pyomo_nrb._files.instance import name_in_file
from pyomo_nrb._files.mps import EXACT
from pyomo_nrb._files.names import Namer, distinct, for_mps
from pyomo_nrb._files.text import INFINITE, FilePath, as_path, suffix_of, without_gzip
from pyomo_nrb._modeling.block import declared
from pyomo_nrb._modeling.expressions import Linear, bounds_of, describe, linear_form
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._modeling.ownership import LEADER, Ownership
from pyomo_nrb._modeling.reading import Reading

_FOLLOWER = 0


def write_instance(model: Any, path: FilePath, aux: FilePath | None = None) -> dict[str, str]:
    """Write a linear model with one follower as files that `read_instance` reads back. Both are written, or neither.

    Params and fixed variables count at their current values. The format has no place for delta, nor for terms
    of the follower's objective that the follower cannot change.

    Args:
        model: It is not changed. A transformed model is written as it was declared.
        path: The model file: .mps or .mps.gz.
        aux: The auxiliary file. Default: the .aux file beside `path`.

    Returns:
        The name in the files of each variable and constraint, by its name in Pyomo.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     names = write_instance(read_instance("examples/capacity.lp"), f"{folder}/copy.mps")
        >>> names["rows[capacity]"]
        'capacity'
    """
    path = as_path(path)
    if suffix_of(path) != ".mps":
        raise InstanceFileError(f"{path}: is not named as an MPS file. End the name with .mps or .mps.gz.")
    aux = without_gzip(path).with_suffix(".aux") if aux is None else as_path(aux)
    if same_file(path, aux):
        raise InstanceFileError(f"{aux}: cannot be both the model file and the auxiliary file. Choose another name.")
    instance = _Instance(model)
    write_atomically({path: "\n".join([*instance.mps(), ""]), aux: "\n".join([*instance.auxiliary(path), ""])})
    return {part.source.name: part.name for part in instance.columns + instance.rows}


@dataclass
class _Part:
    """A column or a row."""

    source: Any
    name: str
    lower: float
    upper: float
    is_followers: bool
    entries: list[tuple[str, float]] = field(default_factory=list)


class _Instance:
    def __init__(self, model: Any) -> None:
        reading, ownership = read_model(model), Ownership(model)
        _require_plain(reading)
        self.name, self.objective, self.own_objective = (
            for_mps(model.name),
            reading.objective,
            reading.follower_objectives[0],
        )
        own = set(map(id, ownership.levels[_FOLLOWER].constraints))
        forms = [
            (c, linear_form(c)) for c in ownership.levels[LEADER].constraints + ownership.levels[_FOLLOWER].constraints
        ]
        forms = [(c, form) for c, form in forms if math.isfinite(form.lower) or math.isfinite(form.upper)]
        _require_all_protected(ownership, [(c, form) for c, form in forms if id(c) not in own])

        # Declared order first, so that writing what was read gives the same files.
        kept = {id(v) for v in reading.variables + reading.idle}
        declared_here = (v for v in ownership.variables if id(v) in kept or (v.fixed and v.value is not None))
        variables = list({id(v): v for v in (*declared_here, *reading.variables)}.values())
        if not variables:
            raise UnsupportedModelError(f"Model '{model.name}' has no variables, which an MPS file needs. Add one.")
        self.columns = [
            _Part(v, name, *_limits(v), ownership.owner(v) == _FOLLOWER)
            for v, name in zip(variables, _names(variables, model), strict=True)
        ]
        self.rows = [
            _Part(c, name, form.lower - form.constant, form.upper - form.constant, id(c) in own)
            for (c, form), name in zip(forms, _names([c for c, _ in forms], model), strict=True)
        ]
        # Free MPS readers tell a set's name from a row's or a column's by looking it up.
        self.unique = Namer(part.name for part in self.columns + self.rows)
        self.cost_row, self.offset = self.unique("objective"), 0.0
        self._column = {id(part.source): part for part in self.columns}
        if self.objective is not None:
            goal = linear_form(self.objective)
            self.offset = _held(goal.constant, self.objective)
            self._enter(self.cost_row, self.objective, goal)
        for row, (constraint, form) in zip(self.rows, forms, strict=True):
            self._enter(row.name, constraint, form)
        for part in self.columns + self.rows:
            for bound, none in ((part.lower, -math.inf), (part.upper, math.inf)):
                if bound != none:
                    _held(bound, part.source)

    def _enter(self, row: str, source: Any, form: Linear) -> None:
        for variable, coefficient in zip(form.variables, form.coefficients, strict=True):
            self._column[id(variable)].entries.append((row, _held(coefficient, source)))

    def mps(self) -> Iterator[str]:
        yield f"NAME          {self.name}"
        if self.objective is not None and self.objective.sense == maximize:
            yield from ("OBJSENSE", "    MAX")
        yield from ("ROWS", f" N  {self.cost_row}")
        kinds = ["E" if row.lower == row.upper else "L" if row.upper < math.inf else "G" for row in self.rows]
        yield from (f" {kind}  {row.name}" for kind, row in zip(kinds, self.rows, strict=True))
        yield "COLUMNS"
        marker, marked = self.unique("MARKER"), False
        for column in self.columns:
            if column.source.is_integer() != marked:
                marked = not marked
                yield _line("", marker, "'MARKER'", " " * 15 + ("'INTORG'" if marked else "'INTEND'"))
            yield from (_line("", column.name, *entry) for entry in column.entries or [(self.cost_row, 0)])
        if marked:
            yield _line("", marker, "'MARKER'", " " * 15 + "'INTEND'")
        yield "RHS"
        sides = [(row.name, row.upper if row.upper < math.inf else row.lower) for row in self.rows]
        label = self.unique("RHS")
        yield from (_line("", label, row, side) for row, side in [(self.cost_row, -self.offset), *sides] if side)
        ranges = [row for row in self.rows if row.lower != row.upper and math.isfinite(row.upper - row.lower)]
        if ranges:
            label = self.unique("RANGE")
            yield "RANGES"
            yield from (_line("", label, row.name, _width(row)) for row in ranges)
        yield "BOUNDS"
        label = self.unique("BOUND")
        yield from (_line(kind, label, column.name, x) for column in self.columns for kind, x in _bounds(column))
        yield "ENDATA"

    def auxiliary(self, model_file: Path) -> Iterator[str]:
        form = linear_form(self.own_objective)
        cost = dict(zip(map(id, form.variables), form.coefficients, strict=True))
        columns, rows = ([part for part in parts if part.is_followers] for parts in (self.columns, self.rows))
        yield from ("@NUMVARS", str(len(columns)), "@NUMCONSTRS", str(len(rows)))
        if self.own_objective.sense == maximize:  # not every reader knows this keyword
            yield from ("@OBJSENSE", "MAX")
        yield "@VARSBEGIN"
        yield from (f"{c.name} {_number(_held(cost.get(id(c.source), 0), self.own_objective))}" for c in columns)
        yield from ("@VARSEND", "@CONSTRSBEGIN", *(row.name for row in rows), "@CONSTRSEND", "@NAME", self.name)
        if model_file.name.isprintable():
            yield from ("@MPS", model_file.name)


def _require_plain(reading: Reading) -> None:
    if len(reading.followers) > 1:
        fault, remedy = f"a second follower, '{reading.followers[1].name}'", "Merge the followers"
    elif reading.terms:
        fault, remedy = f"the nonlinear '{reading.terms[0][1].name}'", "Make it linear"
    elif reading.logic:
        fault, remedy = f"the {reading.logic[0].ctype.__name__} '{reading.logic[0].name}'", "Restate it with binaries"
    elif reading.used_duals:
        fault, remedy = f"the multiplier of '{reading.used_duals[0][1].name}'", "Leave dual() out"
    elif declared(reading.followers[0], "robust_objective"):
        fault, remedy = f"robust_objective of '{reading.followers[0].name}'", "State the objective as a constraint"
    else:
        return
    raise UnsupportedModelError(f"An instance file cannot hold {fault}. {remedy}, or keep the model in Pyomo.")


def _require_all_protected(ownership: Ownership, leader_rows: list[tuple[Any, Linear]]) -> None:
    chosen = ownership.protected_by(_FOLLOWER)
    for constraint, form in leader_rows if chosen is not None else ():
        if id(constraint) not in (chosen or ()) and any(ownership.owner(v) == _FOLLOWER for v in form.variables):
            raise UnsupportedModelError(
                f"An instance file protects every leader constraint, but upper= leaves out '{constraint.name}'. "
                "Add it to upper=, or keep the model in Pyomo."
            )


def _names(components: list[Any], model: Any) -> list[str]:
    wanted = [name_in_file(component, model) for component in components]
    return distinct(wanted, [for_mps(name) for name in wanted])


def _limits(variable: Any) -> tuple[float, float]:
    return (variable.value, variable.value) if variable.fixed else bounds_of(variable)


def _held(value: float, source: Any) -> float:
    if not abs(value) < INFINITE:
        raise UnsupportedModelError(
            f"{describe(source)} has the number {value:g}, which an MPS file takes for infinite. "
            "Rescale it, or write None for no bound."
        )
    return value


def _width(row: _Part) -> str:
    if row.lower > row.upper:
        raise UnsupportedModelError(
            f"{describe(row.source)} has its lower bound above its upper, which an MPS file cannot hold. Correct it."
        )
    _held(row.upper - row.lower, row.source)
    return str(EXACT.subtract(Decimal(_number(row.upper)), Decimal(_number(row.lower))))


def _bounds(column: _Part) -> Iterator[tuple[str, float | str]]:
    """Readers differ on the defaults of an integer column, and of one with a negative upper bound."""
    lower, upper, integer = column.lower, column.upper, column.source.is_integer()
    if lower == upper:
        yield "FX", lower
    elif (lower, upper) == (-math.inf, math.inf):
        yield "FR", ""
    else:
        if lower or upper < 0:
            yield ("MI", "") if lower == -math.inf else ("LO", lower)
        if upper < math.inf or integer:
            yield ("PL", "") if upper == math.inf else ("UP", upper)


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def _line(kind: str, first: str, second: str, value: float | str) -> str:
    """In fixed columns where the names fit them."""
    return f" {kind:2} {first:8}  {second:8}  {value if isinstance(value, str) else _number(value)}".rstrip()
