"""Exact linear stand-ins for products with an integer factor, by its bits."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Binary, Block, ConstraintList, Var, quicksum

from pyomo_nrb._modeling.expressions import range_of
from pyomo_nrb._modeling.walking import standard_form
from pyomo_nrb._transformations.ranges import interval
from pyomo_nrb._transformations.workspace import Workspace

_BITS = 12  # more would make a weaker MILP than the product is for a global solver


class Products:
    """Linearises the products that have a bounded integer factor."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._block = workspace.edits.add(workspace.root, "products", Block())
        self._block.part, self._block.rows = Var(AnySet, dense=False), ConstraintList()
        self._products: dict[frozenset[int], Any] = {}
        self.integral: set[int] = set()
        """The ids of continuous variables that take integer values alone."""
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
                    self.integral.add(id(product))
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
