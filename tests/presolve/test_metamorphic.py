"""A restated model has the same answer. `tests/metamorphic.py` is the long run."""

import json
import math

import metamorphic
import pytest
from metamorphic import CHANGES, CLASSES, PROVEN, Answer, answer, grade

SEEDS = {"linear": 0, "prices": 9, "multipliers": 5, "quadratic": 8, "conic": 8, "integer": 8, "mixed-integer": 7}
SLOW = ("conic", "integer", "mixed-integer")


@pytest.mark.parametrize("kind", CLASSES)
def test_a_change_keeps_the_answer(kind):
    plain = answer(kind, SEEDS[kind], None)
    assert plain.status == "optimal"
    changes = CHANGES[CLASSES.index(kind) % 2 :: 2] if kind in SLOW else CHANGES
    grades = {change: grade(plain, answer(kind, SEEDS[kind], change)) for change in changes}
    assert grades == dict.fromkeys(changes, "right")


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (Answer("optimal", 2, 2), "right"),
        (Answer("optimal", 2.01, 2.01), "wrong"),
        (Answer("optimal", 2, 2, maps_back=False), "wrong"),
        (Answer("infeasible", bound=math.inf), "wrong"),
        (Answer("feasible", 1.9), "wrong"),
        (Answer("time_limit", bound=2.1), "wrong"),
        (Answer("time_limit", 3, 1), "unproven"),
        (Answer("refused"), "unproven"),
    ],
)
def test_the_grades(changed, expected):
    assert grade(Answer("optimal", 2, 2), changed) == expected


def test_the_long_run_resumes(tmp_path, monkeypatch, capsys):
    journal = tmp_path / "journal"

    def run(solves):
        monkeypatch.setattr("sys.argv", ["", "--classes", "linear", "--journal", str(journal), "--solves", solves])
        assert not metamorphic.main()
        return journal.read_text()

    first = run("2")
    journal.write_text(first + '{"class": "lin')
    second = run("3")
    assert second.startswith(first)
    assert [json.loads(line)["answer"]["status"] in PROVEN for line in second.splitlines()] == [True] * 4
    assert capsys.readouterr().out.count("unproven") == 6


def test_the_tree_closes_round_a_smooth_optimum():
    found = answer("prices", 46, None, method="branch", work_limit=1.0)
    assert (found.status, found.objective) == ("optimal", pytest.approx(-201 / 64))


@pytest.mark.parametrize(
    ("kind", "seed", "change"),
    [
        *(("conic", seed, "columns") for seed in (6, 514, 516, 526)),  # a disc in large units
        ("conic", 560, "together"),  # a minimum far from zero
        ("conic", 29, "duplicates"),  # symmetry, on which SCIP fails
        ("mixed-integer", 562, "together"),  # large costs, and a row that only just holds
    ],
)
def test_hard_restatements(kind, seed, change, capfd):
    assert grade(answer(kind, seed, None), answer(kind, seed, change)) == "right"
    assert not capfd.readouterr().err
