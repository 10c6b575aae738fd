"""Encode disjunctions with SOS1 constraints, which need no bounds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnySet
from pyomo.core import (
    Block,
    Constraint,
    LogicalConstraint,
    Objective,
    Reference,
    SOSConstraint,
    TransformationFactory,
    Var,
    quicksum,
)
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._engines.stopping import checkpoint
from pyomo_nrb._errors import OptionError, UnsupportedModelError
from pyomo_nrb._modeling.generated import generated_around
from pyomo_nrb._modeling.walking import standard_form


@dataclass(frozen=True, eq=False)
class Implication:
    """If `indicator` is 1, then `coefficients @ variables <= limit`."""

    indicator: Any
    variables: tuple[Any, ...]
    coefficients: tuple[float, ...]
    limit: float


def encode(targets: Iterable[Any], implications: list[Implication] | None = None) -> None:
    """A complementarity pair becomes one SOS1. Any other disjunct's constraint gets an excess variable,
    which shares an SOS1 with the disjunct's indicator. Given `implications`, linear constraints go there
    instead, for a solver that has native indicator constraints."""
    targets = list(targets)
    disjunctions = _all_disjunctions(targets)
    for disjunction in disjunctions:
        for disjunct in disjunction.disjuncts:
            for component in disjunct.component_data_objects((Objective, SOSConstraint), active=True):
                raise UnsupportedModelError(
                    f"'{component.name}' is inside a Disjunct, where nrb.indicator cannot take it. Move it out."
                )
    for block in [t for t in targets if t.ctype is Block] + [d for j in disjunctions for d in j.disjuncts]:
        if next(block.component_data_objects(LogicalConstraint, active=True), None) is not None:
            TransformationFactory("contrib.logical_to_disjunctive").apply_to(block)
            disjunctions = _all_disjunctions(targets)  # counting constraints add disjunctions

    inner: dict[int, tuple[Any, list[Any]]] = {}
    for disjunction in disjunctions:
        checkpoint()
        home, enclosing = _surroundings(disjunction)
        if id(home) not in inner:
            inner[id(home)] = (_new_output(home), [])
        output, variables = inner[id(home)]
        pair = _complementary_pair(disjunction)
        if pair is None:
            _encode(disjunction, output, enclosing, implications)
            variables += (v for disjunct in disjunction.disjuncts for v in disjunct.component_data_objects(Var))
        else:
            output.exclusive.add(disjunction.name, list(pair))
    for output, variables in inner.values():
        # Some solver interfaces look for variables on active blocks alone.
        if variables:
            output.disjunct_variables = Reference(variables)
    for disjunction in disjunctions:
        disjunction.deactivate()
        for disjunct in disjunction.disjuncts:
            disjunct._deactivate_without_fixing_indicator()


def _all_disjunctions(targets: list[Any]) -> list[Any]:
    return list({id(d): d for target in targets for d in _disjunctions(target)}.values())


def _disjunctions(target: Any) -> Iterator[Any]:
    if target.ctype is Disjunction:
        if target.active:
            yield target
            for disjunct in target.disjuncts:
                yield from _disjunctions(disjunct)
    elif target.ctype in (Block, Disjunct):
        yield from target.component_data_objects(Disjunction, active=True, descend_into=(Block, Disjunct))
    else:
        raise OptionError(f"The target '{target.name}' is neither a Disjunction nor a block. Pass one of those.")


def _surroundings(disjunction: Any) -> tuple[Any, Any]:
    """The nearest block that is outside every Disjunct, and the nearest Disjunct."""
    home = block = disjunction.parent_block()
    enclosing = None
    while block is not None:
        if block.ctype is Disjunct:
            home = block.parent_block()
            enclosing = block if enclosing is None else enclosing
        block = block.parent_block()
    return home, enclosing


def _new_output(home: Any) -> Any:
    output = Block()
    home.add_component(unique_component_name(home, "nrb_indicator"), output)
    output.excess = Var(AnySet, dense=False, bounds=(0, None))
    output.relaxed = Constraint(AnySet)
    output.choice = Constraint(AnySet)
    output.exclusive = SOSConstraint(AnySet, var=output.excess, index={}, sos=1)
    return output


def _encode(disjunction: Any, output: Any, enclosing: Any, implications: list[Implication] | None) -> None:
    chosen = quicksum(disjunct.binary_indicator_var for disjunct in disjunction.disjuncts)
    needed = 1 if enclosing is None else enclosing.binary_indicator_var
    output.choice[disjunction.name] = chosen == needed if disjunction.xor else chosen >= needed
    for disjunct in disjunction.disjuncts:
        indicator = disjunct.binary_indicator_var
        if enclosing is not None and not disjunction.xor:
            output.choice[disjunct.name] = indicator <= needed
        for constraint in disjunct.component_data_objects(Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression()
            for side, limit in ((-1, lower), (1, upper)):
                if limit is None:
                    continue
                form = None if implications is None else standard_form(side * (body - limit), quadratic=False)
                if implications is not None and form is not None and form.is_linear():
                    implications.append(Implication(indicator, form.linear_vars, form.linear_coefs, -form.constant))
                else:
                    label = f"{constraint.name}.{'ub' if side > 0 else 'lb'}"
                    output.relaxed[label] = side * body - output.excess[label] <= side * limit
                    output.exclusive.add(label, [indicator, output.excess[label]])


def _complementary_pair(disjunction: Any) -> tuple[Any, Any] | None:
    if any(disjunct.indicator_var.fixed for disjunct in disjunction.disjuncts):
        return None
    block = generated_around(disjunction)
    return None if block is None else block.record.pairs.get(disjunction)
