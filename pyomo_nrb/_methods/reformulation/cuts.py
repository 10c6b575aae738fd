"""Cuts that say that one of several expressions is nonnegative, or positive, as GDP disjunctions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Var, value
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nrb._methods.reformulation.products import Products
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._problem import tolerances
from pyomo_nrb._transformations.disjunctions import restrict
from pyomo_nrb._transformations.ranges import maximum
from pyomo_nrb._transformations.workspace import Workspace

_LARGE = 100  # beyond this coefficient the margin grows, to stay clear of the tolerance on integers
_FINEST = 10**4  # a solver cannot tell apart steps that are finer than this, beside a coefficient of 1


@dataclass(frozen=True, eq=False)
class Option:
    """`expression >= 0`, or `expression > 0`."""

    expression: Any
    strict: bool = False


class Cuts:
    def __init__(self, workspace: Workspace, products: Products) -> None:
        self._workspace, self._products = workspace, products
        self._blocks = workspace.edits.add(workspace.root, "cuts", Block(AnySet))
        self._seen: set[str] = set()

    def require_one(self, options: Iterable[Option], subject: str) -> bool:
        """Returns whether the cut is new, and the model's current values break it."""
        workspace, kept, breaks = self._workspace, [], True
        for option in options:
            expression, needs_margin, now = self._closed(option)
            if isinstance(expression, float):
                if expression >= 0:
                    return False
            elif maximum(workspace, expression).value >= 0:
                kept.append((expression, needs_margin))
                breaks &= now - needs_margin * workspace.root.margin.lb < -tolerances.VERIFY
        key = repr([str(expression) for expression, _ in kept])
        if key in self._seen:
            return False
        self._seen.add(key)
        block = self._blocks[len(self._blocks)]
        if not kept:
            block.impossible = Constraint(expr=workspace.root.zero >= 1)
            return True
        # The disjuncts hold one variable each, whose bounds are all that a big-M needs.
        block.shortfall, block.option = Var(range(len(kept)), bounds=(None, 0)), Disjunct(range(len(kept)))
        block.definition = Constraint(AnySet)
        for i, (expression, needs_margin) in enumerate(kept):
            if needs_margin:
                expression -= workspace.root.margin
                workspace.has_strict_cuts = True
            shortfall, deepest = block.shortfall[i], maximum(workspace, -expression)
            block.definition[i] = shortfall <= expression
            if deepest.value < math.inf:
                shortfall.setlb(-max(0.0, deepest.value))
            else:
                workspace.record.obstacles[shortfall] = (
                    f"no bound on a cut for {subject}, as {deepest.obstacle}: bound it"
                )
            restrict(workspace, block.option[i], "holds", shortfall >= 0, [shortfall])
        block.some_option = Disjunction(expr=list(block.option.values()))
        return breaks

    def _closed(self, option: Option) -> tuple[Any, bool, float]:
        """The option as `expression >= 0`, whether it still needs a margin to be strict, and its current value."""
        now, form = value(option.expression), standard_form(self._products.linearised(option.expression))
        slopes = [abs(slope) for slope in (*form.linear_coefs, *form.quadratic_coefs)]
        size = max(slopes, default=0.0)
        real = [i for i, slope in enumerate(form.linear_coefs) if abs(slope) > tolerances.NOISE * size]
        form.linear_coefs, form.linear_vars = (
            [part[i] for i in real] for part in (form.linear_coefs, form.linear_vars)
        )
        if size <= tolerances.NOISE and form.nonlinear_expr is None:
            return float(form.constant + (-1 if option.strict else 1) * tolerances.FEASIBLE), False, now
        if not option.strict:
            return form.to_expression(sort=False), False, now
        size = size if form.nonlinear_expr is None else 1.0
        step = self._step(form, size)
        if step is None:
            unit = min(size, max(1.0, size / _LARGE))
            return form.to_expression(sort=False) / unit, True, now / unit
        expression = form.to_expression(sort=False) / size
        # The variable part takes multiples of the step: find the first one that makes the whole positive.
        constant = form.constant / size
        least = constant + step * (math.floor((tolerances.FEASIBLE / max(1, size) - constant) / step + 1e-9) + 1)
        return (expression - least) / step, False, (now / size - least) / step

    def _step(self, form: Any, size: float) -> float | None:
        integral = self._products.integral
        if not form.is_linear() or not all(v.is_integer() or id(v) in integral for v in form.linear_vars):
            return None
        fractions = [Fraction(slope / size).limit_denominator(_FINEST) for slope in form.linear_coefs]
        if any(abs(f - slope / size) > 1e-11 for f, slope in zip(fractions, form.linear_coefs, strict=True)):
            return None
        denominator = math.lcm(*(fraction.denominator for fraction in fractions))
        return 1 / denominator if denominator <= _FINEST else None
