import gzip
import json
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from routes import solve

from pyomo_nrb import InstanceFileError, read_instance
from pyomo_nrb._cli import main

MPS = """NAME example
ROWS
 N cost
 G demand
 L supply
 L capacity
 L budget
COLUMNS
 x cost 1 demand 2
 x supply 5 capacity -1
 x budget 1
 y cost -10 demand 1
 y supply -4 capacity 4
 y budget 2
RHS
 RHS demand 5 supply 30
 RHS capacity 11 budget 13
ENDATA
"""
AUX = "N 1\nM 2\nLC 1\nLR 0\nLR 1\nLO 1\nOS 1\n"


@pytest.fixture
def files(tmp_path):
    def write(mps=MPS, aux=AUX, name="café 1.mps", encode=str.encode):
        (tmp_path / name).write_bytes(encode(mps))
        (tmp_path / f"{name.split('.')[0]}.aux").write_bytes(encode(aux))
        return str(tmp_path / name)

    return write


def robust_optimum(path):
    return solve(read_instance(path, delta=0.5)).objective


@pytest.mark.parametrize(
    "aux",
    [
        AUX,
        "n 1 m 2\tlc y lr supply lr demand lo -1 os -1",
        "N 1\nM 2\nOS 1\n@VARSBEGIN\ny 1\n@CONSTSBEGIN\ndemand\nsupply\n",
        "@NUMVARS\n1\n@NUMCONSTRS\n2\n@VARSBEGIN\ny 1.\n@VARSEND\n"
        "@CONSTRSBEGIN\ndemand\nsupply\n@CONSTRSEND\n@NAME\nan example\n@MPS\na.mps",
    ],
)
def test_auxiliary_dialects(files, aux):
    assert robust_optimum(files(aux=aux)) == pytest.approx(-73 / 3)


@pytest.mark.parametrize(
    ("name", "encode"),
    [
        ("a.mps", lambda text: text.encode("utf-8-sig")),
        ("a.MPS", lambda text: text.replace("\n", "\r\n").encode("utf-16")),
        ("a.mps.gz", lambda text: gzip.compress(text.encode())),
    ],
)
def test_files_as_people_save_them(files, name, encode):
    assert robust_optimum(files(name=name, encode=encode)) == pytest.approx(-73 / 3)


def test_sense_offset_ranges_and_integrality(files):
    mps = MPS.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("x cost 1", "x cost -1").replace("cost -10", "cost 10")
    mps = mps.replace("ENDATA", " RHS cost -100\nRANGES\n R budget 20\nBOUNDS\n UI B x 9\nENDATA")
    m = read_instance(files(mps), delta=0.5)
    assert (m.rows["budget"].lb, m.x["x"].ub, m.objective.sense) == (-7, 9, pyo.maximize)
    assert solve(m).objective == pytest.approx(108)
    assert solve(read_instance(files(mps), delta=0.5, relax_integrality=True)).objective == pytest.approx(100 + 73 / 3)


@pytest.mark.parametrize(
    ("mps", "aux", "message"),
    [
        (MPS, AUX.replace("M 2", "M 3"), r"aux:2: announces 3 rows, but the file lists 2"),
        (MPS, AUX.replace("LC 1", "LC 2"), r"aux:3: .* no variable '2'"),
        (MPS, AUX.replace("LC 1", "LC -1"), r"aux:3: .* no variable '-1'"),
        (MPS, AUX.replace("LC 1", "LC z"), r"aux:3: .* no variable 'z'"),
        (MPS, AUX.replace("LR 1", "LR 0"), r"aux:5: .* listed twice"),
        (MPS, AUX.replace("LO 1", "LO nan"), r"aux:6: 'nan' is not a finite number"),
        (MPS, AUX.replace("OS 1", "OS 2"), r"aux:7: '2' is not an objective sense"),
        (MPS, AUX.replace("OS 1", "OS"), r"aux:7: the file ends"),
        (MPS, AUX + "XY 1", r"aux:8: 'XY' is not a keyword"),
        (MPS, AUX + "IC 1", r"aux:8: interdiction"),
        (MPS, "", r"aux: has no N entry"),
        (
            MPS.replace(" G demand", " N other\n G demand"),
            AUX,
            r"aux:4: row positions are ambiguous.*'other'",
        ),
        (MPS[:150], AUX, r"mps:\d+: ends without ENDATA"),
        (MPS.replace("y budget", "y bugdet"), AUX, r"mps: .*bugdet"),
        (MPS.replace("y budget 2", "y budget two"), AUX, r"mps.*two"),
        (MPS.replace("y budget 2", "y budget 2,5"), AUX, r"mps.*2,5"),
        (MPS.replace("y budget 2", "y budget 2\n y budget 3"), AUX, r"mps: .*duplicate"),
        ("nonsense\nENDATA\n", AUX, r"mps: is not a valid MPS file"),
    ],
)
def test_bad_files(files, mps, aux, message):
    with pytest.raises(InstanceFileError, match=message):
        read_instance(files(mps, aux))


