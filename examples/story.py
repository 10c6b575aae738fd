"""What the worked examples share: solve optimistically, watch that plan break, and solve robustly."""

import sys
from dataclasses import dataclass

import pyomo.environ as pyo

from pyomo_nrb import Report, verify


@dataclass
class Plan:
    objective: float
    decisions: dict[str, float]
    report: Report
    """At the tolerance that the followers really have."""


def tell(model, followers, delta, decisions, title, unit, rows):
    """Print the comparison, and draw it if the command line names a picture file. Returns both plans.

    `decisions` are the leader's variables by label. `rows` names what the protected constraints measure.
    """
    plans = {}
    for name, assumed in (("optimistic", None), ("robust", delta)):
        followers.delta = assumed
        info = pyo.SolverFactory("nrb").solve(model).extra_info
        followers.delta = delta
        plan = plans[name] = Plan(info.objective, {k: v.value for k, v in decisions.items()}, verify(model))
        print(f"The {name} plan {'holds' if plan.report.ok else 'breaks'}. {info.message}")
        print(", ".join(f"{label}: {x:.4g}" for label, x in plan.decisions.items()), plan.report, "", sep="\n")
    before, after = (plan.objective for plan in plans.values())
    summary = f"{title}: {before:.5g} when optimistic, {after:.5g} when robust"
    print(f"{summary}. Robustness costs {abs(after - before):.4g}.")
    if len(sys.argv) > 1:
        draw(plans, summary, unit, rows, sys.argv[1])
    return plans


def draw(plans, summary, unit, rows, path):
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, *others = figure.subplots(1, 3)
    figure.suptitle(summary)
    for offset, colour, (name, plan) in zip((-0.2, 0.2), ("#999999", "#0072b2"), plans.items(), strict=True):
        places = [i + offset for i in range(len(plan.decisions))]
        left.bar_label(left.barh(places, plan.decisions.values(), 0.4, color=colour, label=name), fmt="%.3g", padding=2)
    left.set(yticks=range(len(plan.decisions)), yticklabels=plan.decisions, xlabel=unit, title="The leader's decision")
    left.invert_yaxis()
    left.margins(x=0.2)
    others[1].sharex(others[0])
    for axes, (name, plan) in zip(others, plans.items(), strict=True):
        checks = plan.report.constraints
        for i, row in enumerate(checks):
            axes.plot([row.bound] * 2, [i - 0.35, i + 0.35], color="black")
            axes.plot([row.value, row.worst_case], [i, i], color="#bbbbbb")
            axes.plot(row.value, i, "o", color="black", fillstyle="none", markersize=10)
            axes.plot(row.worst_case, i, "o" if row.ok else "X", color="#009e73" if row.ok else "#d55e00", markersize=7)
        verdict = "holds" if plan.report.ok else "breaks"
        axes.set(yticks=range(len(checks)), yticklabels=[row.name for row in checks], xlabel=rows)
        axes.set_title(f"The {name} plan {verdict}")
        axes.invert_yaxis()
        axes.margins(x=0.1)
    keys = [
        Patch(color="#999999", label="optimistic"),
        Patch(color="#0072b2", label="robust"),
        Line2D([], [], color="black", marker="|", markersize=14, linestyle="", label="limit"),
        Line2D([], [], color="black", marker="o", fillstyle="none", linestyle="", label="optimal response"),
        Line2D([], [], color="#009e73", marker="o", linestyle="", label="worst response: holds"),
        Line2D([], [], color="#d55e00", marker="X", linestyle="", label="worst response: breaks"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=100)
