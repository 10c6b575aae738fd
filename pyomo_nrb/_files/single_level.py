"""The single-level model of an instance, as a file for other solvers."""

from __future__ import annotations

import tempfile
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from pyomo.core import TransformationFactory, minimize

from pyomo_nrb._errors import InstanceFileError, OptionError, VertexLimitError
from pyomo_nrb._files.instance import name_in_file
from pyomo_nrb._files.names import Namer, distinct, for_any_solver
from pyomo_nrb._modeling.generated import generated_around
from pyomo_nrb._modeling.logs import filtered

FORMULATIONS = ("extended", "adversary_kkt")
_NEGATED = "* The objective is negated: the model's maximum is minus this file's minimum.\n"


def make_single_level(instance: Any, formulation: str, encoding: str, vertex_limit: int | None) -> str:
    """Transform a model from `read_instance` in place. Returns a description of the choices made."""
    settings = {"derive_bounds": encoding != "sos1"} | ({} if vertex_limit is None else {"vertex_limit": vertex_limit})
    for chosen in FORMULATIONS if formulation == "auto" else (formulation,):
        try:
            with _without_advice():
                TransformationFactory(f"nrb.{chosen}").apply_to(instance, **settings)
            break
        except VertexLimitError:
            if formulation != "auto" or chosen == FORMULATIONS[-1]:
                raise
    record = instance.nrb_reformulation.record
    subject = f"the {chosen} formulation" if record.robustness else "the KKT formulation"
    if encoding != "sos1" and not record.unbounded:
        TransformationFactory("gdp.bigm").apply_to(instance)
        return f"{subject}, with proven big-M values."
    if encoding == "bigm":
        raise OptionError(
            f"No big-M can be proven: there is {record.first_unbounded()}. Bound the variables, or use --encoding sos1."
        )
    TransformationFactory("nrb.indicator").apply_to(instance)
    cause = "" if encoding == "sos1" else f" No big-M can be proven: there is {record.first_unbounded()}."
    return f"{subject}, with SOS1 constraints, which HiGHS and GLPK do not read.{cause}"


def is_negated(model: Any, form: str) -> bool:
    """Whether `as_text` minimises minus the objective. GLPK refuses an MPS file's OBJSENSE, and Cbc ignores it."""
    return form == "mps" and model.objective.sense != minimize


def as_text(model: Any, form: str) -> str:
    """By Pyomo's writer. The instance's variables keep their names, where every solver can read them."""
    own = [*model.x.values(), *model.follower.y.values()]
    wanted = [name_in_file(variable, model) for variable in own]
    labels = dict(zip(map(id, own), distinct(wanted, list(map(for_any_solver, wanted))), strict=True))
    unique = Namer(labels.values())

    def label(component: Any) -> str:
        if id(component) not in labels:
            name = name_in_file(component, model)
            if generated_around(component) is not None:  # its full name is too long for some readers
                name = "nrb_" + component.parent_component().getname().strip("'").split()[0][:24]
            labels[id(component)] = unique(for_any_solver(name))
        return labels[id(component)]

    model.name = for_any_solver(model.name)
    options: dict[str, Any] = {"labeler": label} | ({"skip_objective_sense": True} if form == "mps" else {})
    negated = is_negated(model, form)
    if negated:
        model.objective.expr, model.objective.sense = -model.objective.expr, minimize
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"model.{form}")
            model.write(str(path), io_options=options)
            text = path.read_text()
    except OSError as error:
        raise InstanceFileError(f"A temporary file cannot be written ({error}). Free some space.") from None
    # Pyomo opens the SOS section of an MPS file anew for each set, which not every reader accepts.
    before, heading, after = text.partition("\nSOS\n")
    return _NEGATED * negated + before + heading + after.replace("\nSOS\n", "\n")


def _without_advice() -> AbstractContextManager[None]:
    """The transformations warn of missing bounds, which here only decide the encoding."""
    return filtered(lambda record: "gdp.bigm" not in str(record.msg), "pyomo_nrb._transformations.applying")
