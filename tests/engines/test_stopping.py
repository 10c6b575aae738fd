"""A time limit or Ctrl-C stops every method wherever it is, and keeps the best verified solution.

No test times a fast path. Each makes a step endless, or takes a problem that would need hours, and requires an end.
"""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from problems import bounded_example, market_split
from pyomo.gdp.plugins.bigm import BigM_Transformation
from routes import printed, solve

from pyomo_nrb import NearOptimalRobustLowerLevel, radius, verify
from pyomo_nrb._analysis.copies import Copy
from pyomo_nrb._backends import interfaces
from pyomo_nrb._engines import stopping, vertices
from pyomo_nrb._engines.clock import Clock, OutOfTime
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling.cloning import cloned
from pyomo_nrb._solver import verdict
from pyomo_nrb._transformations.workspace import Workspace

PATIENCE = 60
SOLVERS = [
    "highs",
    "scip_direct",
    pytest.param("gurobi", marks=pytest.mark.skipif(not interfaces.Gurobi().available(), reason="needs Gurobi")),
]


@pytest.fixture(autouse=True)
def _nothing_is_left_behind(_python_hears_ctrl_c):
    yield
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert gc.isenabled()


def endless(*_, **__):
    for _ in range(100 * PATIENCE):
        time.sleep(0.01)
    pytest.exit("a step was not stopped")


def ctrl_c(*_, **__):
    signal.raise_signal(signal.SIGINT)
    endless()


def tracking():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.follower = f = NearOptimalRobustLowerLevel(delta=1)
    f.y = pyo.Var(bounds=(-9, 9))
    f.cost = pyo.Objective(expr=(f.y - m.x) ** 2)
    m.ceiling = pyo.Constraint(expr=f.y <= 3)
    m.gain = pyo.Objective(expr=-m.x)
    return m


STEPS = {
    "vertices": (vertices, "walk", {"method": "extended"}),
    "bounds": (Extent, "maximum", {"method": "bilinear"}),
    "building": (Workspace, "constrain", {"method": "local"}),
    "encoding": (BigM_Transformation, "_apply_to", {"method": "heuristic", "solver": "highs"}),
    "handing to HiGHS": (interfaces.Highs, "_add_constraints", {"method": "lazy", "solver": "highs"}),
    "handing to SCIP": (interfaces.Scip, "_add_constraint", {"method": "responses"}),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_step_that_never_looks_at_the_clock(step, monkeypatch, caplog):
    owner, name, options = STEPS[step]
    m, streams = bounded_example(), (sys.stdout, sys.stderr)
    before = printed(m)
    monkeypatch.setattr(owner, name, ctrl_c)
    assert solve(m, **options).status == "interrupted"
    monkeypatch.setattr(owner, name, endless)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve, m, time_limit=0.2, **options).result().status == "time_limit"
    assert (printed(m), (sys.stdout, sys.stderr), caplog.text) == (before, streams, "")


def test_proving_curvature_stops_too(monkeypatch):
    monkeypatch.setattr("pyomo_nrb._modeling.reading.Program", endless)
    assert solve(tracking(), time_limit=0.1).status == "time_limit"


def test_an_exception_that_is_swallowed_comes_again():
    def stubborn():
        try:
            endless()
        except BaseException:
            endless()

    with pytest.raises(OutOfTime):
        stopping.stoppable(stubborn, Clock(0))


def test_a_solver_that_does_not_react_is_left_behind(monkeypatch):
    monkeypatch.setattr(stopping, "GRACE", 0.05)
    release = threading.Event()
    with pytest.raises(OutOfTime):
        stopping.stoppable(lambda: stopping.natively(lambda: release.wait(PATIENCE), lambda: None), Clock(0))
    release.set()


def test_solves_share_one_thread():
    """SCIP crashes once it has solved nonlinear models on some dozens of threads."""
    threads = set()
    for _ in range(20):
        stopping.natively(lambda: threads.add(threading.current_thread()), lambda: None)
    assert len(threads) <= 2  # one that an earlier test left behind may return meanwhile


