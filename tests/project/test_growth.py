"""The reader's short cuts change no result, and sparse models stay sparse."""

import gc
import runpy
import tracemalloc
from pathlib import Path

import pyomo.environ as pyo
import pytest
from problems import bounded_example

from pyomo_nrb._modeling import expressions
from pyomo_nrb._modeling.extraction import read_model
from pyomo_nrb._modeling.shortcuts import names_of

growth = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/growth.py"))


def test_names_are_pyomos_own():
    m = pyo.ConcreteModel()
    m.b = pyo.Block(["a b", 1])
    m.b["a b"].v = pyo.Var([-1, 2.5, "x", "inf", "nan", "1e3", "é", "a.b", "it's", "", "_1"])
    m.b[1].add_component("odd[name]", pyo.Var([(1, "a"), (2, "3")]))
    m.single = pyo.Var()
    variables = list(m.component_data_objects(pyo.Var))
    assert names_of(variables) == [variable.name for variable in variables]


def test_every_kind_of_sum_reads_as_in_pyomos_standard_form(monkeypatch):
    m = bounded_example()
    m.pinned = pyo.Var()
    m.pinned.fix(2)
    x, y = m.x, m.follower.y
    bodies = [x + 2 * y, x + y + 3 * x, x + y - x, 0 * x + y, x + y + 1, x + 2 * m.pinned, m.delta * x + y, x + m.delta]
    m.sums = pyo.Constraint(range(len(bodies)), rule=lambda _, i: bodies[i] <= 9)
    quick = read_model(m).problem
    monkeypatch.setattr(expressions, "plain_terms", lambda _: None)
    slow = read_model(m).problem
    assert (quick.matrix != slow.matrix).nnz == 0 and quick.matrix.nnz == slow.matrix.nnz
    assert (quick.upper.tolist(), quick.names, quick.protected) == (slow.upper.tolist(), slow.names, slow.protected)
    assert gc.isenabled()


@pytest.mark.parametrize("shape", growth["SHAPES"])
def test_the_memory_to_read_a_model_is_linear_in_its_nonzeros(shape):
    peaks = []
    for nonzeros in (1500, 6000):
        m = growth["sparse_model"](shape, nonzeros)
        tracemalloc.start()
        try:
            assert read_model(m).problem.matrix.nnz == nonzeros
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] <= 6 * peaks[0]  # four times the size; quadratic growth would give 16