@pytest.mark.parametrize(("written", "bound"), [("1e+30", None), ("7.5", 7.5)])
def test_an_integer_bound_need_not_be_an_integer(files, written, bound):
    assert read_instance(files(MPS.replace("ENDATA", f"BOUNDS\n UI B x {written}\nENDATA"))).x["x"].ub == bound


def test_missing_files(files, tmp_path):
    with pytest.raises(InstanceFileError, match=r"absent\.mps: cannot be read"):
        read_instance(tmp_path / "absent.mps")
    (tmp_path / "alone.mps").write_text(MPS)
    with pytest.raises(InstanceFileError, match=r"no auxiliary file alone\.aux.*--aux"):
        read_instance(tmp_path / "alone.mps")
    assert read_instance(tmp_path / "alone.mps", files().replace(".mps", ".aux")).follower.y["y"].lb == 0


def test_json_from_a_separate_process(files):
    command = [sys.executable, "-m", "pyomo_nrb", "solve", files(), "--delta", "0.5", "--json"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    document = json.loads(result.stdout)
    assert (document["format_version"], document["status"], document["verified"]) == (1, "optimal", True)
    assert document["objective"] == pytest.approx(-73 / 3)
    assert document["values"] == pytest.approx({"x": 11 / 9, "y": 23 / 9})
    assert result.stderr == ""


@pytest.mark.parametrize(
    ("arguments", "code", "expected"),
    [
        (["--delta", "none"], 0, {"objective": -29, "delta": None}),
        (["--delta", "1", "--method", "adversary_kkt"], 0, {"status": "optimal", "method": "adversary_kkt"}),
        (
            ["--delta", "5"],
            0,
            {"status": "infeasible", "reason": "not_robust", "rows": ["rows[capacity]"], "values": {}},
        ),
        (["--delta", "inf"], 0, {"status": "infeasible", "delta": "inf", "objective": None}),
        (
            ["--delta", "1", "--time-limit", "0"],
            3,
            {"status": "time_limit", "bound": None, "verified": False},
        ),
    ],
)
def test_statuses_and_exit_codes(files, capfd, arguments, code, expected):
    assert main(["solve", files(), "--json", *arguments]) == code
    document = json.loads(capfd.readouterr().out)
    assert {key: document[key] for key in expected} == expected
    assert main(["solve", files(), *arguments]) == code
    assert document["message"] in capfd.readouterr().out


def test_an_error_is_one_line(files, capfd):
    path = files(MPS.replace("ENDATA", "BOUNDS\n UI B y 9\nENDATA"))
    assert main(["solve", path, "--delta", "1", "--method", "lazy"]) == 2
    output = capfd.readouterr()
    assert output.out == ""
    assert output.err.count("\n") == 1 and "--relax-integrality" in output.err


@pytest.mark.parametrize("arguments", [[], ["--delta", "nan"], ["--delta", "1", "--time-limit", "-1"]])
def test_bad_arguments(files, arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", files(), *arguments])
