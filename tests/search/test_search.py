"""The parts of the search that only long runs reach, forced on small problems and checked against other answers."""

import functools

import numpy as np
import pytest
from problems import INF, Data, Lower, bounded_example, build, solved_case
from routes import close, solve

from pyomo_nrb import OptionError, verify
from pyomo_nrb._methods import auto, branch
from pyomo_nrb._search import tree as search
from pyomo_nrb._search.heuristics import repair
from pyomo_nrb._search.nodes import Children
from pyomo_nrb._search.relaxation import Relaxation


def packing(seed, size=12, height=5):
    """Dense rows at both levels, which a near-optimal follower often overfills."""
    rng = np.random.default_rng(seed)

    def rows(least):
        return [(-INF, rng.integers(0, 11, 2 * size), rng.integers(least, least + 101)) for _ in range(height)]

    follower = Lower(list(range(size, 2 * size)), rows(10), rng.integers(-50, 51, size).tolist(), 60)
    return build(Data([(0, 10)] * 2 * size, rng.integers(-50, 51, 2 * size).tolist(), rows(30), [follower]))


def sparse_rows(monkeypatch):
    start = Relaxation.__init__

    def init(self, *arguments):
        start(self, *arguments)
        self.is_dense = False

    monkeypatch.setattr(Relaxation, "__init__", init)


def early_dives(monkeypatch):
    monkeypatch.setattr(search, "_FIRST_DIVE", 2)
    monkeypatch.setattr(repair, "_FIRST_NODE", 1)


def early_turns(monkeypatch):
    monkeypatch.setattr(branch, "HEAD_START", 1)
    monkeypatch.setattr(auto, "_FIRST_TURN", 0.001)


MODES = {
    "sparse rows": sparse_rows,
    "depth-first": lambda monkeypatch: monkeypatch.setattr(search, "_MOST_OPEN", 1),
    "dives and repairs": early_dives,
    "turns": early_turns,
}


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_agrees_with_the_oracle(mode, monkeypatch):
    MODES[mode](monkeypatch)
    for seed in range(24):
        data, (verdict, objective) = solved_case(seed, seed % 2 == 0)
        info = solve(build(data))
        assert (info.reason or info.status, info.objective) == (verdict, close(objective, 1e-6)), seed


@functools.cache
def by_adversary_kkt():
    return [solve(packing(seed), method="adversary_kkt") for seed in range(6)]


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_agrees_with_adversary_kkt(mode, monkeypatch):
    others = by_adversary_kkt()
    MODES[mode](monkeypatch)
    for seed, other in enumerate(others):
        info = solve(packing(seed))
        assert (info.status, info.objective) == (other.status, close(other.objective, 1e-6)), seed


def test_no_child_is_better_than_its_penalty_promised(monkeypatch):
    step, shortfalls = search.Search._step, []

    def watched(self, work):
        left = step(self, work)
        if isinstance(work, Children) and len(left) == 2 and np.isfinite(work.bound):
            shortfalls.append((work.bound - left[1].bound) / max(1, abs(work.bound)))
        return left

    monkeypatch.setattr(search.Search, "_step", watched)
    for seed in range(40):
        solve(packing(seed, size=30, height=12), method="branch")
        if len(shortfalls) > 200:
            break
    assert len(shortfalls) > 100 and max(shortfalls) < 1e-8


def test_a_relative_gap_stops_early_and_says_so(monkeypatch):
    MODES["dives and repairs"](monkeypatch)
    stopped = 0
    for seed in range(20):
        exact, m = solve(packing(seed)), packing(seed)
        info = solve(m, rel_gap=0.3)
        if exact.status == "optimal":
            assert verify(m).ok and info.gap <= 0.3 and info.nodes <= exact.nodes
            assert info.bound - 1e-6 <= exact.objective <= info.objective + 1e-6
            assert info.status == ("optimal" if info.gap <= 1e-6 else "feasible")
            stopped += info.status == "feasible"
    assert stopped


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": 0.5}, {"rel_gap": 5}, {"rel_gap": -1}])
def test_senseless_tolerances_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        solve(bounded_example(), **options)
