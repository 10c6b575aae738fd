"""A file for each thing that the tree enforces. `base.py` has their interface."""

from pyomo_nrb._search.handlers.base import Handler
from pyomo_nrb._search.handlers.cells import CellRows, Cells
from pyomo_nrb._search.handlers.clauses import Clauses
from pyomo_nrb._search.handlers.complementarity import Complementarity
from pyomo_nrb._search.handlers.discrete.handler import DiscreteFollowers
from pyomo_nrb._search.handlers.integrality import Integrality
from pyomo_nrb._search.handlers.products import Products
from pyomo_nrb._search.handlers.rays import Rays
from pyomo_nrb._search.handlers.reach import Reach
from pyomo_nrb._search.handlers.regions import Regions

HANDLERS: tuple[type[Handler], ...] = (
    DiscreteFollowers,
    Reach,
    Cells,
    Clauses,
    Complementarity,
    Integrality,
    Products,
    CellRows,
    Regions,
    Rays,
)
