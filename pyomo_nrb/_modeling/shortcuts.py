"""Short cuts through Pyomo for the common cases. Each gives exactly what the long way gives."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

_VARIABLES = {VarData, ScalarVar}
# The slots behind two properties, where this Pyomo has them: a property is a Python call for each nonzero.
_factors = attrgetter(next(name for name in ("_args", "_args_", "args") if hasattr(MonomialTermExpression, name)))
_is_fixed = attrgetter("_fixed" if hasattr(VarData, "_fixed") else "fixed")


@contextmanager
def without_collection() -> Iterator[None]:
    """Python's cycle collector would walk the whole model again and again. Pyomo's `PauseGC` fails in threads."""
    enabled = gc.isenabled()
    try:
        if enabled:
            gc.disable()
        yield
    finally:
        if enabled:
            gc.enable()


def plain_terms(expression: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]] | None:
    """The coefficients and variables, if it only sums numbers times variables that are not fixed."""
    if expression.__class__ is not LinearExpression or not expression.nargs():
        return None
    terms = [_factors(term) if term.__class__ is MonomialTermExpression else (1, term) for term in expression.args]
    coefficients, variables = zip(*terms, strict=True)
    if not (_VARIABLES.issuperset(map(type, variables)) and native_numeric_types.issuperset(map(type, coefficients))):
        return None
    return None if any(map(_is_fixed, variables)) else (coefficients, variables)


def names_of(components: Iterable[Any]) -> list[str]:
    """Each one's `name`, without a climb to the model for every member of an indexed component."""
    names, stems = [], {}
    for component in components:
        parent = component.parent_component()
        if parent is component or parent is None:
            names.append(component.name)
            continue
        if id(parent) not in stems:
            stems[id(parent)] = parent.name
        index = component.index()
        bare = index.__class__ is int or (index.__class__ is str and _needs_no_quotes(index))
        names.append(f"{stems[id(parent)]}[{index}]" if bare else stems[id(parent)] + index_repr(index))
    return names


def _needs_no_quotes(index: str) -> bool:
    return index.isidentifier() and index.isascii() and index not in ("inf", "nan")
