"""The MPS and LP readers: their conventions, their faults, and their agreement with HiGHS on sound files."""

import math
import re

import highspy
import numpy as np
import pytest
from instances import LP, MPS, contents
from scipy import sparse

from pyomo_nrb import InstanceFileError, read_instance
from pyomo_nrb._files.instance import read_files

NOBODY = "N 0 M 0"
FIXED = """NAME          TWO WORDS
ROWS
 N  COST
 G  MIN USE
 L  CAP 1
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    X 1       COST      1.             MIN USE   2.
    MARKER    'MARKER'                 'INTEND'
    Y  1      MIN USE   1.             CAP 1     4.
RHS
              MIN USE   5.             CAP 1     1.1D1
BOUNDS
 UP           Y  1      9.
ENDATA
"""


@pytest.mark.parametrize(
    "aux",
    [
        "N 1 M 1 LC 1 LR 0 LO 1",
        "N 1 M 1\nLC Y  1\nLR MIN USE\nLO 1",
        "N 1 M 1\n@VARSBEGIN\nY 1 1\n@CONSTSBEGIN\nMIN USE",
    ],
)
def test_fixed_columns_with_spaces_in_names(files, aux):
    leader, follower = contents(read_instance(files(FIXED, aux)))
    assert leader["variables"] == {"X 1": (0, 1, True)} and leader["rows"] == {"CAP 1": (None, {"Y 1": 4}, 11)}
    assert follower["variables"] == {"Y 1": (0, 9, False)}
    assert follower["rows"] == {"MIN USE": (5, {"X 1": 2, "Y 1": 1}, None)}


@pytest.mark.parametrize(
    ("kind", "width", "ends"),
    [
        ("L", 0.1, (0.2, 0.3)),
        ("L", -0.1, (0.2, 0.3)),
        ("G", -1, (0.3, 1.3)),
        ("E", 1, (0.3, 1.3)),
        ("E", -1, (-0.7, 0.3)),
    ],
)
def test_ranges(files, kind, width, ends):
    mps = f"ROWS\n {kind} r\nCOLUMNS\n x r 1\nRHS\n r 0.3\nRANGES\n r {width}\nENDATA"
    row = read_instance(files(mps, NOBODY)).rows["r"]
    assert (row.lb, row.ub) == ends


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ("", (0, 1)),
        ("LO B x 2", (2, None)),
        ("pl B x", (0, None)),
        ("MI x", (None, None)),
        ("BV x 1", (0, 1)),
        ("FX x 3", (3, 3)),
        ("UP B x -2", (None, -2)),
        ("UP B x -2\n LO B x -5", (-5, -2)),
        ("LO B x -Infinity\n UP B x 1e30", (None, None)),
    ],
)
def test_bounds_of_a_marked_column(files, caplog, bounds, expected):
    mps = f"ROWS\n N o\nCOLUMNS\n m 'marker' 'intorg'\n x o 1\nBOUNDS\n {bounds}\nENDATA"
    assert contents(read_instance(files(mps, NOBODY)))[0]["variables"] == {"x": (*expected, True)}
    assert ("mps:7: the negative upper bound" in caplog.text) == (bounds == "UP B x -2")


def test_the_objective_by_name(files):
    mps = "NAME\nOBJSENSE MAXIMIZE\nOBJNAME\n b\nROWS\n N a\n N b\nCOLUMNS\n x a 1 b 2\nRHS\n R b 3 a 4\nENDATA"
    assert contents(read_instance(files(mps, NOBODY)))[0]["objective"] == (True, {"x": 2}, -3)


