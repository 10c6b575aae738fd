"""The progress of a solve. A shop prices 8 products with limited stock, and each of 20 customers buys one, or none.

python examples/progress.py PICTURE.png [WORK_LIMIT]
"""

import random
import sys

import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel, plot_progress

PRODUCTS, CUSTOMERS, STOCK = range(8), range(20), 5
draw = random.Random(0)

m = pyo.ConcreteModel()
m.price = pyo.Var(PRODUCTS, bounds=(0, 10))


def customer(c, _):
    c.buys = pyo.Var(PRODUCTS, bounds=(0, None))
    c.paid = pyo.Expression(expr=sum(m.price[p] * c.buys[p] for p in PRODUCTS))
    c.loss = pyo.Objective(expr=c.paid - sum(draw.uniform(0, 10) * c.buys[p] for p in PRODUCTS))
    c.one = pyo.Constraint(expr=sum(c.buys.values()) <= 1)


m.customer = NearOptimalRobustLowerLevel(CUSTOMERS, delta=0.05, rule=customer)
m.stock = pyo.Constraint(PRODUCTS, rule=lambda m, p: sum(c.buys[p] for c in m.customer.values()) <= STOCK)
m.revenue = pyo.Objective(expr=sum(c.paid for c in m.customer.values()), sense=pyo.maximize)

results = pyo.SolverFactory("nrb").solve(m, tee=True, work_limit=float(sys.argv[2]) if len(sys.argv) > 2 else 10)
print(results.extra_info)
plot_progress(results).figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "progress.png", dpi=110)
