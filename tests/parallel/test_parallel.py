"""`sweep` and `solve_many` on executors."""

import io
import json
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import highspy
import pandas as pd
import pyomo.environ as pyo
import pytest
from problems import bounded_example, first_example, market_split

from pyomo_nrb import NearOptimalRobustLowerLevel, OptionError, solve_many, sweep, write_instance
from pyomo_nrb._analysis import series
from pyomo_nrb._parallel.dispatch import _Run, dispatch

CAPACITY = str(Path(__file__).parents[2] / "examples/capacity.lp")
DELTAS = [3, None, 0.5, 5, 0, 0.5]
PATIENCE = 600
"""Seconds after which a test counts as hung."""
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and POSIX signals")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def processes(method, size=2):
    return ProcessPoolExecutor(size, multiprocessing.get_context(method))


def answers(records, *ignored):
    return [{key: x for key, x in record.items() if key not in ("seconds", *ignored)} for record in records]


def statuses(records):
    return [record["status"] for record in records]


def with_rule(rule):
    """The follower's delta comes from a rule, which runs wherever the model is solved."""
    m = bounded_example()
    m.follower.delta = None
    m.other = NearOptimalRobustLowerLevel(delta=rule)
    m.other.z = pyo.Var(bounds=(0, 1))
    m.other.cost = pyo.Objective(rule=lambda block: block.z)
    return m


def killer():
    caller = os.getpid()

    def rule(_):
        assert os.getpid() != caller
        os._exit(9)

    return with_rule(rule)


def announcing(path):
    """Would take hours, and says when it has begun."""
    m = market_split()
    m.follower._nrb_declaration.delta = lambda _: path.touch() or 0.5
    return m


def interrupt_after(monkeypatch, path, delivered=0):
    """Ctrl-C, at the caller's first look for results once a task has begun and that many have ended."""
    usual, ended = _Run._receive, []

    def receive(run):
        if len(ended) >= delivered and path.exists():
            monkeypatch.setattr(_Run, "_receive", usual)
            signal.raise_signal(signal.SIGINT)
        before = len(run._pending)
        usual(run)
        ended.extend(range(before - len(run._pending)))

    monkeypatch.setattr(_Run, "_receive", receive)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: processes("spawn", 1),
        pytest.param(lambda: processes("fork"), marks=needs_fork),
    ],
    ids=["threads", "spawn", "fork"],
)
def test_results_do_not_depend_on_the_executor(make):
    m = with_rule(lambda _: 1)
    items = [m, CAPACITY, first_example(), m]
    with ThreadPoolExecutor(1) as one:
        expected = sweep(m, DELTAS, m.follower, executor=one)
    with make() as executor:
        assert answers(sweep(m, DELTAS, m.follower, executor=executor)) == answers(expected)
        for options in ({}, {"method": "lazy", "tee": io.StringIO()}):
            assert answers(solve_many(items, executor=executor, **options)) == answers(solve_many(items, **options))
    serial = sweep(m, DELTAS, m.follower)
    for key in ("delta", "status", "objective", "price"):
        assert [r[key] for r in expected] == pytest.approx([r[key] for r in serial])
    assert expected[0].keys() == serial[0].keys()
    assert expected[2]["values"][m.x] == pytest.approx(11 / 9) and m.x.value is None


@needs_fork
def test_a_fork_does_not_inherit_the_threads_of_highs():
    def run_highs(*_):
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 4)
        picks = [highs.addBinary() for _ in range(12)]
        highs.addConstr(sum((7 + i * i) * x for i, x in enumerate(picks)) <= 200)
        highs.maximize(sum((9 + i * i) * x for i, x in enumerate(picks)))
        return highs.getObjectiveValue()

    global _inherited
    _inherited, found = run_highs, {}
    highspy.Highs.resetGlobalScheduler(True)
    try:
        expected = run_highs()
        with processes("fork", 1) as executor:
            dispatch(executor, _call_inherited, None, {0: None}, found.__setitem__)
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    assert found == {0: expected}


def _call_inherited(*_):
    return _inherited()


def test_each_bad_item_has_its_own_record(tmp_path):
    locked = bounded_example()
    locked.lock = threading.Lock()
    items = [tmp_path / "absent.lp", pyo.ConcreteModel(), 7, (CAPACITY, CAPACITY[:-2] + "aux")]
    with ThreadPoolExecutor(2) as executor:
        records = solve_many(items, delta=0.5, executor=executor)
    assert answers(records) == answers(solve_many(iter(items), delta=0.5))
    assert [r["error"] for r in records] == ["InstanceFileError", "ModelError", "OptionError", None]
    assert records[3]["values"] == pytest.approx({"x": 11 / 9, "y": 23 / 9})
    assert len({tuple(r) for r in records}) == 1 and pd.DataFrame(records).objective.count() == 1
    with processes("spawn") as executor:
        assert "cannot be sent" in solve_many([locked], executor=executor)[0]["message"]
        with pytest.raises(OptionError, match="cannot be sent"):
            sweep(locked, [1], executor=executor)


