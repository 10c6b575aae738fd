"""Near-optimal robust bilevel optimisation for Pyomo.

Importing the package registers `SolverFactory("nrb")` and the `nrb.*` transformations.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

import pyomo.environ  # noqa: F401  (registers the Pyomo plugins that ours build on)

import pyomo_nrb._solver.solver
import pyomo_nrb._transformations.plugins  # noqa: F401
from pyomo_nrb._analysis.radius import DecisionRadius, Radius, decision_radius, radius
from pyomo_nrb._analysis.scenario import worst_response
from pyomo_nrb._analysis.sweep import relative_delta, sweep
from pyomo_nrb._analysis.verify import verify
from pyomo_nrb._batch import solve_many
from pyomo_nrb._checking.report import ConstraintCheck, FollowerCheck, Report, Violation
from pyomo_nrb._errors import (
    FollowerNotConvexError,
    InstanceFileError,
    ModelError,
    NRBError,
    NumericalError,
    OptionError,
    UnsupportedModelError,
    VertexLimitError,
)
from pyomo_nrb._files.instance import read_instance
from pyomo_nrb._files.sets import mips_instances, random_instance
from pyomo_nrb._files.writing import write_instance
from pyomo_nrb._modeling.block import NearOptimalRobustLowerLevel
from pyomo_nrb._modeling.cone_helpers import exponential_cone, power_cone
from pyomo_nrb._version import __version__

if TYPE_CHECKING:
    from pyomo_nrb._plots.geometry import plot_geometry
    from pyomo_nrb._plots.margins import plot_margins
    from pyomo_nrb._plots.progress import plot_progress
    from pyomo_nrb._plots.sweep import plot_sweep

__all__ = [
    "ConstraintCheck",
    "DecisionRadius",
    "FollowerCheck",
    "FollowerNotConvexError",
    "InstanceFileError",
    "ModelError",
    "NRBError",
    "NearOptimalRobustLowerLevel",
    "NumericalError",
    "OptionError",
    "Radius",
    "Report",
    "UnsupportedModelError",
    "VertexLimitError",
    "Violation",
    "__version__",
    "decision_radius",
    "exponential_cone",
    "mips_instances",
    "plot_geometry",
    "plot_margins",
    "plot_progress",
    "plot_sweep",
    "power_cone",
    "radius",
    "random_instance",
    "read_instance",
    "relative_delta",
    "solve_many",
    "sweep",
    "verify",
    "worst_response",
    "write_instance",
]

if not TYPE_CHECKING:  # a type checker would take any name for an attribute

    def __getattr__(name: str) -> object:
        """Load a picture's code when it is first asked for."""
        if name not in __all__:
            raise AttributeError(f"module 'pyomo_nrb' has no attribute '{name}'")
        return getattr(_import_module(f"pyomo_nrb._plots.{name.removeprefix('plot_')}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
