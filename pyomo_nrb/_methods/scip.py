"""Pyomo's direct SCIP interface, around its known faults."""

from __future__ import annotations

from typing import Any

from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect


class Scip(ScipDirect):
    """Pyomo drains SCIP's log from a Python thread while SCIP holds the GIL. Once the log fills the pipe,
    both wait forever, past any time limit. So we solve without the GIL."""

    name = "scip_direct"

    def _create_solver_model(self, model: Any, config: Any) -> Any:
        scip, loader, has_objective = super()._create_solver_model(model, config)
        # With these cuts on, SCIP has cut off the optimum of a bilinear model with bounded multipliers.
        scip.setParam("constraints/SOS1/autocutsfromsos1", False)
        return _WithoutGil(scip), loader, has_objective

    def _add_constraint(self, constraint: Any) -> None:
        """One side at a time: given `lower <= body <= upper`, PySCIPOpt moves the body's constant into the
        upper side alone. A constant body becomes a fixed variable, since it takes no constraint without one."""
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


class _WithoutGil:
    def __init__(self, scip: Any) -> None:
        self._scip = scip

    def optimize(self) -> None:
        self._scip.optimizeNogil()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scip, name)
