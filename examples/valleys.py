"""A follower whose near-optimal set is two separate pieces. All data is made up.

A plant runs efficiently at a low load or at a high one, and badly in between. Its operator is content with any load
that costs within delta of the least. A regulator wants the lowest levy per unit that keeps the load within a limit.

    python examples/valleys.py [PICTURE.png]
"""

import sys

import numpy as np
import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel, verify

DELTA = 1.2
LIMIT = 4


def net_cost(load, levy):
    return 0.04 * ((load - 2) * (load - 8)) ** 2 + (levy - 0.5) * load


m = pyo.ConcreteModel()
m.levy = pyo.Var(bounds=(0, 2))
m.plant = plant = NearOptimalRobustLowerLevel(delta=DELTA)
plant.load_level = pyo.Var(bounds=(0, 10))
plant.cost = pyo.Objective(expr=net_cost(plant.load_level, m.levy))
m.limit = pyo.Constraint(expr=plant.load_level <= LIMIT)
m.burden = pyo.Objective(expr=m.levy)

plans = {}
for name, assumed in (("optimistic", None), ("robust", DELTA)):
    plant.delta = assumed
    info = pyo.SolverFactory("nrb").solve(m).extra_info
    plant.delta = DELTA
    report = verify(m)
    plans[name] = m.levy.value, plant.load_level.value, report
    print(f"The {name} levy is {m.levy.value:.4f}, and {'holds' if report.ok else 'breaks'}. {info.message}")
    print(report, "", sep="\n")


def draw(path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    loads = np.linspace(0, 10, 2001)
    for axes, (name, (levy, response, report)) in zip(panels, plans.items(), strict=True):
        losses = net_cost(loads, levy) - net_cost(response, levy)
        axes.plot(loads, losses, color="black", linewidth=1)
        axes.axhline(DELTA, color="#999999", linestyle=":", label="tolerance δ")
        axes.axvline(LIMIT, color="black", linestyle="--", label="limit")
        for side, colour, label in ((loads <= LIMIT, "#009e73", "within"), (loads > LIMIT, "#d55e00", "beyond")):
            near = side & (losses <= DELTA - 1e-4)
            axes.fill_between(loads, losses, DELTA, where=near, color=colour, label=f"near-optimal, {label} the limit")
        axes.plot(response, 0, "o", color="black", fillstyle="none", markersize=10, label="optimal response")
        axes.set(title=f"The {name} levy, {levy:.3f}, {'holds' if report.ok else 'breaks'}", xlabel="load")
        axes.set(xlim=(0, 10), ylim=(-0.4, 5))
    panels[0].set_ylabel("the plant's cost above its least")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


if len(sys.argv) > 1:
    draw(sys.argv[1])
