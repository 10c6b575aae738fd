"""Pyomo's SCIP, Gurobi and HiGHS interfaces: stoppable, with native indicators, and around their known faults."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import highspy
from pyomo.common.dependencies import attempt_import
from pyomo.contrib.solver.solvers.gurobi.gurobi_persistent import GurobiPersistent
from pyomo.contrib.solver.solvers.highs import Highs as PyomoHighs
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect
from pyomo.core.expr.numeric_expr import AbsExpression, PowExpression

from pyomo_nrb._engines.scip import SAFEGUARDS
from pyomo_nrb._engines.stopping import checkpoint, natively, run_highs, run_scip
from pyomo_nrb._transformations.indicator import Implication

pyscipopt, _ = attempt_import("pyscipopt")  # on first use
_BATCH = 500  # rows between looks at the clock


class Scip(ScipDirect):
    name = "scip_direct"
    lean = False
    implications: Sequence[Implication] = ()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        usual = self._expr_visitor.exitNode

        def convert(node: Any, data: Any) -> Any:
            if isinstance(node, AbsExpression):  # which Pyomo's visitor does not know
                return abs(data[0])
            if isinstance(node, PowExpression) and isinstance(data[0], pyscipopt.Expr) and _is_high(data[1]):
                return pyscipopt.scip.buildGenExprObj(data[0]) ** data[1]  # expanded, it has a useless relaxation
            return usual(node, data)

        self._expr_visitor.exitNode = convert

    def _create_solver_model(self, model: Any, config: Any) -> Any:
        scip, loader, has_objective = super()._create_solver_model(model, config)
        convert = self._expr_visitor.walk_expression
        for row in _watched(self.implications):
            total = sum(a * convert(v) for a, v in zip(row.coefficients, row.variables, strict=True))
            scip.addConsIndicator(total <= row.limit, convert(row.indicator))
        if self.lean:
            scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
            scip.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
            scip.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
        scip.setParams(SAFEGUARDS)
        if not config.tee:
            scip.setParam("display/verblevel", 0)
        # Pyomo drains SCIP's log from a Python thread. If SCIP held the GIL, both would wait forever on a full pipe.
        return Replacing(scip, optimize=lambda: run_scip(scip)), loader, has_objective

    def _add_constraint(self, constraint: Any) -> None:
        """One side at a time: given `lower <= body <= upper`, PySCIPOpt moves the body's constant into the
        upper side alone. A constant body becomes a fixed variable, since it takes no constraint without one."""
        checkpoint()
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        expression = self._expr_visitor.walk_expression(body)
        if isinstance(expression, (int, float)):
            expression = self._solver_model.addVar(lb=expression, ub=expression)
        if constraint.equality:
            self._solver_model.addCons(expression == upper)
            return
        if lower is not None:
            self._solver_model.addCons(expression >= lower)
        if upper is not None:
            self._solver_model.addCons(expression <= upper)


def _is_high(exponent: Any) -> bool:
    return isinstance(exponent, (int, float)) and exponent > 2


def _watched(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        checkpoint()
        yield item


class Replacing:
    """A solver's own model, with some of its methods replaced."""

    def __init__(self, original: Any, **methods: Any) -> None:
        self.__dict__.update(methods, _original=original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


class Gurobi(GurobiPersistent):
    name = "gurobi_persistent"
    implications: Sequence[Implication] = ()

    def __del__(self) -> None:
        """Pyomo's would give up a share in the licence that it does not hold, and close it under another solve."""
        if not sys.is_finalizing():
            self._clear()

    def _create_solver_model(self, model: Any, config: Any) -> Any:
        self._pyomo_model = None  # start afresh: Pyomo's updates do not know of the indicator constraints
        gurobi, loader, has_objective = super()._create_solver_model(model, config)
        known = self._pyomo_var_to_solver_var_map
        for row in _watched(self.implications):
            self._add_variables([v for v in (row.indicator, *row.variables) if v not in known])
            total = sum(a * known[v] for a, v in zip(row.coefficients, row.variables, strict=True))
            gurobi.addGenConstrIndicator(known[row.indicator], True, total <= row.limit)

        def optimize(callback: Any) -> None:
            natively(lambda: gurobi.optimize(callback), gurobi.terminate)

        return Replacing(gurobi, optimize=optimize), loader, has_objective

    def _get_expr_from_pyomo_repn(self, *arguments: Any) -> Any:
        checkpoint()
        return super()._get_expr_from_pyomo_repn(*arguments)


class Highs(PyomoHighs):
    name = "highs"
    _solver_model: Any

    def _add_constraints(self, constraints: Any) -> None:
        for start in _watched(range(0, len(constraints), _BATCH)):
            super()._add_constraints(constraints[start : start + _BATCH])

    def _solve(self) -> Any:
        highs, ending = self._solver_model, highspy.HighsModelStatus

        def status() -> Any:  # Pyomo warns of an interrupt, which it does not know
            return ending.kTimeLimit if highs.getModelStatus() == ending.kInterrupt else highs.getModelStatus()

        self._solver_model = Replacing(highs, run=lambda: run_highs(highs), getModelStatus=status)
        try:
            return super()._solve()
        finally:
            self._solver_model = highs
            highs.setOptionValue("log_to_console", False)  # Pyomo captures its output only during the solve
