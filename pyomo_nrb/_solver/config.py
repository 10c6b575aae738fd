"""The solver's options, and the methods that `method=` chooses from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.common.config import Bool, ConfigValue, NonNegativeFloat, PositiveInt
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_nrb._errors import OptionError
from pyomo_nrb._methods import (
    adversary_kkt,
    auto,
    bilinear,
    branch,
    extended,
    heuristic,
    lazy,
    local,
    nonconvex,
    responses,
)
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._methods.reformulation.solver_choice import ENCODINGS
from pyomo_nrb._methods.task import Task, has_external_options
from pyomo_nrb._problem import tolerances
from pyomo_nrb._transformations.settings import declare_shared_options

METHODS: dict[str, Callable[[Task], Outcome]] = {
    "auto": auto.solve,
    "branch": branch.solve,
    "extended": extended.solve,
    "lazy": lazy.solve,
    "heuristic": heuristic.solve,
    "bilinear": bilinear.solve,
    "adversary_kkt": adversary_kkt.solve,
    "responses": responses.solve,
    "nonconvex": nonconvex.solve,
    "local": local.solve,
}


def _one_of(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"choose one of {', '.join(choices)}.")
        return str(value)

    return check


def _share(value: Any) -> float:
    if not 0 <= float(value) <= 1:
        raise ValueError("expected a number from 0 to 1, such as 0.01 for one per cent")
    return float(value)


def _tolerance(value: Any) -> float:
    if not 0 < float(value) <= 0.01:
        raise ValueError("expected a relative violation above 0 and at most 0.01")
    return float(value)


def new_config() -> Any:
    config = SolverConfig()
    # An infeasible model is an answer, not an exception.
    config.get("raise_exception_on_nonoptimal_result").set_default_value(False)
    config.raise_exception_on_nonoptimal_result = False
    config.declare("method", ConfigValue("auto", _one_of(*METHODS), "The algorithm."))
    config.declare("solver", ConfigValue(description="The solver of a reformulation: a name or an object."))
    config.declare("encoding", ConfigValue(None, _one_of(*ENCODINGS), "How disjunctions reach that solver."))
    config.declare("batch_size", ConfigValue(None, PositiveInt, "The most rows added between solves."))
    config.declare("seed", ConfigValue(None, int, "For the heuristics' random choices."))
    config.declare("warmstart", ConfigValue(False, Bool, "Try the leader's current values first."))
    config.declare("work_limit", ConfigValue(None, NonNegativeFloat, "Like time_limit, but repeatable."))
    config.declare("tolerance", ConfigValue(tolerances.VERIFY, _tolerance, "The violation that verifies."))
    config.declare("rel_gap", ConfigValue(0.0, _share, "Stop once the relative gap is no larger."))
    declare_shared_options(config)
    return config


def require_consistent(config: Any) -> None:
    if config.method == "branch" and has_external_options(config):
        raise OptionError(
            "method='branch' runs on its own HiGHS LPs, and takes no solver, encoding, solver options or valid "
            "inequalities. Leave those out, or use method='adversary_kkt'."
        )
