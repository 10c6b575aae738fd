"""Last-mile delivery by independent carriers. All data is made up.

A platform offers each carrier a fee per parcel. A carrier fills its van with the most profitable load, give or
take delta, and has other jobs to choose from. Every parcel must be delivered.

    python examples/delivery.py [PICTURE.png]
"""

import pyomo.environ as pyo
from story import tell

from pyomo_nrb import NearOptimalRobustLowerLevel

SIZES = {"books": 2, "lamp": 3, "chair": 4, "shoes": 1}
VANS = {"Cargo bike": 5, "Van": 8}
COSTS = {  # of the detour
    "Cargo bike": {"books": 2, "lamp": 3, "chair": 9, "shoes": 2},
    "Van": {"books": 5, "lamp": 5, "chair": 4, "shoes": 4},
}
OTHER_JOB = {"Cargo bike": (2, 3), "Van": (3, 4)}  # its size and its profit
DELTA = 2

m = pyo.ConcreteModel()
m.fee = pyo.Var(list(VANS), list(SIZES), domain=pyo.Integers, bounds=(0, 15))


def carrier(c, name):
    size, profit = OTHER_JOB[name]
    c.takes, c.other = pyo.Var(list(SIZES), domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    c.fits = pyo.Constraint(expr=sum(SIZES[p] * c.takes[p] for p in SIZES) + size * c.other <= VANS[name])
    c.paid = pyo.Expression(expr=sum(m.fee[name, p] * c.takes[p] for p in SIZES))
    detours = sum(COSTS[name][p] * c.takes[p] for p in SIZES)
    c.profit = pyo.Objective(expr=c.paid - detours + profit * c.other, sense=pyo.maximize)


m.carrier = NearOptimalRobustLowerLevel(list(VANS), rule=carrier, delta=DELTA)
m.delivered = pyo.Constraint(list(SIZES), rule=lambda m, p: sum(c.takes[p] for c in m.carrier.values()) >= 1)
m.cost = pyo.Objective(expr=sum(m.fee.values()))  # an offer that nobody takes is best left at 0

fees = {f"{parcel}, {name.lower()}": m.fee[name, parcel] for parcel in SIZES for name in VANS}
plans = tell(m, m.carrier, DELTA, fees, "Fees", "fee", "carriers that take the parcel")
