"""Reading a model does not depend on what other threads read."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo

from pyomo_nrb import NearOptimalRobustLowerLevel
from pyomo_nrb._modeling.extraction import read_model


def nonlinear(size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, 1))
    m.follower = f = NearOptimalRobustLowerLevel(delta=1)
    f.y = pyo.Var(bounds=(0, 1))
    f.cost = pyo.Objective(expr=f.y)
    m.rows = pyo.Constraint(range(10), rule=lambda m, i: sum(pyo.exp(x) for x in m.x.values()) + f.y <= 99 + i)
    m.cost = pyo.Objective(expr=f.y)
    return m


def test_threads_read_their_own_variables():
    def names(model):
        return [variable.name for variable in read_model(model).variables]

    models = [nonlinear(size) for size in range(20, 36)]
    expected, interval = list(map(names, models)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(names, models)) == expected
    finally:
        sys.setswitchinterval(interval)
