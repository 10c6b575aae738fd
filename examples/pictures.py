"""The manual's pictures, most of the README's model. `python examples/pictures.py docs` draws them again."""

import random
import sys
from pathlib import Path

import pyomo.environ as pyo

from pyomo_nrb import (
    NearOptimalRobustLowerLevel,
    plot_geometry,
    plot_margins,
    plot_progress,
    plot_sweep,
    radius,
    sweep,
)

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, None))
m.follower = f = NearOptimalRobustLowerLevel(delta=None)
f.y = pyo.Var(bounds=(0, None))
f.cost = pyo.Objective(expr=f.y)
f.demand = pyo.Constraint(expr=2 * m.x + f.y >= 5)
f.supply = pyo.Constraint(expr=5 * m.x - 4 * f.y <= 30)
m.capacity = pyo.Constraint(expr=-m.x + 4 * f.y <= 11)
m.budget = pyo.Constraint(expr=m.x + 2 * f.y <= 13)
m.cost = pyo.Objective(expr=m.x - 10 * f.y)


def shop():
    """A solve long enough to draw: prices for 8 products, of which each of 20 customers buys one, or none."""
    draw, products = random.Random(0), range(8)
    m = pyo.ConcreteModel()
    m.price = pyo.Var(products, bounds=(0, 10))

    def customer(c, _):
        c.buys = pyo.Var(products, bounds=(0, None))
        c.paid = pyo.Expression(expr=sum(m.price[p] * c.buys[p] for p in products))
        c.loss = pyo.Objective(expr=c.paid - sum(draw.uniform(0, 10) * c.buys[p] for p in products))
        c.one = pyo.Constraint(expr=sum(c.buys.values()) <= 1)

    m.customer = NearOptimalRobustLowerLevel(range(20), delta=0.05, rule=customer)
    m.stock = pyo.Constraint(products, rule=lambda m, p: sum(c.buys[p] for c in m.customer.values()) <= 5)
    m.revenue = pyo.Objective(expr=sum(c.paid for c in m.customer.values()), sense=pyo.maximize)
    return m


pyo.SolverFactory("nrb").solve(m)  # the optimistic plan, whose margins show why it needs protection
f.delta = 0.5
pictures = {
    "geometry": plot_geometry(m),
    "sweep": plot_sweep(sweep(m, [None, *(k / 4 for k in range(19))]), radius(m)),
    "margins": plot_margins(m),
    "progress": plot_progress(pyo.SolverFactory("nrb").solve(shop(), work_limit=3)),
}
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
for name, ax in pictures.items():
    ax.figure.savefig(folder / f"{name}.png", dpi=110)
    print("Wrote", folder / f"{name}.png")
