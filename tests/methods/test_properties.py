"""Seeded random problems with small integer data, against the brute-force oracle."""

import pytest
from problems import build, duplicated, flipped, permuted, rescaled, solved_case
from routes import close, optimum, solve
from seeds import seeds

from pyomo_nrb import verify


def check(info, expected):
    verdict, objective = expected
    assert (info.reason or info.status) == verdict, info.message
    assert info.objective == close(objective, 1e-6)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("seed", seeds(150))
def test_branching_in_any_units(seed, bounded):
    data, expected = solved_case(seed, bounded)
    check(solve(build(data)), expected)
    check(solve(build(rescaled(data, seed, spread=4))), expected)


def negated(expected):
    return expected[0], None if expected[1] is None else -expected[1]


def disguised(data, seed):
    """Every change at once. It negates the objective."""
    return rescaled(permuted(flipped(duplicated(data, seed), seed), seed), seed, spread=4)


@pytest.mark.parametrize("seed", range(40))
def test_branching_however_the_problem_is_written(seed):
    data, expected = solved_case(seed, seed % 2 == 0)
    check(solve(build(permuted(data, seed))), expected)
    check(solve(build(duplicated(data, seed))), expected)
    check(solve(build(flipped(data, seed))), negated(expected))
    check(solve(build(disguised(data, seed))), negated(expected))


@pytest.mark.parametrize(("method", "solver"), [("extended", None), ("lazy", "highs"), ("adversary_kkt", None)])
@pytest.mark.parametrize("seed", [*seeds(8), 57, 100, 109])  # the last three fail in the units they are given in
def test_reformulations_however_the_problem_is_written(seed, method, solver):
    data, expected = solved_case(seed, True)
    check(solve(build(disguised(data, seed)), method=method, solver=solver), negated(expected))


@pytest.mark.parametrize("route", ["extended+bigm", "extended+hull", "adversary+bigm"])
@pytest.mark.parametrize("seed", seeds(60))
def test_transformations(seed, route):
    data, (_, objective) = solved_case(seed, True)
    m = build(data)
    assert optimum(m, route) == close(objective, 1e-5)
    assert objective is None or verify(m, tolerance=1e-5).ok


@pytest.mark.parametrize("method", ["extended", "lazy", "adversary_kkt"])
@pytest.mark.parametrize("seed", [*seeds(40), 129, 143])  # on the last two, SCIP alone calls a wrong point optimal
def test_reformulation_methods_without_bounds(seed, method):
    data, expected = solved_case(seed, False)
    check(solve(build(data), method=method), expected)


@pytest.mark.parametrize("seed", [*range(15), 132])  # on the last, SCIP's default cuts lose the optimum
def test_bilinear_method(seed):
    data, (verdict, objective) = solved_case(seed, True)
    info = solve(build(data), method="bilinear")
    assert (info.reason or info.status, info.objective) == (verdict, close(objective, 1e-5))


def test_the_seeds_reach_every_verdict():
    verdicts = {solved_case(seed, False)[1][0] for seed in range(40)}
    assert verdicts == {"optimal", "unbounded", "bilevel_infeasible", "not_robust"}
