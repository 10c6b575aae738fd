"""Vertex enumeration against brute force, with and without cdd, and its defence against rounding."""

import logging
import sys

import numpy as np
import oracle
import pytest
from scipy import sparse

from pyomo_nrb._engines import vertices
from pyomo_nrb._engines.clock import Clock
from pyomo_nrb._problem.system import Dual


def enumerate_vertices(own, free, target):
    found = vertices.dual_vertices(Dual(sparse.csr_array(own), free, target), "a test", 10_000, Clock())
    return sorted(map(tuple, np.round(found[:, ~free], 8) + 0.0))


def random_dual(seed):
    rng = np.random.default_rng(seed)
    own = rng.integers(-1, 3, (rng.integers(2, 9), rng.integers(1, 5))).astype(float)
    free = rng.random(len(own)) < 0.2
    own, free = np.vstack([own, own[:1]]), np.append(free, free[0])  # a repeated equality makes a line
    return own, free, rng.integers(-1, 2, own.shape[1]) / 10


def brute_force(own, free, target):
    """Project the free multipliers away, then try every basis."""
    _, values, right = np.linalg.svd(np.vstack([own[free], np.zeros(own.shape[1])]))
    kernel = right[(values > 1e-9).sum() :].T
    found = oracle.dual_vertices(np.round(own[~free] @ kernel, 13), np.round(target @ kernel, 13))
    return sorted(tuple(np.round(vertex, 8) + 0.0) for vertex in found)


def hide(monkeypatch, *modules):
    for module in modules:
        monkeypatch.setitem(sys.modules, module, None)


@pytest.fixture(params=["as installed", "floating point", "without cdd", "exact walk"])
def backend(request, monkeypatch):
    if request.param != "as installed":
        hide(monkeypatch, "cdd.gmp")
    if request.param == "without cdd":
        hide(monkeypatch, "cdd")
    if request.param == "exact walk":
        monkeypatch.setattr(vertices, "_agree", lambda *_: False)


def test_a_polyhedron_too_large_for_cdd():
    rng = np.random.default_rng(1)
    dual = rng.integers(-4, 9, (17, 5)).astype(float), np.zeros(17, dtype=bool), rng.integers(1, 4, 5) * 1.0
    found = enumerate_vertices(*dual)
    assert len(found) > vertices._CDD_BASES
    assert found == brute_force(*dual)


def test_a_number_near_the_tolerance_is_settled_exactly(caplog):
    dual = np.array([[1, 1], [1, 1 + 1e-9], [0, 1]]), np.zeros(3, dtype=bool), np.array([1, 1 + 5e-10])
    with caplog.at_level(logging.INFO, "pyomo_nrb"):
        assert enumerate_vertices(*dual) == [(0.5, 0.5, 0), (1, 0, 0)]
    assert "exact arithmetic" in caplog.text


@pytest.mark.parametrize("seed", range(60))
def test_degenerate_polyhedra_with_lines(seed, backend):
    dual = random_dual(seed)
    assert enumerate_vertices(*dual) == brute_force(*dual)


@pytest.mark.parametrize(
    "fault",
    [lambda found: found[1:], lambda found: [*found, found[0] + 1], lambda found: [1.01 * v for v in found]],
)
@pytest.mark.parametrize("culprit", ["_second_list", "walk"])
@pytest.mark.parametrize("hidden", [["cdd.gmp"], ["cdd.gmp", "cdd"]])
def test_a_wrong_floating_point_list_is_caught(hidden, culprit, fault, monkeypatch, caplog):
    honest = getattr(vertices, culprit)

    def faulty_once(*arguments):
        monkeypatch.setattr(vertices, culprit, honest)
        return fault(honest(*arguments))

    hide(monkeypatch, *hidden)
    monkeypatch.setattr(vertices, culprit, faulty_once)
    dual = np.array([[1.0, 0], [0, 1], [1, 1], [2, -1]]), np.zeros(4, dtype=bool), np.array([3.0, 2])
    with caplog.at_level(logging.INFO, "pyomo_nrb"):
        assert enumerate_vertices(*dual) == brute_force(*dual)
    assert "exact arithmetic" in caplog.text


def test_cdd_is_used_whenever_it_imports(monkeypatch):
    pytest.importorskip("cdd")
    calls, honest = [], vertices._double_description
    monkeypatch.setattr(vertices, "_double_description", lambda *given: calls.append(1) or honest(*given))
    assert enumerate_vertices(np.ones((2, 1)), np.zeros(2, dtype=bool), np.ones(1)) == [(0, 1), (1, 0)]
    assert calls == [1]


def test_without_cdd_two_walks_agree_without_exact_arithmetic(monkeypatch, caplog):
    hide(monkeypatch, "cdd", "cdd.gmp")
    with caplog.at_level(logging.INFO, "pyomo_nrb"):
        assert sum(len(enumerate_vertices(*random_dual(seed))) for seed in range(60)) > 60
    assert "exact arithmetic" not in caplog.text
