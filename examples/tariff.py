"""A time-and-level-of-use electricity tariff for one peak hour. All data is made up.

A household pays the flat price, or books a capacity for a fee. It then pays a low price if it stays within that
capacity, and a high one if not. The supplier needs each household to book the capacity that covers its usual
load. A household books only if that saves it more than delta against every other choice.

    python examples/tariff.py [PICTURE.png]
"""

import pyomo.environ as pyo
from story import tell

from pyomo_nrb import NearOptimalRobustLowerLevel

FLAT = 30  # cents per kWh
LOADS = {  # kWh in the hour, with their probabilities
    "apartment": {1: 0.5, 2: 0.4, 4: 0.1},
    "house": {2: 0.3, 4: 0.6, 6: 0.1},
    "heat pump": {2: 0.1, 4: 0.3, 6: 0.6},
}
WANTED = {"apartment": 2, "house": 4, "heat pump": 6}  # kW
CHOICES = [0, 2, 4, 6]  # kW; 0 is the flat price
DELTA = 5  # cents

m = pyo.ConcreteModel()
m.fee = pyo.Var(domain=pyo.Integers, bounds=(0, 15))  # cents per booked kW
m.low = pyo.Var(domain=pyo.Integers, bounds=(0, FLAT))
m.high = pyo.Var(domain=pyo.Integers, bounds=(FLAT, 45))


def household(home, name):
    def bill(booked):
        prices = {load: FLAT if not booked else m.low if load <= booked else m.high for load in LOADS[name]}
        return m.fee * booked + sum(chance * load * prices[load] for load, chance in LOADS[name].items())

    home.chooses = pyo.Var(CHOICES, domain=pyo.Binary)
    home.one = pyo.Constraint(expr=sum(home.chooses.values()) == 1)
    home.bill = pyo.Objective(expr=sum(bill(booked) * home.chooses[booked] for booked in CHOICES))


m.home = NearOptimalRobustLowerLevel(list(LOADS), rule=household, delta=DELTA)
m.books = pyo.Constraint(list(LOADS), rule=lambda m, name: m.home[name].chooses[WANTED[name]] >= 1)
m.revenue = pyo.Objective(expr=sum(home.bill.expr for home in m.home.values()), sense=pyo.maximize)

prices = {"booking fee": m.fee, "low price": m.low, "high price": m.high}
plans = tell(
    m, m.home, DELTA, prices, "Expected revenue in cents", "cents per kW, or per kWh", "books as wanted (1 = yes)"
)
