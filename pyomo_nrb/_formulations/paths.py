"""Rows that hold for every optimal response of a follower who takes a cheapest path."""

from __future__ import annotations

import numpy as np

from pyomo_nrb._formulations.builder import Builder
from pyomo_nrb._presolve.networks import Arcs
from pyomo_nrb._problem import tolerances


def write_paths(builder: Builder, arcs: Arcs) -> None:
    """No arc carries more than the whole quantity, and none is used at a price that its follower would not accept."""
    builder.add(builder.rows(len(arcs.columns), upper=np.where(arcs.useless, 0, arcs.full)), arcs.columns, 1.0)
    upper = builder.problem.upper
    limited = (arcs.price >= 0) & ~arcs.useless & (arcs.acceptable < np.minimum(upper[arcs.price], tolerances.LOOSE))
    rows = builder.rows(int(limited.sum()), upper=0.0)
    builder.add_products(rows, arcs.price[limited], arcs.columns[limited], 1.0)
    builder.add(rows, arcs.columns[limited], -arcs.acceptable[limited])
