"""Exact linear stand-ins for products: revenue by strong duality, and integer factors by their bits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Binary, Block, Constraint, ConstraintList, Objective, Var, quicksum

from pyomo_nrb._formulations.bounds import independent_parts
from pyomo_nrb._modeling.expressions import linear_form, range_of
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._transformations.convex.optimality import optimal_cost
from pyomo_nrb._transformations.convex.ranges import interval
from pyomo_nrb._transformations.workspace import Workspace

_BITS = 12  # more would make a weaker MILP than the product is for a global solver

_Products = dict[frozenset[int], tuple[float, Any, Any]]


class Products:
    """Linearises the products that have a bounded integer factor."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._block = workspace.add(workspace.root, "products", Block())
        self._block.part, self._block.rows = Var(AnySet, dense=False), ConstraintList()
        self._products: dict[frozenset[int], Any] = {}
        self._bits: dict[int, list[Any]] = {}

    def linearised(self, expression: Any) -> Any:
        form = standard_form(expression)
        if form.nonlinear_expr is not None:
            return expression
        terms = [slope * v for slope, v in zip(form.linear_coefs, form.linear_vars, strict=True)]
        terms += [
            c * self._product(*pair) for c, pair in zip(form.quadratic_coefs, form.quadratic_vars, strict=True) if c
        ]
        return quicksum([*terms, form.constant])

    def _product(self, a: Any, b: Any) -> Any:
        key = frozenset((id(a), id(b)))
        if key not in self._products:
            factors = [(v, *self._range(v)) for v in (a, b)]
            (a, low, high), (b, bottom, top) = sorted(factors, key=lambda f: (not f[0].is_integer(), f[2] - f[1]))
            if a.is_integer() and high - low < 2**_BITS and top - bottom < math.inf:
                parts = [
                    2**i * self._times_bit(bit, b, bottom, top) for i, bit in enumerate(self._expand(a, low, high))
                ]
                ends = [p * q for p in (low, high) for q in (bottom, top)]
                product = self._products[key] = self._variable(min(ends), max(ends))
                self._block.rows.add(product == low * b + quicksum(parts))
                if b.is_integer():
                    self._workspace.integral.add(id(product))
            else:
                self._products[key] = a * b
        return self._products[key]

    def _range(self, variable: Any) -> tuple[float, float]:
        low, high = interval(self._workspace, variable)
        least, most = range_of(variable)
        low, high = max(low, least), min(high, most)
        if variable.is_integer() and high - low < math.inf:
            low, high = math.ceil(low), math.floor(high)
        return low, max(low, high)

    def _expand(self, variable: Any, low: float, high: float) -> list[Any]:
        if (low, high) == (0, 1):
            return [variable]
        if id(variable) not in self._bits:
            bits = self._bits[id(variable)] = [self._variable(0, 1) for _ in range(int(high - low).bit_length())]
            for bit in bits:
                bit.domain = Binary
            self._block.rows.add(variable == low + quicksum(2**i * bit for i, bit in enumerate(bits)))
        return self._bits[id(variable)]

    def _times_bit(self, bit: Any, factor: Any, low: float, high: float) -> Any:
        part = self._variable(min(0, low), max(0, high))
        for relation in (
            part <= high * bit,
            part >= low * bit,
            part <= factor - low * (1 - bit),
            part >= factor - high * (1 - bit),
        ):
            self._block.rows.add(relation)
        return part

    def _variable(self, lower: float, upper: float) -> Any:
        variable = self._block.part[len(self._block.part)]
        variable.bounds = lower, upper
        return variable


def linearise_terms(workspace: Workspace, products: Products | None = None) -> None:
    """Give the leader's nonlinear terms linear stand-ins, where they have them."""
    reading = workspace.reading
    if not reading.programs:
        return
    revenues = list(_revenues(workspace))
    for k, (term, component) in enumerate(reading.terms, len(reading.variables)):
        if component in workspace.record.stand_ins or any(component is o for o in reading.follower_objectives):
            continue
        form = standard_form(term)
        if form.nonlinear_expr is not None or not form.quadratic_vars:
            continue
        left = _products(zip(form.quadratic_coefs, form.quadratic_vars, strict=True))
        parts = [form.constant, *(c * v for c, v in zip(form.linear_coefs, form.linear_vars, strict=True))]
        for paid, linear in revenues:
            shares = [left[key][0] / weight if key in left else 0.0 for key, (weight, _, _) in paid.items()]
            if shares[0] and max(shares) - min(shares) <= 1e-12 * abs(shares[0]):
                parts.append(shares[0] * linear)
                left = {key: product for key, product in left.items() if key not in paid}
        rest = quicksum(weight * a * b for weight, a, b in left.values())
        rest = rest if products is None else products.linearised(rest)
        if standard_form(rest, quadratic=False).is_linear():
            _stand_in(workspace, k, component, quicksum(parts) + rest)


def _products(terms: Any) -> _Products:
    found: _Products = {}
    for weight, (a, b) in terms:
        key = frozenset((id(a), id(b)))
        found[key] = (weight + found.get(key, (0.0,))[0], a, b)
    return {key: product for key, product in found.items() if product[0]}


def _revenues(workspace: Workspace) -> Iterator[tuple[_Products, Any]]:
    """For each independent part of a linear follower: the products in its cost, and their sum without products."""
    for j, program in workspace.reading.programs.items():
        point = workspace.record.points.get(program.name)
        if point is None:
            continue
        form = program.smooth
        if not form.is_quadratic or form.squares or not form.has_numeric_rows:
            continue
        for rows, columns in independent_parts(form.matrix):
            cost = standard_form(quicksum(form.cost.linear.get(k, 0.0) * point[k] for k in columns.tolist()))
            paid = _products(zip(cost.quadratic_coefs, cost.quadratic_vars, strict=True))
            if (
                paid
                and cost.nonlinear_expr is None
                and all(isinstance(form.rows[i].room.constant, float) for i in rows)
            ):
                unpriced = quicksum(c * v for c, v in zip(cost.linear_coefs, cost.linear_vars, strict=True))
                yield paid, optimal_cost(workspace, j, rows.tolist()) - unpriced


def _stand_in(workspace: Workspace, column: int, component: Any, linear: Any) -> None:
    root, problem = workspace.root, workspace.problem
    if root.component("linearised") is None:
        workspace.add(root, "linearised", Block(AnySet))
    block = workspace.new_block(root.linearised, component.name, component)
    block.term = Var(bounds=(problem.lower[column], problem.upper[column]))
    block.definition = Constraint(expr=block.term == linear)
    workspace.columns[column] = workspace.record.stand_ins[component] = block.term
    workspace.changes.watch([component.expr])
    form = linear_form(component)
    body = quicksum(c * v for c, v in zip(form.coefficients, form.variables, strict=True)) + block.term
    if not component.active:
        return
    if component.ctype is Objective:
        block.restated = Objective(expr=body + form.constant, sense=component.sense)
    else:
        block.restated = Constraint(expr=(form.lower - form.constant, body, form.upper - form.constant))
    workspace.deactivate(component)
