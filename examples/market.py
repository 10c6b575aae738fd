"""A generator bids into a market with nodal prices, on a grid of three buses. All data is made up.

The operator dispatches at least cost, but stops once it is within delta of that. The generator earns the price at its
own bus, and has promised a least output in each period.

    python examples/market.py [PICTURE.png]
"""

import pyomo.environ as pyo
from story import tell

from pyomo_nrb import NearOptimalRobustLowerLevel

PLANTS = {"ours": ("north", 150, 15), "coal": ("south", 100, 28), "gas": ("city", 300, 45)}  # bus, MW, cost per MWh
LINES = {("north", "city"): 130, ("north", "south"): 100, ("south", "city"): 100}  # MW; the reactances are equal
LOAD = {"night": 120, "morning": 170, "evening": 260}  # MW, all in the city
PROMISED = {"night": 80, "morning": 60, "evening": 70}  # MW
BUSES = ["north", "south", "city"]
DELTA = 60  # for the whole day

m = pyo.ConcreteModel()
m.bid = pyo.Var(list(LOAD), bounds=(0, 60))

m.market = k = NearOptimalRobustLowerLevel(delta=DELTA)
k.output = pyo.Var(list(PLANTS), list(LOAD), bounds=lambda _, plant, t: (0, PLANTS[plant][1]))
k.angle = pyo.Var(BUSES, list(LOAD))
k.angle["city", :].fix(0)
k.flow = pyo.Expression(list(LINES), list(LOAD), rule=lambda k, a, b, t: k.angle[a, t] - k.angle[b, t])
k.limit = pyo.Constraint(list(LINES), list(LOAD), rule=lambda k, a, b, t: (-LINES[a, b], k.flow[a, b, t], LINES[a, b]))
k.cost = pyo.Objective(expr=sum((m.bid[t] if p == "ours" else PLANTS[p][2]) * k.output[p, t] for p, t in k.output))


@k.Constraint(BUSES, list(LOAD))
def balance(k, bus, t):
    made = sum(k.output[plant, t] for plant, (place, _, _) in PLANTS.items() if place == bus)
    arriving = sum(((b == bus) - (a == bus)) * k.flow[a, b, t] for a, b in LINES)
    return made + arriving == LOAD[t] * (bus == "city")


m.promise = pyo.Constraint(list(LOAD), rule=lambda m, t: k.output["ours", t] >= PROMISED[t])
earned = sum((k.dual(k.balance["north", t]) - PLANTS["ours"][2]) * k.output["ours", t] for t in LOAD)
m.profit = pyo.Objective(expr=earned, sense=pyo.maximize)

plans = tell(m, m.market, DELTA, dict(m.bid.items()), "Profit", "bid per MWh", "our output in MW")
