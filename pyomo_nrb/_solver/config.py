"""The solver's options, and the methods that `method=` chooses from."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.common.config import ConfigValue, PositiveInt
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_nrb._errors import OptionError
from pyomo_nrb._methods import reformulation
from pyomo_nrb._methods.branch import method as branch
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.single_level import ENCODINGS
from pyomo_nrb._methods.task import Task
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._numerics.vertices import VERTEX_LIMIT
from pyomo_nrb._transformations.adversary_kkt import AdversaryKKT
from pyomo_nrb._transformations.bilinear import Bilinear
from pyomo_nrb._transformations.disjunctive import Disjunctive

METHODS: dict[str, Callable[[Task], Outcome]] = {
    "branch": branch.solve,
    "extended": partial(reformulation.solve, kind=Disjunctive, lazily=False),
    "lazy": partial(reformulation.solve, kind=Disjunctive, lazily=True),
    "bilinear": partial(reformulation.solve, kind=Bilinear, lazily=False),
    "adversary_kkt": partial(reformulation.solve, kind=AdversaryKKT, lazily=True),
}


def _one_of(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"choose one of {', '.join(choices)}.")
        return str(value)

    return check


def new_config() -> Any:
    config = SolverConfig()
    # An infeasible model is an answer, not an exception.
    config.get("raise_exception_on_nonoptimal_result").set_default_value(False)
    config.raise_exception_on_nonoptimal_result = False
    config.declare("method", ConfigValue("auto", _one_of("auto", *METHODS), "The algorithm."))
    config.declare("solver", ConfigValue(description="The solver of a reformulation: a name or an object."))
    config.declare("encoding", ConfigValue(None, _one_of(*ENCODINGS), "How disjunctions reach that solver."))
    config.declare("vertex_limit", ConfigValue(VERTEX_LIMIT, PositiveInt, "The most vertices of one polyhedron."))
    return config


def choose_method(config: Any, reading: Reading) -> str:
    external = config.solver is not None or config.encoding is not None or len(config.solver_options) > 0
    if config.method == "auto":
        return "adversary_kkt" if external or branch.obstacle(reading) else "branch"
    if config.method == "branch" and external:
        raise OptionError(
            "method='branch' runs on its own HiGHS LPs, and takes no solver, encoding or solver options. "
            "Leave those out, or use method='adversary_kkt'."
        )
    return str(config.method)