def test_lp_syntax_and_column_order(files, caplog):
    lp = """\\ a comment
    MAXIMISE 3z + 0 inflow
      - 2.5e0 * x[1,-2] + 7
    s.t. c2: z + z + 1 =< 5 \\ another
      -1 <= z - end
         <= 1
      st: bin > -inf
    bounds
      bin <= 5
      end FREE
      2 >= z
      -INF <= inflow <= 1e-13
    binaries bin lonely
    semi-continuous
    end"""
    leader, follower = contents(read_instance(files(lp, "N 2 M 1 LC 1 LC 3 LR 1 LO 1 LO 1", "a.lp")))
    assert leader == {
        "variables": {"z": (0, 2, False), "x[1,-2]": (0, None, False), "bin": (0, 1, True), "lonely": (0, 1, True)},
        "rows": {"c2": (None, {"z": 2}, 4)},
        "objective": (True, {"z": 3, "x[1,-2]": -2.5}, 7),
    }
    assert follower["variables"] == {"inflow": (None, 1e-13, False), "end": (None, None, False)}
    assert follower["rows"] == {"c2_2": (-1, {"z": 1, "end": -1}, 1)}
    assert "a.lp:13: 'lonely' is in no row" in caplog.text


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (MPS, "ENDATA", "", "17: ends without ENDATA"),
        (MPS, "NAME example", "nonsense", "1: 'nonsense' is neither"),
        (MPS, "ROWS", "OBJSENSE\n MXA\nROWS", "3: 'MXA' is not an objective sense"),
        (MPS, "L budget", "L supply", "7: the row 'supply' is declared twice"),
        (MPS, "L budget", "X budget", "7: 'X budget' is not a row"),
        (MPS, "y budget", "y bugdet", "14: the row 'bugdet' is not declared"),
        (MPS, "y budget 2", "y budget 2,5", "14: '2,5' is not a finite number"),
        (MPS, "y budget 2", "y budget 1_0", "14: '1_0' is not a finite number"),
        (MPS, "y budget 2", "y budget 1e30", "14: '1e30' is not a finite number below"),
        (MPS, "y budget 2", "y budget 2 cost", "14: 'budget 2 cost' is not one or two rows"),
        (MPS, "y budget 2", "y budget 2 cost 1", "14: has a duplicate entry"),
        (MPS, "y budget 2", "x budget 2", "14: the column 'x' starts a second time"),
        (MPS, "RHS capacity", "B capacity", "17: starts a second RHS set"),
        (MPS, "RHS capacity", "RHS supply", "17: has a duplicate RHS entry"),
        (MPS, "demand 5", "demand 1e30", "16: 'demand' would have to be infinite"),
        (MPS, "ENDATA", "BOUNDS\n UP B z 1\nENDATA", "19: the column 'z' is not declared"),
        (MPS, "ENDATA", "BOUNDS\n UP B x 1\n FX B x 2\nENDATA", "20: has a duplicate bound"),
        (MPS, "ENDATA", "BOUNDS\n SC B x 1\nENDATA", "19: has a semi-continuous bound"),
        (MPS, "ENDATA", "ENDATA\nQUADOBJ\n x x 1\nENDATA", "19: has a QUADOBJ section"),
        (FIXED, "CAP 1     4.", "CAP 2     4.", "10: the row 'CAP 2' is not declared"),
        (LP, "End", "", "7: ends without END"),
        (LP, "Minimize", "", "2: expected Minimize or Maximize"),
        (LP, "10 y", "10 y + [ x^2 ] / 2", "2: has a quadratic term"),
        (LP, ">= 5", "", "4: expected a sign or a comparison after 'y'"),
        (LP, ">= 5", ">= 5 - x", "4: expected a new line"),
        (LP, "4 y <= 30", "4,5 y <= 30", "5: expected a variable after '-', not '4,5'"),
        (LP, "budget", "supply", "7: the row 'supply' is declared twice"),
        (LP, "budget:", "budget: 1 >=", "7: has two comparisons"),
        (LP, "budget:", "budget: 14 <=", "7: the range from 14 to 13 is empty"),
        (LP, "End", "Bonuds\n x <= 1\nEnd", "9: expected a sign or a comparison after 'Bonuds'"),
        (LP, "End", "SOS\n s: S1:: x:1 y:2\nEnd", "8: has a section 'SOS'"),
        (LP, "End", "End\n x <= 1", "9: 'x' comes after END"),
    ],
    ids=lambda text: "" if "\n" in text else text,
)
def test_faults_have_a_line(files, text, old, new, message):
    name = "a.lp" if text is LP else "a.mps"
    with pytest.raises(InstanceFileError, match=re.escape(f"{name}:{message}")):
        read_instance(files(text.replace(old, new), name=name))


def assert_as_highs_reads(path, aux):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    lp, ours = highs.getLp(), read_files(path, aux)[0]
    entries = lp.a_matrix_
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=(lp.num_row_, lp.num_col_))
    assert (ours.columns, ours.rows, ours.offset) == (lp.col_names_, lp.row_names_, lp.offset_)
    assert np.array_equal(ours.matrix.toarray(), matrix.toarray()) and np.array_equal(ours.cost, lp.col_cost_)
    assert np.array_equal(ours.column_bounds, (lp.col_lower_, lp.col_upper_))
    assert np.array_equal(ours.row_bounds, (lp.row_lower_, lp.row_upper_))
    assert np.array_equal(np.flatnonzero(ours.integer), np.flatnonzero([int(kind) for kind in lp.integrality_]))
    assert ours.maximise == (lp.sense_ == highspy.ObjSense.kMaximize)


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
def test_what_highs_writes(tmp_path, suffix):
    rng, aux = np.random.default_rng(0), tmp_path / "a.aux"
    aux.write_text(NOBODY)
    ends = [(0, math.inf), (-math.inf, math.inf), (-math.inf, -2), (-3, 4), (2, 2), (0, 1), (1, math.inf)]
    for trial in range(10):
        highs = highspy.Highs()
        highs.silent()
        for j in range(9):
            kind = highspy.HighsVarType(int(rng.integers(2)))
            highs.addVariable(*ends[rng.integers(7)], obj=rng.integers(-2, 3), type=kind, name=f"v{j}")
        for i in range(6):
            highs.addRow(*ends[rng.choice([0, 2, 3, 4])], 3, rng.permutation(9)[:3], rng.normal(size=3))
            highs.passRowName(i, f"r{i}")
        highs.changeObjectiveOffset(trial)
        highs.changeObjectiveSense(highspy.ObjSense((-1) ** trial))
        highs.writeModel(str(tmp_path / f"a{suffix}"))
        assert_as_highs_reads(tmp_path / f"a{suffix}", aux)


def test_public_files_as_highs_reads_them(shared, tmp_path):
    (tmp_path / "a.aux").write_text(NOBODY)
    paths = [path for path in (shared / "instances").rglob("*.mps") if path.stat().st_size < 100_000]
    assert paths
    for path in paths:
        assert_as_highs_reads(path, tmp_path / "a.aux")
