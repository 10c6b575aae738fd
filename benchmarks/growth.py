"""How the cost of reading a model, and of `nrb.kkt` without bound derivation, grows with the nonzeros.

    python benchmarks/growth.py [--quick]

Each figure comes from a fresh process. Time is CPU time, the median of a few runs where they are short. Memory is
the peak that the step allocates on top of the model, as traced by Python.
"""

from __future__ import annotations

import argparse
import gc
import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._modeling.extraction import read_model

SHAPES = ("one follower", "many followers", "many protected rows")
STEPS = {
    "read": read_model,
    "nrb.kkt": lambda model: pyo.TransformationFactory("nrb.kkt").apply_to(model, derive_bounds=False),
}
TARGET = 12
PER_ROW = 10


def sparse_model(shape: str, nonzeros: int) -> Any:
    """Rows of ten nonzeros: nine on a follower's variables, and one on the leader's."""
    rng, rows = np.random.default_rng(0), nonzeros // PER_ROW
    followers, own_rows, protected = {
        "one follower": (1, rows - 10, 10),
        "many followers": (rows // 10, 9, 1),
        "many protected rows": (1, rows // 10, rows - rows // 10),
    }[shape]
    size = max(own_rows, PER_ROW)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(rows // 10), bounds=(0, 10))

    def row(y: Any) -> Any:
        columns = rng.choice(size, PER_ROW - 1, replace=False).tolist()
        terms = (a * y[k] for a, k in zip(rng.uniform(1, 2, PER_ROW - 1).tolist(), columns, strict=True))
        return pyo.quicksum(terms) + 2 * m.x[int(rng.integers(len(m.x)))] <= 50

    def follower(block: Any, _: int) -> None:
        block.y = pyo.Var(range(size), bounds=(0, None))
        block.rows = pyo.Constraint(range(own_rows), rule=lambda *_: row(block.y))
        block.cost = pyo.Objective(expr=pyo.quicksum(-2 * y for y in block.y.values()))

    m.follower = NearOptimalRobustLowerLevel(range(followers), rule=follower, delta=1)
    m.rows = pyo.Constraint(range(followers), range(protected), rule=lambda _, j, __: row(m.follower[j].y))
    m.cost = pyo.Objective(expr=pyo.quicksum(m.x.values()))
    return m


def _once(shape: str, step: str, nonzeros: int, traced: bool) -> float:
    STEPS[step](sparse_model(shape, 1000))  # the first call pays for imports
    model = sparse_model(shape, nonzeros)
    gc.collect()
    if traced:
        tracemalloc.start()
    start = time.process_time()
    STEPS[step](model)
    return tracemalloc.get_traced_memory()[1] / 1e6 if traced else time.process_time() - start


def _in_fresh_process(*arguments: Any) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_once, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="stop at 100,000 nonzeros, and time each step once")
    quick = parser.parse_args().quick
    runs = {10**4: 1, 10**5: 1} if quick else {10**4: 5, 10**5: 3, 10**6: 1}
    print(f"{'shape':20} {'step':8} {'nonzeros':>9} {'seconds':>8} {'ratio':>6} {'MB':>8} {'ratio':>6}")
    worst = np.zeros(2)
    for shape in SHAPES:
        for step in STEPS:
            before = np.full(2, np.nan)
            for nonzeros, repeats in runs.items():
                seconds = np.median([_in_fresh_process(shape, step, nonzeros, False) for _ in range(repeats)])
                now = np.array([seconds, _in_fresh_process(shape, step, nonzeros, True)])
                ratios = ["" if np.isnan(ratio) else f"{ratio:.1f}" for ratio in now / before]
                print(f"{shape:20} {step:8} {nonzeros:9} {now[0]:8.3f} {ratios[0]:>6} {now[1]:8.1f} {ratios[1]:>6}")
                worst, before = np.fmax(worst, now / before), now
    print(f"Worst ratio at 10 times the size: time {worst[0]:.1f}, memory {worst[1]:.1f}. The target is {TARGET}.")


if __name__ == "__main__":
    main()
