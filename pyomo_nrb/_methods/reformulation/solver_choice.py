"""Choose the solver and the encoding, and refuse a pairing that cannot work."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Constraint, Objective, SOSConstraint

from pyomo_nrb._backends.external import ExternalSolver
from pyomo_nrb._errors import OptionError
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.generated import generated_around
from pyomo_nrb._modeling.guards import Guard

ENCODINGS = ("indicator", "bigm", "hull")


def choose(task: Task, bilinear: bool, default: str | None, local: bool) -> tuple[ExternalSolver, str]:
    config, reading = task.config, task.reading
    # Products may yet be linearised for other followers, so `require_capable` judges those.
    terms, bilinear = ([], False) if reading.programs or local else (reading.terms, bilinear)
    general = [component for term, component in terms if term.polynomial_degree() != 2]
    sos = [component for component in reading.logic if component.ctype is SOSConstraint]
    nonlinear = "the bilinear certificate" if bilinear else f"the nonlinear '{terms[0][1].name}'" if terms else ""
    if default is None or (default == "highs" and config.encoding == "indicator"):
        linear = not (nonlinear or sos or reading.programs)
        default = "highs" if config.encoding in ("bigm", "hull") and linear else "scip_direct"
    solver = ExternalSolver(
        default if config.solver is None else config.solver, config.solver_options.value(), config.tee
    )
    family = solver.family
    encoding = config.encoding or ("indicator" if family.sos else "bigm")
    if not family.integer and (not local or reading.problem.step.any()):
        problem = "integer variables" if local else "disjunctions"
        remedy = "solver='scip_direct'" + ", or method='local' with it" * (not local)
    elif nonlinear and not family.nonconvex:
        problem, remedy = nonlinear, "solver='scip_direct'"
    elif general and not family.general:
        problem, remedy = f"'{general[0].name}', which is not quadratic", "solver='scip_direct'"
    elif sos and not family.sos:
        problem, remedy = f"the SOS constraint '{sos[0].name}'", "solver='scip_direct'"
    elif encoding == "indicator" and not family.sos:
        problem, remedy = "encoding='indicator'", "encoding='bigm' with it, or solver='scip_direct'"
    else:
        return solver, encoding
    raise OptionError(f"Solver '{solver.name}' cannot take {problem}. Use {remedy}.")


def nonlinear_parts(model: Any) -> Iterator[tuple[Any, bool]]:
    """Each active nonlinear constraint or objective, and whether it is quadratic."""
    for component in model.component_data_objects((Constraint, Objective), active=True):
        if not isinstance(component, Guard):
            degree = (component.expr if component.ctype is Objective else component.body).polynomial_degree()
            if degree not in (0, 1):
                yield component, degree == 2


def require_capable(solver: ExternalSolver, model: Any) -> None:
    for component, quadratic in () if solver.family.general else nonlinear_parts(model):
        if not (quadratic and solver.family.nonconvex):
            ours = generated_around(component) is not None
            subject = "this model's reformulation" if ours else f"'{component.name}'"
            raise OptionError(
                f"Solver '{solver.name}' cannot take {subject}, which is not "
                f"{'quadratic' if solver.family.nonconvex else 'linear'}. Use solver='scip_direct'."
            )
