"""Tolls on a network with capacity limits and three groups of travellers. All data is made up.

An operator tolls a motorway and a tunnel. Its concession limits the traffic through a village and over an old
bridge. Each group takes routes that cost it at most delta more than its cheapest ones.

    python examples/tolls.py [PICTURE.png]
"""

import pyomo.environ as pyo
from story import tell

from pyomo_nrb import NearOptimalRobustLowerLevel

ROADS = {  # from, to, and the cost of time and fuel per trip
    "motorway": ("north", "junction", 3),
    "village": ("north", "junction", 9),
    "lane": ("west", "junction", 4),
    "tunnel": ("junction", "city", 2),
    "bridge": ("junction", "city", 7),
    "ring": ("north", "city", 17),
}
TRIPS = {"commuters": ("north", "city", 60), "shoppers": ("west", "city", 30), "trades": ("north", "junction", 20)}
DELTA = {"commuters": 18, "shoppers": 8, "trades": 8}  # for the whole group
CAPACITY = {"village": 20, "bridge": 25}
PLACES = ["north", "west", "junction", "city"]

m = pyo.ConcreteModel()
m.toll = pyo.Var(["motorway", "tunnel"], bounds=(0, 10))


def travellers(group, name):
    origin, destination, count = TRIPS[name]
    group.flow = pyo.Var(list(ROADS), bounds=(0, None))
    group.paid = pyo.Expression(expr=sum(m.toll[road] * group.flow[road] for road in m.toll))
    group.cost = pyo.Objective(expr=group.paid + sum(cost * group.flow[road] for road, (_, _, cost) in ROADS.items()))

    @group.Constraint(PLACES)
    def balance(group, place):
        leaving = sum(((a == place) - (b == place)) * group.flow[road] for road, (a, b, _) in ROADS.items())
        return leaving == count * ((place == origin) - (place == destination))


m.group = NearOptimalRobustLowerLevel(list(TRIPS), rule=travellers, delta=DELTA)
m.traffic = pyo.Constraint(list(CAPACITY), rule=lambda m, r: sum(g.flow[r] for g in m.group.values()) <= CAPACITY[r])
m.revenue = pyo.Objective(expr=sum(group.paid for group in m.group.values()), sense=pyo.maximize)

plans = tell(m, m.group, DELTA, dict(m.toll.items()), "Toll revenue", "toll per trip", "trips")
