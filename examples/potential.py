"""A system that stops before it reaches its minimum potential. All data is made up.

Five weights hang from an elastic cable between two masts. Friction stops the cable while it still holds up
to delta joules above its minimum. The designer wants the cheapest masts that keep each weight off the ground.

    python examples/potential.py [PICTURE.png]
"""

from itertools import pairwise

import pyomo.environ as pyo
from story import tell

from pyomo_nrb import NearOptimalRobustLowerLevel

STIFFNESS = 400  # N/m, of each span
WEIGHTS = [100, 150, 200, 150, 100]  # N
GROUND = [2.0, 3.0, 2.0, 3.5, 2.5]  # m, with the clearance that is needed
DELTA = 40  # J

m = pyo.ConcreteModel()
m.mast = pyo.Var(["west", "east"], bounds=(0, 12))
m.cable = cable = NearOptimalRobustLowerLevel(delta=DELTA)
cable.height = pyo.Var(range(len(WEIGHTS)))
heights = [m.mast["west"], *cable.height.values(), m.mast["east"]]
stretch = sum(STIFFNESS / 2 * (a - b) ** 2 for a, b in pairwise(heights))
cable.potential = pyo.Objective(expr=stretch + sum(w * cable.height[i] for i, w in enumerate(WEIGHTS)))
m.clearance = pyo.Constraint(range(len(WEIGHTS)), rule=lambda m, i: cable.height[i] >= GROUND[i])
m.cost = pyo.Objective(expr=3 * m.mast["west"] + 4 * m.mast["east"])

plans = tell(m, cable, DELTA, dict(m.mast.items()), "Cost of the masts", "mast height, m", "height of the weight, m")
