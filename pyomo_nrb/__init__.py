"""Near-optimal robust bilevel optimisation for Pyomo.

Importing the package registers `SolverFactory("nrb")` and the `nrb.*` transformations.
"""

import pyomo.environ  # noqa: F401  (registers the Pyomo plugins that ours build on)

import pyomo_nrb._solver.solver
import pyomo_nrb._transformations.plugins  # noqa: F401
from pyomo_nrb._analysis.report import ConstraintCheck, FollowerCheck, Report, Violation
from pyomo_nrb._analysis.verify import verify
from pyomo_nrb._errors import (
    InstanceFileError,
    ModelError,
    NRBError,
    NumericalError,
    OptionError,
    UnsupportedModelError,
    VertexLimitError,
)
from pyomo_nrb._files.instance import read_instance
from pyomo_nrb._modeling.block import NearOptimalRobustLowerLevel
from pyomo_nrb._version import __version__

__all__ = [
    "ConstraintCheck",
    "FollowerCheck",
    "InstanceFileError",
    "ModelError",
    "NRBError",
    "NearOptimalRobustLowerLevel",
    "NumericalError",
    "OptionError",
    "Report",
    "UnsupportedModelError",
    "VertexLimitError",
    "Violation",
    "__version__",
    "read_instance",
    "verify",
]
