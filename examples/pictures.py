"""The manual's three pictures of the README's model. `python examples/pictures.py docs` draws them again."""

import sys
from pathlib import Path

import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel, plot_geometry, plot_margins, plot_sweep, radius, sweep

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

pyo.SolverFactory("nrb").solve(m)  # the optimistic plan, whose margins show why it needs protection
f.delta = 0.5
pictures = {
    "geometry": plot_geometry(m),
    "sweep": plot_sweep(sweep(m, [None, *(k / 4 for k in range(19))]), radius(m)),
    "margins": plot_margins(m),
}
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
for name, ax in pictures.items():
    ax.figure.savefig(folder / f"{name}.png", dpi=110)
    print("Wrote", folder / f"{name}.png")
