"""Evaluate the user's expressions, with errors that name the component at fault."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Objective, Var, value

from pyomo_nrb._errors import ModelError
from pyomo_nrb._modeling.bilinear import Product, as_bilinear
from pyomo_nrb._modeling.logs import filtered
from pyomo_nrb._modeling.shortcuts import plain_terms
from pyomo_nrb._modeling.walking import parameters_in, standard_form, variables_in
from pyomo_nrb._problem.tolerances import INFINITE

_FAILURES = (ValueError, TypeError, ArithmeticError)


@dataclass(slots=True)
class Linear:
    """`lower <= coefficients @ variables + nonlinear + constant <= upper`; an objective has no bounds."""

    variables: tuple[Any, ...]
    coefficients: tuple[float, ...]
    nonlinear: Any
    constant: float
    lower: float
    upper: float
    columns: Sequence[int] = ()
    """Of `variables`, once the reader has placed them."""
    products: list[Product] | None = None
    """The terms of `nonlinear`, if it is a plain sum of products."""


def quietly() -> AbstractContextManager[None]:
    """Pyomo logs a failed evaluation before it raises, and our own error says the same better."""
    return filtered(lambda record: record.levelno < logging.ERROR, "pyomo.core", "pyomo.common.numeric_types")


def linear_form(component: Any) -> Linear:
    """A constraint or an objective, with its Params and fixed variables at their current values."""
    try:
        if component.ctype is Objective:
            lower, body, upper = None, component.expr, None
        else:
            lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        coefficients, variables, nonlinear, constant, products = _parts(body)
        total = float(constant + sum(coefficients))
    except _FAILURES as error:
        raise _diagnose(describe(component), [component.expr], error) from None
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not math.isfinite(total) or math.isnan(lower) or math.isnan(upper):
        names = [v.name for v, c in zip(variables, coefficients, strict=True) if not math.isfinite(c)]
        place = f"coefficient on '{names[0]}'" if names else "constant"
        raise ModelError(f"{describe(component)} has a NaN or infinite {place}. Correct its data.")
    return Linear(variables, coefficients, nonlinear, float(constant), lower, upper, (), products)


def _parts(expression: Any) -> tuple[tuple[float, ...], tuple[Any, ...], Any, float, list[Product] | None]:
    """The coefficients, their variables, the nonlinear part, the constant, and `Linear.products`."""
    terms = plain_terms(expression)
    if terms is not None and all(terms[0]) and len(set(map(id, terms[1]))) == len(terms[1]):
        return *terms, None, 0.0, None
    if terms is None and (known := as_bilinear(expression)) and math.isfinite(sum(p[0] for p in known.products)):
        return known.coefficients, known.variables, known.nonlinear_part(), known.constant, known.products or None
    form = expanded(expression)
    return form.linear_coefs, form.linear_vars, form.nonlinear_expr, form.constant, None


def expanded(expression: Any, quadratic: bool = False) -> Any:
    """Pyomo's standard form. Given a power whose base vanishes, as `(0 * y) ** 2` does, Pyomo evaluates y."""
    try:
        return standard_form(expression, quadratic)
    except ValueError:
        blank = [v for v in variables_in(expression, include_fixed=False) if v.value is None]
    try:
        for variable in blank:
            variable.set_value(1.0, skip_validation=True)
        return standard_form(expression, quadratic)
    finally:
        for variable in blank:
            variable.set_value(None)


def bounds_of(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
    except _FAILURES as error:
        raise _diagnose(f"A bound of variable '{variable.name}'", [variable._lb, variable._ub], error) from None
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if math.isnan(lower) or math.isnan(upper):
        raise ModelError(f"Variable '{variable.name}' has a NaN bound. Give it a number, or None.")
    return lower, upper


def range_of(expression: Any) -> tuple[float, float]:
    """By interval arithmetic."""
    try:
        lower, upper = compute_bounds_on_expr(expression)
    except (PyomoException, KeyError, *_FAILURES):  # a root of something that may be negative; an unknown function
        lower = upper = None
    return (
        -math.inf if lower is None or lower <= -INFINITE else float(lower),
        math.inf if upper is None or upper >= INFINITE else float(upper),
    )


def shorten(expression: Any) -> str:
    text = str(expression)
    return text if len(text) <= 80 else text[:77] + "..."


def number(expression: Any, subject: str) -> float:
    try:
        result = float(value(expression))
    except _FAILURES as error:
        raise _diagnose(subject, [expression], error) from None
    if math.isnan(result):
        raise ModelError(f"{subject} is NaN. Give it a number.")
    return result


def describe(component: Any) -> str:
    kind = {Objective: "Objective", Var: "Variable"}.get(component.ctype, "Constraint")
    return f"{kind} '{component.name}'"


def _diagnose(subject: str, expressions: list[Any], error: Exception) -> ModelError:
    for expression in expressions:
        for parameter in parameters_in(expression):
            if parameter(exception=False) is None:
                return ModelError(f"{subject} uses Param '{parameter.name}', which has no value. Give it one.")
        for variable in variables_in(expression):
            if variable.fixed and variable.value is None:
                return ModelError(f"{subject} uses '{variable.name}', which is fixed without a value. Give it one.")
    return ModelError(f"{subject} cannot be evaluated: {' '.join(str(error).split())} Correct its data.")
