"""A time limit or Ctrl-C stops every method wherever it is, and keeps the best verified solution.

No test waits for time to pass: a counted call, or a solver's first solution, brings on the stop.
"""

import gc
import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import highspy
import pyomo.environ as pyo
import pyscipopt
import pytest
from problems import bounded_example, market_split
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.gdp.plugins.bigm import BigM_Transformation
from routes import printed, solve

import pyomo_nrb
from pyomo_nrb import NearOptimalRobustLowerLevel, radius, verify
from pyomo_nrb._analysis.copies import Copy
from pyomo_nrb._backends import interfaces
from pyomo_nrb._engines import stopping, vertices
from pyomo_nrb._engines.clock import Clock, OutOfTime, interruption
from pyomo_nrb._formulations.bounds import Extent
from pyomo_nrb._modeling import reading
from pyomo_nrb._modeling.cloning import cloned
from pyomo_nrb._solver import verdict
from pyomo_nrb._transformations.workspace import Workspace

LIMIT = 1000
"""Seconds that no test takes."""


@pytest.fixture(autouse=True)
def _nothing_is_left_behind(_python_hears_ctrl_c):
    before = set(threading.enumerate())
    yield
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and signal.set_wakeup_fd(-1) == -1
    assert gc.isenabled() and not interruption().take()
    assert {thread for thread in threading.enumerate() if not thread.name.startswith("nrb-scip")} <= before


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def run_out(monkeypatch):
    """Freezes all clocks. Calling it moves those that have a limit just beyond it."""
    over = threading.Event()
    monkeypatch.setattr(Clock, "elapsed", lambda self: (LIMIT + 0.1) * (over.is_set() and self._limit == LIMIT))
    monkeypatch.setattr(stopping, "GRACE", LIMIT)
    monkeypatch.setattr("pyomo_nrb._methods.reformulation.single_level.GRACE", LIMIT)
    return over.set


@pytest.fixture(params=["interrupted", "time_limit"])
def stop(request, run_out):
    """The status to expect, and what brings it on."""
    return request.param, ctrl_c if request.param == "interrupted" else run_out


def after_each_call(monkeypatch, owner, name, action):
    usual, calls = getattr(owner, name), []

    def call(*arguments, **keywords):
        result = usual(*arguments, **keywords)
        calls.append(name)
        action()
        return result

    monkeypatch.setattr(owner, name, call)
    return calls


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
    "encoding": (BigM_Transformation, "_transform_disjunct", {"method": "heuristic", "solver": "highs"}),
    "handing to HiGHS": (Highs, "_add_constraints", {"method": "lazy", "solver": "highs"}),
    "handing to SCIP": (interfaces.Scip, "_add_constraint", {"method": "responses"}),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_repeated_step_is_not_taken_again(step, stop, monkeypatch, caplog):
    (owner, name, options), (status, action) = STEPS[step], stop
    m, streams = bounded_example(), (sys.stdout, sys.stderr)
    before = printed(m)
    monkeypatch.setattr(interfaces, "_BATCH", 1)
    calls = after_each_call(monkeypatch, owner, name, action)
    assert (solve(m, time_limit=LIMIT, **options).status, len(calls)) == (status, 1)
    assert (printed(m), (sys.stdout, sys.stderr), caplog.text) == (before, streams, "")


def test_proving_curvature_stops_too(stop, monkeypatch):
    calls = after_each_call(monkeypatch, reading, "Program", stop[1])
    assert (solve(tracking(), method="responses", time_limit=LIMIT).status, len(calls)) == (stop[0], 1)


def test_ctrl_c_waits_for_a_look_at_the_clock_and_comes_once():
    def work():
        clock = Clock()
        ctrl_c()
        with pytest.raises(KeyboardInterrupt):
            clock.remaining()
        return clock.remaining()

    assert stopping.stoppable(work, Clock()) == float("inf")


def test_a_second_ctrl_c_waits_for_nothing():
    steps = []
    with pytest.raises(KeyboardInterrupt):
        stopping.stoppable(lambda: [(ctrl_c(), steps.append(i)) for i in range(3)], Clock())
    assert steps == [0]


def test_an_interruption_reaches_one_thread_alone():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(interruption).result().ask()
        assert solve(bounded_example()).status == "optimal"
        assert pool.submit(solve, bounded_example()).result().status == "interrupted"
        assert pool.submit(solve, bounded_example()).result().status == "optimal"


def test_an_engine_is_cancelled_until_it_reacts():
    cancels, ended = itertools.count(1), threading.Event()

    def work():
        stopping.natively(lambda: ended.wait(LIMIT), lambda: next(cancels) == 3 and ended.set())
        return stopping.stop_asked()

    assert stopping.stoppable(work, Clock(0)) is OutOfTime and ended.is_set()


