"""What each solver can do, and its names for the options that we set."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo_nrb._problem import tolerances


@dataclass(frozen=True)
class Family:
    sos: bool = False
    nonconvex: bool = False
    """Nonconvex quadratics."""
    general: bool = False
    """Other nonlinear functions."""
    integer: bool = True
    install: str = "see its own manual, and put it on the PATH"
    strict: tuple[str, ...] = ()
    """Its feasibility tolerances."""
    gap: str = ""
    """Its relative gap, whose default would not prove optimality."""
    time_limit: str = ""
    """Where Pyomo's interface ignores `timelimit=`."""
    settings: dict[str, Any] = field(default_factory=dict)
    """What else it needs to prove an optimum."""
    rounds: bool = False
    """Whether its points come with only some of their digits."""


FAMILIES = {
    "highs": Family(
        install="pip install highspy",
        strict=("mip_feasibility_tolerance", "primal_feasibility_tolerance"),
        gap="mip_rel_gap",
    ),
    "scip": Family(
        sos=True, nonconvex=True, general=True, install="pip install PySCIPOpt", strict=("numerics/feastol",)
    ),
    "gurobi": Family(
        sos=True,
        nonconvex=True,
        install="pip install gurobipy",
        strict=("IntFeasTol", "FeasibilityTol"),
        gap="MIPGap",
    ),
    "cplex": Family(
        sos=True,
        install="pip install cplex",
        strict=("mip_tolerances_integrality", "simplex_tolerances_feasibility"),
        gap="mip_tolerances_mipgap",
        time_limit="timelimit",
    ),
    "xpress": Family(
        sos=True,
        nonconvex=True,
        install="pip install xpress",
        strict=("feastol", "miptol"),  # in this order, or it complains
        gap="miprelstop",
        time_limit="timelimit",
        settings={"miprelcutoff": 0.0, "mipaddcutoff": -tolerances.GAP},
    ),
    "cbc": Family(
        sos=True,
        install="conda install -c conda-forge coincbc",
        strict=("integerTolerance", "primalTolerance"),
        gap="ratioGap",
        settings={"increment": tolerances.GAP},
        rounds=True,
    ),
    "glpk": Family(install="conda install -c conda-forge glpk"),
    "mosek": Family(install="pip install mosek"),
    "baron": Family(nonconvex=True, general=True),
    "ipopt": Family(nonconvex=True, general=True, integer=False, install="conda install -c conda-forge ipopt"),
}
