"""Neither an LP solver's status nor another solver's claim is taken on trust."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import bounded_example
from routes import solve

from pyomo_nrb._engines.lp import LinearProgram, LPStatus
from pyomo_nrb._methods.outcome import Outcome
from pyomo_nrb._problem.status import Status
from pyomo_nrb._search.relaxation import Relaxation
from pyomo_nrb._solver.config import METHODS

OPTIMUM = -73 / 3


@pytest.mark.parametrize("lie", ["infeasible", "cut off", "value"])
def test_a_node_is_not_dropped_on_the_lp_solvers_word(lie, monkeypatch):
    start, statuses = Relaxation.__init__, set()
    for victim in range(4):

        def init(self, *arguments, victim=victim):
            start(self, *arguments)
            calls, lp, lying = itertools.count(), self.lp, [False]

            def solve_lp(*arguments):
                status, lying[0] = LinearProgram.solve(lp, *arguments), next(calls) == victim
                wrong = {"infeasible": LPStatus.INFEASIBLE, "cut off": LPStatus.CUT_OFF}.get(lie, status)
                return wrong if lying[0] else status

            lp.solve, lp.value = solve_lp, lambda: LinearProgram.value(lp) + 1e3 * lying[0]

        monkeypatch.setattr(Relaxation, "__init__", init)
        info = solve(bounded_example(), method="branch")
        statuses.add(info.status)
        assert info.objective == pytest.approx(OPTIMUM)
    assert statuses == {"optimal"}


CLAIMS = {
    "optimal": Outcome(Status.OPTIMAL, np.array([2.0, 1.0]), bound=-8.0, prover="liar"),
    "infeasible": Outcome(Status.BILEVEL_INFEASIBLE, prover="liar"),
    "not robust": Outcome(Status.NOT_ROBUST, rows=(2,), prover="liar"),
}


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_refuted_claim_is_withdrawn_and_the_solve_goes_on(claim, monkeypatch):
    monkeypatch.setitem(METHODS, "lazy", lambda _: CLAIMS[claim])
    info = solve(bounded_example(), method="lazy")
    assert (info.status, info.objective) == ("optimal", pytest.approx(OPTIMUM))
    assert "'liar'" in info.message and "withdrawn" in info.message and info.proof.startswith("Our own search")


def test_a_refuted_claim_on_a_model_that_the_tree_cannot_prove(monkeypatch):
    m = bounded_example()
    m.cost.set_value(m.cost.expr + pyo.sin(m.x) / 100)
    monkeypatch.setitem(METHODS, "lazy", lambda _: CLAIMS["infeasible"])
    info = solve(m, method="lazy")
    assert (info.status, info.objective) == ("feasible", pytest.approx(OPTIMUM, abs=0.1))
    assert -math.inf < info.bound < info.objective


def test_the_proof_says_whose_it_is():
    assert solve(bounded_example()).proof.startswith("Our own search")
    assert solve(bounded_example(5)).proof.startswith("Our own search")
    assert "'highs'" in solve(bounded_example(), method="lazy", solver="highs").proof
    assert solve(bounded_example(), method="local").proof is None