def test_ctrl_c_is_not_lost_in_a_clone():
    class Once:
        raised = False

        def __deepcopy__(self, _):
            if not Once.raised:
                Once.raised = True
                raise KeyboardInterrupt

    m = bounded_example()
    m.follower.note = Once()
    with pytest.raises(KeyboardInterrupt):
        cloned(m)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_running_solver_is_cancelled_and_its_point_is_verified(solver, monkeypatch):
    """The signal comes once the solver has had half a second of processor time, however loaded the machine is."""
    natively = stopping.natively

    def interrupted(run, cancel):
        def wait(start):
            while time.process_time() < start + 0.5:
                time.sleep(0.05)
            signal.raise_signal(signal.SIGINT)

        threading.Thread(target=wait, args=(time.process_time(),)).start()
        natively(run, cancel)

    monkeypatch.setattr(stopping, "GRACE", PATIENCE)
    monkeypatch.setattr(interfaces, "natively", interrupted)
    monkeypatch.setattr("pyomo_nrb._engines.conic.natively", interrupted)
    m = market_split()
    info = solve(m, method="extended", solver=solver, time_limit=PATIENCE)
    assert info.status == "interrupted" and verify(m).ok
    assert info.bound <= info.objective == pytest.approx(pyo.value(m.cost))


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send SIGINT to one process")
def test_a_real_signal_from_another_process():
    script = (
        "from test_stopping import *\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "output, run = os.dup(1), interfaces.run_highs\n"
        "interfaces.run_highs = lambda highs: (os.write(output, b'running\\n'), run(highs))\n"
        "print(solve(market_split(), method='extended', solver='highs').status)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), *sys.path])}
    with subprocess.Popen([sys.executable, "-uc", script], stdout=subprocess.PIPE, text=True, env=environment) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            output = child.communicate(timeout=PATIENCE)[0]
        finally:
            child.kill()
    assert (child.returncode, output.split()[-1]) == (0, "interrupted")


def test_a_point_that_comes_at_the_time_limit_is_still_checked(monkeypatch):
    """Checking a convex follower needs solves of its own."""
    solving = interfaces.Scip.solve

    def until_the_limit(*arguments, **keywords):
        results = solving(*arguments, **keywords)
        monkeypatch.setattr(Clock, "elapsed", lambda self: 1000.1 * (self._limit == 1000))
        return results

    monkeypatch.setattr("pyomo_nrb._methods.reformulation.single_level.GRACE", PATIENCE)
    monkeypatch.setattr(interfaces.Scip, "solve", until_the_limit)
    assert solve(tracking(), method="bilinear", time_limit=1000).objective == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize("finishes", [True, False])
def test_ctrl_c_during_the_final_check(finishes, monkeypatch):
    report_on = verdict.report_on

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return report_on(*arguments) if finishes else endless()

    monkeypatch.setattr(stopping, "GRACE", PATIENCE if finishes else 0.05)
    monkeypatch.setattr(verdict, "report_on", interrupted)
    m = bounded_example()
    assert solve(m).status == "interrupted"
    assert m.x.value == (pytest.approx(11 / 9) if finishes else None)


def test_solves_in_several_threads_do_not_disturb_each_other():
    streams = sys.stdout, sys.stderr

    def one(solver):
        return solve(bounded_example(), method="lazy", solver=solver).objective

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(one, ["highs", "scip_direct"] * 4)) == pytest.approx([-73 / 3] * 8)
    assert (sys.stdout, sys.stderr) == streams


@pytest.mark.parametrize("between_solves", [True, False])
def test_an_interrupted_radius_keeps_the_largest_delta_so_far(between_solves, monkeypatch):
    solving, calls = Copy.solve, []

    def third_is_last(copy, options):
        calls.append(options)
        if between_solves and len(calls) == 4:
            raise KeyboardInterrupt
        info = solving(copy, options)
        if not between_solves and len(calls) == 3:
            info.status = "interrupted"
        return info

    monkeypatch.setattr(Copy, "solve", third_is_last)
    found = radius(tracking())
    assert (found.status, found.value, len(calls)) == ("interrupted", 1.0, 3 + between_solves)
    assert found.point["follower.y"] <= 2 + 1e-4 and found.bound >= 9


def test_the_time_limit_of_a_radius_covers_its_preparation(monkeypatch):
    assert radius(bounded_example(), time_limit=0).status == "time_limit"
    monkeypatch.setattr(Copy, "set_delta", endless)
    found = radius(bounded_example(), time_limit=0.1)
    assert (found.status, found.value) == ("time_limit", None)
