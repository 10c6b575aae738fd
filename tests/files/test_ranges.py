"""Ranged rows, as other programs write them to LP files."""

import pytest
from instances import contents

from pyomo_nrb import InstanceFileError, read_instance

TEMPLATE = "{}Minimize\n cost: x - 10 y\nSubject To\n demand: 2 x + y + z >= 5\n {}\n budget: x + 2 y <= 13\n{}End\n"
PLAIN = TEMPLATE.format("", "cap: -3 <= - x + 4 y <= 11", "")
WRITTEN = {
    "CPLEX": ("", "cap: - x + 4 y - Rgcap = 11", "Bounds\n -14 <= Rgcap <= 0\n"),
    "Gurobi": ("", "cap: - x + 4 y + Rgcap = 11", "Bounds\n Rgcap <= 14\n"),
    "Gurobi, from MPS": ("", "cap: - x + 4 y - MPS_Rgcap = -3", "Bounds\n MPS_Rgcap <= 14\n"),
    "GLPK": ("", "cap: - x + 4 y - ~r_2 = -3", "Bounds\n 0 <= ~r_2 <= 14\n"),
    "Xpress": ("\\Problem name: a\n\\FICO Xpress v9\n", "cap: - x + 4 y <= 11\n - x + 4 y >= -3", ""),
}
BY_NAME = "N 1\nM 1\nLC y\nLR demand\nLO 1\n"


@pytest.mark.parametrize("writer", WRITTEN)
@pytest.mark.parametrize("aux", [BY_NAME, BY_NAME.replace("demand", "cap"), "N 1\nM 1\nLC 1\nLR 2\nLO 1\n"])
def test_a_range_is_read_as_a_range(files, writer, aux):
    m = read_instance(files(TEMPLATE.format(*WRITTEN[writer]), aux, "a.lp"))
    assert contents(m) == contents(read_instance(files(PLAIN, aux, "b.lp")))


@pytest.mark.parametrize("row", ["cap: - x + 4 y - Rgold = 11", "cap: 4 y - Rgcap <= 11", "cap: 4 y - 2 Rgcap = 11"])
def test_a_variable_with_a_similar_name_stays(files, row):
    assert len(read_instance(files(TEMPLATE.format("", row, ""), BY_NAME, "a.lp")).x) == 3


def test_a_slack_that_the_auxiliary_file_lists_stays(files):
    for columns, row in (("LC y\nLC Rgcap", "cap"), ("LC 1\nLC 3", "1")):
        aux = f"N 2\nM 1\n{columns}\nLR {row}\nLO 1\nLO 0\n"
        assert list(read_instance(files(TEMPLATE.format(*WRITTEN["CPLEX"]), aux, "a.lp")).follower.y) == ["y", "Rgcap"]


def test_positions_beyond_a_slack_are_refused(files):
    text = TEMPLATE.format(*WRITTEN["CPLEX"]).replace("x + 2 y", "x + 2 w")
    with pytest.raises(InstanceFileError, match=r"aux:3: 'Rgcap' .* ranged row 'cap'"):
        read_instance(files(text, "N 1\nM 1\nLC 3\nLR 0\nLO 1\n", "a.lp"))
