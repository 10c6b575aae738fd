"""In each worked example the optimistic plan breaks, and the robust one is right."""

import itertools
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    def run(name):
        picture = tmp_path / "picture.png"
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, str(picture)])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert not names["plans"]["optimistic"].report.ok and names["plans"]["robust"].report.ok
        assert capsys.readouterr().out.count("Optimal: proven") == 2 and picture.read_bytes().startswith(b"\x89PNG")
        return names, names["plans"]["robust"]

    return run


def test_potential(example):
    data, robust = example("potential")
    compliance = np.linalg.inv(data["STIFFNESS"] * (2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)))
    needed = data["GROUND"] + compliance @ data["WEIGHTS"] + np.sqrt(2 * data["DELTA"] * np.diag(compliance))
    best = linprog([3, 4], -data["STIFFNESS"] * compliance[:, [0, -1]], -needed, bounds=(0, 12))
    assert robust.objective == pytest.approx(best.fun, rel=1e-6)


def test_tolls(example):
    """Two groups can reach each limited road, and each diverts its delta over the road's extra cost."""
    _, robust = example("tolls")
    assert robust.decisions == pytest.approx({"motorway": 6 - 26 / 20, "tunnel": 5 - 26 / 25}, abs=1e-4)


def test_market(example):
    """The periods are independent, so a grid of bids in each, with plain LPs over the plants' outputs, is exact."""
    data, robust = example("market")
    flows, sizes = np.array([[2, 1, 0], [1, -1, 0], [1, 2, 0]]) / 3, [(0, 150), (0, 100), (0, 300)]
    rows, limits, profit = np.vstack([flows, -flows]), 2 * list(data["LINES"].values()), 0
    for period, load in data["LOAD"].items():
        earned = []
        for bid in [*np.arange(0.5, 60, 1.25), robust.decisions[period] - 1e-6]:
            costs = [bid, 28, 45]
            best = linprog(costs, rows, limits, [[1, 1, 1]], [load], sizes)
            least = linprog([1, 0, 0], [*rows, costs], [*limits, best.fun + data["DELTA"]], [[1, 1, 1]], [load], sizes)
            price = best.eqlin.marginals[0] + best.ineqlin.marginals @ rows[:, 0]
            earned += [(price - 15) * best.x[0]] * bool(least.fun >= data["PROMISED"][period] - 1e-6)
        profit += max(earned)
    assert robust.objective == pytest.approx(profit, rel=1e-5)


def test_tariff(example):
    data, robust = example("tariff")
    revenues = []
    for fee, low, high in itertools.product(range(16), range(31), range(30, 46)):
        paid = 0
        for name, loads in data["LOADS"].items():
            bills = {
                c: fee * c + sum(p * load * (low if load <= c else high if c else 30) for load, p in loads.items())
                for c in data["CHOICES"]
            }
            wanted = bills.pop(data["WANTED"][name])
            paid += wanted if min(bills.values()) > wanted + data["DELTA"] + 1e-9 else -np.inf
        revenues.append(paid)
    assert robust.objective == pytest.approx(max(revenues))


def test_delivery(example):
    data, robust = example("delivery")
    sure = set()
    for name, room in data["VANS"].items():
        jobs = {p: (size, data["m"].fee[name, p].value - data["COSTS"][name][p]) for p, size in data["SIZES"].items()}
        jobs["other"] = data["OTHER_JOB"][name]
        loads = [load for n in range(6) for load in itertools.combinations(jobs, n)]
        profits = {load: sum(jobs[j][1] for j in load) for load in loads if sum(jobs[j][0] for j in load) <= room}
        sure |= set.intersection(*(set(k) for k, x in profits.items() if x >= max(profits.values()) - data["DELTA"]))
    assert sure >= set(data["SIZES"]) and robust.objective > data["plans"]["optimistic"].objective