def test_scip_survives_many_threads():
    """It crashes once it has differentiated on 64 of them."""
    values = []

    def work():
        scip = pyscipopt.Model()
        scip.hideOutput()
        x, y = scip.addVar(lb=-2, ub=2), scip.addVar(lb=None)
        scip.addCons(pyscipopt.exp(x) - x <= y)
        scip.setObjective(y)
        stopping.run_scip(scip)
        values.append(scip.getObjVal())

    for _ in range(70):
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    assert values == pytest.approx([1] * 70, abs=1e-5)


def test_a_clone_stops_halfway(run_out, caplog):
    class Late:
        def __deepcopy__(self, _):
            run_out()

    m = bounded_example()
    m.follower.note = Late()
    with pytest.raises(OutOfTime):
        stopping.stoppable(lambda: cloned(m), Clock(LIMIT))
    assert caplog.text == ""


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


def test_highs_is_cancelled_and_its_point_is_verified(stop, monkeypatch):
    (status, action), solutions = stop, itertools.count()

    def run(highs):
        highs.cbMipImprovingSolution += lambda _: next(solutions) or action()
        stopping.run_highs(highs)

    monkeypatch.setattr(interfaces, "run_highs", run)
    assert_stops_with_a_point("highs", status)


def test_scip_is_cancelled_and_its_point_is_verified(stop, monkeypatch):
    """No Python code runs on the solving thread meanwhile, and so no signal handler."""
    status, action = stop

    def run(scip):
        def wait():
            while scip.getStage() != pyscipopt.SCIP_STAGE.SOLVING or not scip.getNSols():
                threading.Event().wait(0.01)
            action()

        waiting = threading.Thread(target=wait)
        waiting.start()
        stopping.run_scip(scip)
        waiting.join()

    monkeypatch.setattr(interfaces, "run_scip", run)
    assert_stops_with_a_point("scip_direct", status)


@pytest.mark.skipif(not interfaces.Gurobi().available(), reason="needs Gurobi")
def test_gurobi_is_cancelled_and_its_point_is_verified(stop, monkeypatch):
    import gurobipy

    (status, action), solutions = stop, itertools.count()
    usual = gurobipy.Model.optimize

    def callback(_, where):
        if where == gurobipy.GRB.Callback.MIPSOL and not next(solutions):
            action()

    monkeypatch.setattr(gurobipy.Model, "optimize", lambda model, _=None: usual(model, callback))
    assert_stops_with_a_point("gurobi", status)


def assert_stops_with_a_point(solver, status):
    m = market_split()
    info = solve(m, method="extended", solver=solver, time_limit=LIMIT)
    assert info.status == status and verify(m).ok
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
            output = child.communicate(timeout=LIMIT)[0]
        finally:
            child.kill()
    assert (child.returncode, output.split()[-1]) == (0, "interrupted")


def test_a_point_that_comes_at_the_stop_is_still_checked(stop, monkeypatch):
    """Checking a convex follower needs solves of its own."""
    after_each_call(monkeypatch, interfaces.Scip, "solve", stop[1])
    assert solve(tracking(), method="bilinear", time_limit=LIMIT).objective == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_during_the_final_check(presses, run_out, monkeypatch):
    after_each_call(monkeypatch, verdict, "check_and_report", lambda: [ctrl_c() for _ in range(presses)])
    m = bounded_example()
    assert solve(m).status == "interrupted"
    assert m.x.value == (pytest.approx(11 / 9) if presses == 1 else None)


def solved():
    m = bounded_example()
    solve(m)
    return m


CALLS = {
    "solve": lambda: solve(bounded_example()),
    "solve with threads": lambda: solve(bounded_example(), solver="highs", solver_options={"threads": 2}).objective + 0,
    "transformation": lambda: pyo.TransformationFactory("nrb.extended").apply_to(bounded_example()),
    "verify": lambda: verify(solved()),
    "radius": lambda: radius(bounded_example()),
    "decision_radius": lambda: pyomo_nrb.decision_radius(solved()),
    "relative_delta": lambda: pyomo_nrb.relative_delta(bounded_example(), 0.1),
    "sweep": lambda: pyomo_nrb.sweep(bounded_example(), [0, 0.01, 9]),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_users_own_highs_may_choose_its_threads_afterwards(call):
    CALLS[call]()
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 3)
    try:
        assert highs.minimize(highs.addVariable(lb=1) + 0) == highspy.HighsStatus.kOk
    finally:
        stopping.release_highs()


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
    monkeypatch.setattr("pyomo_nrb._analysis.radius._still_holds", lambda *_: False)  # a solve for each delta
    found = radius(tracking())
    assert (found.status, found.value, len(calls)) == ("interrupted", 1.0, 3 + between_solves)
    assert found.point["follower.y"] <= 2 + 1e-4 and found.bound >= 9


def test_the_time_limit_of_a_radius_covers_its_preparation(run_out, monkeypatch):
    assert radius(bounded_example(), time_limit=0).status == "time_limit"
    monkeypatch.delattr(Copy, "solve")
    after_each_call(monkeypatch, Copy, "set_delta", run_out)
    found = radius(bounded_example(), time_limit=LIMIT)
    assert (found.status, found.value) == ("time_limit", None)
