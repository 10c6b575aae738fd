"""Global solutions of small nonlinear programs, by SCIP."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._engines.stopping import run_scip
from pyomo_nrb._errors import NumericalError, OptionError
from pyomo_nrb._problem.algebra import nodes_of
from pyomo_nrb._problem.arrays import Vector
from pyomo_nrb._problem.expression import Expression
from pyomo_nrb._problem.functions import NonlinearProgram

HUGE = 1e15
"""SCIP's infinity is 1e20, and it computes nothing reliably with values beyond this."""
_PER_SOLVE, _PER_NODE, _PER_PIVOT = 1.5e-2, 6e-4, 2e-5  # work
SAFEGUARDS = {
    # SCIP 10's bound cuts for SOS1 sets ("sosub") can rest on too small a bound, and then remove the optimum.
    "constraints/SOS1/sepafreq": -1,
    "constraints/SOS1/strthenboundcuts": False,
    "constraints/SOS1/autocutsfromsos1": False,
    # Given duplicate rows, its symmetry detection can corrupt memory.
    "misc/usesymmetry": 0,
}
"""For every solve by SCIP."""
_SETTINGS = {
    **SAFEGUARDS,
    # It would ask the LP solver for tolerances that only exact arithmetic has, which then prints warnings.
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
    # On a few variables, narrowing each box pays, and most heuristics and cuts do not.
    "propagating/obbt/freq": 1,
    "heuristics/trysol/freq": 1,
    "heuristics/subnlp/freq": 5,
    "separating/aggregation/freq": -1,
    "separating/gomory/freq": -1,
    "separating/maxrounds": 1,
    "separating/maxroundsroot": 5,
    "presolving/maxrestarts": 0,
}


@dataclass(frozen=True, eq=False)
class Minimum:
    bound: float
    """Infinite if there is no feasible point."""
    point: Vector | None = None
    """A column that nothing mentions is at its value nearest to zero."""
    proven: bool = True
    nodes: int = 0


def minimise(
    program: NonlinearProgram,
    goal: Expression,
    clock: Clock,
    tolerance: float,
    gap: float,
    nodes: int,
    options: Mapping[str, Any] | None = None,
    cutoff: float = math.inf,
) -> Minimum:
    """`tolerance` is for feasibility. It stops at an absolute `gap`, or unproven after that many `nodes`. Only points
    below `cutoff` count."""
    seconds = clock.remaining()
    clock.work += _PER_SOLVE
    translation = _Translation(program)
    if not translation.add(goal, tolerance, cutoff):
        return Minimum(math.inf)
    scip = translation.scip
    affordable = clock.work_left() / _PER_NODE
    limits = {"limits/gap": gap / 100, "limits/absgap": gap, "limits/totalnodes": int(max(1, min(nodes, affordable)))}
    scip.setParams({**_SETTINGS, **limits, "numerics/feastol": tolerance})
    if cutoff < math.inf:
        scip.setObjlimit(cutoff)
    for name, value in (options or {}).items():
        try:
            scip.setParam(name, value)
        except (KeyError, ValueError, TypeError) as error:
            raise OptionError(f"SCIP does not take the solver option {name}={value!r}. Leave it out.") from error
    try:
        run_scip(scip, clock)
    except Exception as error:
        if type(error) is not Exception:  # as which PySCIPOpt reports SCIP's own failures
            raise
        raise NumericalError(f"{error} Rescale the model, or tighten its bounds.") from error
    status, count = scip.getStatus(), scip.getNTotalNodes()
    clock.work += _PER_NODE * count + (_PER_PIVOT * scip.getNLPIterations() if count else 0)
    if status == "userinterrupt" and seconds == math.inf:
        clock.remaining()
        raise OutOfTime
    if status == "infeasible":
        return Minimum(cutoff, nodes=count)
    bound = scip.getDualbound()
    if status in ("unbounded", "inforunbd") or abs(bound) > HUGE:
        return Minimum(-math.inf, translation.point(cutoff), proven=False, nodes=count)
    return Minimum(bound, translation.point(cutoff), status in ("optimal", "gaplimit"), count)


class _Translation:
    def __init__(self, program: NonlinearProgram) -> None:
        import pyscipopt

        self._library, self._program = pyscipopt, program
        self.scip = pyscipopt.Model()
        self.scip.hideOutput()
        self.scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        self._variables: dict[int, Any] = {}

    def add(self, goal: Expression, tolerance: float, cutoff: float) -> bool:
        """False if it is plainly infeasible."""
        program, scip = self._program, self.scip
        parts = [goal, *(condition.excess for condition in program.conditions)]
        leaves = [node for part in parts for node in nodes_of(part) if node.operator in ("number", "column")]
        if not all(math.isfinite(leaf.arguments[0]) for leaf in leaves):
            return False
        mentioned = {leaf.arguments[0] for leaf in leaves if leaf.operator == "column"}
        for c in sorted(mentioned.union(*program.pairs)):
            step = program.step[c]
            lower, upper = program.lower[c] / (step or 1), program.upper[c] / (step or 1)
            if step:
                lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
            if lower > upper:
                return False
            bounds = {"lb": lower if lower > -HUGE else None, "ub": upper if upper < HUGE else None}
            self._variables[c] = scip.addVar(vtype="I" if step else "C", **bounds)
        for condition in program.conditions:
            if condition.excess.operator != "number":
                excess = self._built(condition.excess)
                scip.addCons(excess == 0 if condition.equality else excess <= 0)
            elif condition.violation([]) > tolerance:
                return False
        for pair in program.pairs:
            scip.addConsSOS1([self._variables[c] for c in pair])
        level = scip.addVar(
            lb=None, ub=cutoff if cutoff < HUGE else None, obj=1.0
        )  # so that presolve narrows loose bounds
        scip.addCons(self._built(goal) - level <= 0)
        return True

    def point(self, cutoff: float) -> Vector | None:
        if not self.scip.getNSols() or self.scip.getSolObjVal(self.scip.getBestSol()) >= cutoff:
            return None
        program, best = self._program, self.scip.getBestSol()
        point = np.zeros(len(program.step))
        for c, variable in self._variables.items():
            point[c] = round(best[variable]) * program.step[c] if program.step[c] else best[variable]
        return np.clip(point, program.lower, program.upper)

    def _built(self, node: Expression) -> Any:
        """Nothing is multiplied out: the power of a sum would lose its relaxation."""
        if node.operator == "number":
            return node.arguments[0]
        if node.operator == "column":
            return self._variables[node.arguments[0]] * (self._program.step[node.arguments[0]] or 1.0)
        parts = [self._built(argument) for argument in node.arguments]
        if node.operator == "+":
            return sum(parts[1:], parts[0])
        if node.operator == "*" and node.arguments[0].operator == "number":
            return parts[0] * parts[1]
        first = self._library.scip.buildGenExprObj(parts[0])
        if node.operator in ("*", "**"):
            return first * self._library.scip.buildGenExprObj(parts[1]) if node.operator == "*" else first ** parts[1]
        return abs(first) if node.operator == "abs" else getattr(self._library, node.operator)(first)
