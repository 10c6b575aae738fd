"""Pyomo's direct SCIP interface, made safe for long solves."""

from __future__ import annotations

from typing import Any

from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect


class Scip(ScipDirect):
    """Pyomo drains SCIP's log from a Python thread while SCIP holds the GIL. Once the log fills the pipe,
    both wait forever, past any time limit. So we solve without the GIL."""

    name = "scip_direct"

    def _create_solver_model(self, model: Any, config: Any) -> Any:
        scip, loader, has_objective = super()._create_solver_model(model, config)
        return _WithoutGil(scip), loader, has_objective


class _WithoutGil:
    def __init__(self, scip: Any) -> None:
        self._scip = scip

    def optimize(self) -> None:
        self._scip.optimizeNogil()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scip, name)
