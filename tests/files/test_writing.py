"""`write_instance`, and writes that happen whole or not at all."""

import os
import random

import highspy
import pyomo.environ as pyo
import pytest
from instances import INTERDICTION, KNAPSACK, contents
from routes import solve

from pyomo_nrb import (
    InstanceFileError,
    NearOptimalRobustLowerLevel,
    UnsupportedModelError,
    random_instance,
    read_instance,
    write_instance,
)


def awkward(**keywords):
    m = pyo.ConcreteModel(name="my model")
    m.v = pyo.Var(["a b", "a_b", "é\n'", 400 * "z", 400 * "z" + "y"], bounds=(0, 9))
    m.add_component("*", pyo.Var(within=pyo.Integers))
    m.RHS, m.y = pyo.Var(initialize=2), pyo.Var(bounds=(0, None))
    m.RHS.fix()
    m.p = pyo.Param(mutable=True, initialize=4)
    m.follower = f = NearOptimalRobustLowerLevel(delta=0.5, variables=[m.y], **keywords)
    x = m.v["a b"]
    f.cost = pyo.Objective(expr=3 + x - m.y, sense=pyo.maximize)
    f.demand = pyo.Constraint(expr=m.RHS * x + m.y >= 5)
    f.supply = pyo.Constraint(expr=5 * x - m.p * m.y <= 30)
    m.objective = pyo.Constraint(expr=pyo.inequality(-99, 1 - x + m.p * m.y, 12))
    m.N = pyo.Constraint(expr=m.component("*") == -3)
    m.cost = pyo.Objective(expr=100 - x + 10 * m.y + m.component("*"), sense=pyo.maximize)
    return m


def test_a_pyomo_model_with_awkward_names(tmp_path):
    m = awkward()
    pyo.TransformationFactory("nrb.kkt").apply_to(m)
    names = write_instance(m, tmp_path / "a.mps")
    assert len(set(names.values())) == len(names) == 12 and names["v[a_b]"] == "v[a_b]"
    back = read_instance(tmp_path / "a.aux", delta=0.5)
    assert solve(back).objective == pytest.approx(97 + 28.5) == solve(m).objective
    assert back.x[names[m.v["a b"].name]].value == pytest.approx(9)
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(tmp_path / "a.mps")) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(97 + 41)  # both levels' rows, at x = 9 and y = 5


@pytest.mark.parametrize("seed", range(5))
def test_the_round_trip_is_exact(tmp_path, seed):
    rng, m = random.Random(seed), random_instance("small", seed, signed_costs=True)

    def ends():
        low, high = sorted(rng.uniform(-1, 1) * 10 ** rng.randint(-14, 14) for _ in range(2))
        return rng.choice([(low, high), (low, high), (None, high), (low, None), (low, low), (0, None)])

    for variable in m.component_data_objects(pyo.Var):
        variable.domain = rng.choice([pyo.Reals, pyo.Integers])
        variable.bounds = rng.choice([ends(), ends(), (None, None), (0, -1)])
    for row in (*m.rows.values(), *m.follower.rows.values()):
        low, high = ends()
        row.set_value((low, row.body, high))
    m.objective.expr += 0.1
    write_instance(m, tmp_path / "a.mps.gz")
    assert contents(read_instance(tmp_path / "a.mps.gz")) == contents(m)


def test_what_was_read_is_written_under_its_names(files, tmp_path):
    m = read_instance(files(KNAPSACK, INTERDICTION))
    write_instance(m.clone(), tmp_path / "a.mps", tmp_path / "other.txt")
    assert contents(read_instance(tmp_path / "other.txt")) == contents(m)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda m: pyo.Constraint(expr=m.y * m.y <= 50), "nonlinear 'part'"),
        (lambda m: pyo.SOSConstraint(var=m.v, sos=1), "SOSConstraint 'part'"),
        (lambda m: pyo.Constraint(expr=m.follower.dual(m.follower.demand) <= 5), "multiplier of 'follower.demand'"),
        (lambda m: pyo.Constraint(expr=1e25 * m.y <= 5), "'part' has the number 1e"),
        (lambda m: pyo.Constraint(expr=(m.p, m.y, 1)), "'part' has its lower bound above"),
    ],
)
def test_what_the_format_cannot_hold(tmp_path, part, message):
    m = awkward()
    m.part = part(m)
    with pytest.raises(UnsupportedModelError, match=message):
        write_instance(m, tmp_path / "a.mps")
    assert not os.listdir(tmp_path)


def test_followers_that_the_format_cannot_hold(tmp_path):
    two = awkward()
    two.other = NearOptimalRobustLowerLevel(delta=1)
    two.other.z = pyo.Var(bounds=(0, 1))
    two.other.cost = pyo.Objective(expr=two.other.z)
    for m, message in (
        (two, "second follower"),
        (awkward(robust_objective=True), "robust_objective"),
        (awkward(upper=[]), "leaves out 'objective'"),
    ):
        with pytest.raises(UnsupportedModelError, match=message):
            write_instance(m, tmp_path / "a.mps")


def test_bad_paths(tmp_path):
    for path, aux, message in (
        ("a.lp", "a.aux", "not named as an MPS file"),
        ("a.mps", "a.mps", "cannot be both"),
        ("a.mps", "absent/a.aux", "cannot be written"),
        ("a.mps", ".", "is a folder"),
    ):
        with pytest.raises(InstanceFileError, match=message):
            write_instance(awkward(), tmp_path / path, tmp_path / aux)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("existing", [{}, {"a.mps": "old", "a.aux": "older"}])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failure_at_the_second_file_leaves_both_as_they_were(tmp_path, monkeypatch, existing, step):
    for name, text in existing.items():
        (tmp_path / name).write_text(text)
    usual, calls = getattr(os, step), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")
        usual(*arguments)

    monkeypatch.setattr(os, step, failing)
    with pytest.raises(InstanceFileError, match=r"a\.aux: cannot be written \(No space"):
        write_instance(awkward(), tmp_path / "a.mps")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == existing


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "a.mps").symlink_to("real")
    write_instance(awkward(), tmp_path / "a.mps")
    assert (tmp_path / "real").read_bytes().startswith(b"NAME") and (tmp_path / "real").stat().st_mode & 0o777 == 0o600