def test_delta_and_integrality_apply_to_a_copy():
    m = bounded_example()
    m.x.domain = pyo.NonNegativeIntegers
    own, given, relaxed = (solve_many([m], **k)[0] for k in ({}, {"delta": None}, {"relax_integrality": True}))
    assert (own["delta"], own["values"][m.x] % 1, own["follower_variables"]) == (0.5, 0, ["follower.y"])
    assert (given["delta"], given["objective"]) == (None, pytest.approx(-29))
    assert relaxed["objective"] == pytest.approx(-73 / 3)
    assert m.x.is_integer() and m.x.value is None and pyo.value(m.follower.delta) == 0.5


@pytest.mark.parametrize(
    "keywords",
    [
        {"items": CAPACITY},
        {"delta": "1"},
        {"executor": 4},
        {"executor": ThreadPoolExecutor},
        {"methd": "lazy"},
        {"progress": "yes"},
    ],
)
def test_bad_arguments_are_refused_before_any_solve(keywords):
    with pytest.raises(OptionError, match=next(iter(keywords))):
        solve_many(**{"items": [CAPACITY], **keywords})


def test_an_executor_that_is_shut_down_is_refused():
    executor = ThreadPoolExecutor()
    executor.shutdown()
    with pytest.raises(OptionError, match="takes no tasks"):
        sweep(bounded_example(), [1], executor=executor)


@needs_fork
def test_a_killed_worker_loses_no_other_result():
    items = [CAPACITY, killer(), bounded_example(), killer(), first_example(), CAPACITY]
    with processes("fork") as executor:
        records = solve_many(items, executor=executor)
        assert statuses(records) == ["optimal", "error", "optimal", "error", "optimal", "optimal"]
        assert records[1]["error"] == "WorkerDied"
        assert statuses(sweep(bounded_example(), [1, 5], executor=executor)) == ["optimal", "infeasible"]
    assert not multiprocessing.active_children()


@needs_fork
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: ThreadPoolExecutor(1), "auto"),
        (lambda: ThreadPoolExecutor(1), "lazy"),
        (lambda: processes("fork", 1), "lazy"),
    ],
)
def test_ctrl_c_stops_running_tasks_and_keeps_finished_ones(make, method, tmp_path, monkeypatch):
    items = [CAPACITY, *(announcing(tmp_path / "begun") for _ in range(4))]
    with make() as executor:
        interrupt_after(monkeypatch, tmp_path / "begun", delivered=1)
        records = solve_many(items, executor=executor, method=method)
        assert statuses(records) == ["optimal"] + ["interrupted"] * 4
        assert statuses(solve_many([CAPACITY], executor=executor)) == ["optimal"]  # so its one worker is free


@pytest.mark.parametrize("inside", [True, False])
def test_a_serial_sweep_stops_at_ctrl_c(inside, monkeypatch):
    usual, log = series.run, io.StringIO()

    def run(reading, *arguments):
        if reading.problem.followers[0].delta != 2:
            return usual(reading, *arguments)
        if not inside:
            raise KeyboardInterrupt
        results = usual(reading, *arguments)
        results.extra_info.status = "interrupted"
        return results

    monkeypatch.setattr(series, "run", run)
    records = sweep(bounded_example(), [3, 1, 2], tee=log)
    assert statuses(records) == ["interrupted", "optimal", "interrupted"]
    assert "delta 1: optimal, objective -19.6666" in log.getvalue() and "delta 3" not in log.getvalue()


def test_the_progress_bar(capsys):
    sweep(bounded_example(), [1, 2], progress=True)
    captured = capsys.readouterr()
    assert "3/3" in captured.err and captured.out == ""


@needs_fork
def test_a_dask_cluster(run, tmp_path, monkeypatch):
    import dask
    from distributed import Client, LocalCluster

    m = with_rule(lambda _: 1)
    with ThreadPoolExecutor(1) as one:
        expected = answers(sweep(m, DELTAS, executor=one))
    settings = {"distributed.scheduler.allowed-failures": 0, "temporary-directory": str(tmp_path)}
    with (
        dask.config.set(settings | {"distributed.worker.multiprocessing-method": "forkserver"}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        assert answers(sweep(m, DELTAS, executor=client)) == expected
        monkeypatch.chdir(tmp_path)  # where the worker is not: it cannot open these files
        write_instance(bounded_example(), "here.mps")
        flags = ["--scheduler", cluster.scheduler_address, "--json"]
        document = json.loads(run("solve", "here.mps", CAPACITY, "--delta", 0.5, *flags).out)
        assert [r["objective"] for r in document["results"]] == pytest.approx([-73 / 3] * 2)

        interrupt_after(monkeypatch, tmp_path / "begun")
        assert statuses(solve_many([announcing(tmp_path / "begun")], executor=client)) == ["interrupted"]
        records = solve_many([m, killer(), "here.mps"], executor=client.get_executor())
        assert [(r["status"], r["error"]) for r in records] == [
            ("optimal", None),
            ("error", "WorkerDied"),
            ("optimal", None),
        ]


def test_a_dask_cluster_without_workers_is_given_up(monkeypatch, tmp_path):
    import dask
    from distributed import Client, LocalCluster

    monkeypatch.setattr("pyomo_nrb._parallel.pools._FIRST_WORKER", 0)
    dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=dashboard) as cluster,
        Client(cluster) as client,
    ):
        for executor in (client, client.get_executor()):
            with pytest.raises(OptionError, match="no workers"):
                solve_many([CAPACITY], executor=executor)
