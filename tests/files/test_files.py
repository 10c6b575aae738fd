"""Reading instances: dialects, encodings, finding the files, limits and faults."""

import gzip
import itertools
import os
import random
import re

import pyomo.environ as pyo
import pytest
from instances import AUX, INTERDICTION, KNAPSACK, LP, MPS, SECTIONS, contents
from routes import solve

from pyomo_nrb import InstanceFileError, read_instance
from pyomo_nrb._files import instance


@pytest.fixture
def clean(files):
    return contents(read_instance(files(name="clean.mps")))


@pytest.mark.parametrize(
    "aux",
    [
        AUX,
        "n 1 m 2\tlc y lr supply lr demand lo -1 os -1",
        "# a comment\nN 1\nM 2\nOS +1.0\n@VARSBEGIN\ny 1\n@CONSTSBEGIN\ndemand\nsupply\n",
        "@numvars 1\n@numconstr 2\n@objsense max\n@constrbegin\ndemand\nsupply\n@varsbegin\ny -1\n@name\n@lp\na.lp",
        SECTIONS,
    ],
)
def test_auxiliary_dialects(files, aux):
    assert solve(read_instance(files(aux=aux), delta=0.5)).objective == pytest.approx(-73 / 3)


@pytest.mark.parametrize(("model", "suffix"), [(MPS, ".mps"), (LP, ".LP"), (MPS, ".mps.gz")], ids=["mps", "lp", "gz"])
def test_files_as_people_save_them(files, clean, model, suffix):
    for encode in (
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-16-be"),
        lambda text: gzip.compress(text.encode("utf-32")),
        lambda text: text.replace(" ", "\t").replace("\n", " \n\n").encode(),
        lambda text: re.sub(r"(?m)^ ", "", text).replace(" ", "\xa0").encode(),
        lambda text: re.sub(r"(?m)^", "  ", text.lower()).rstrip().encode() + b"\x1a",
    ):
        assert contents(read_instance(files(model, name="a" + suffix, encode=encode))) == clean


def test_names_that_are_keywords(files):
    mps = re.sub(r"\by\b", "N", MPS).replace("demand", "OS").replace("supply", "@x").replace(" x ", " RHS ")
    m = read_instance(files(mps, "N 1\nM 2\n@VARSBEGIN\nN -1\n@CONSTSBEGIN\nOS\n@x\nOS -1\n"))
    assert (list(m.x), list(m.follower.y), list(m.follower.rows)) == (["RHS"], ["N"], ["OS", "@x"])
    assert m.follower.objective.sense == pyo.maximize


def test_extra_objective_rows_do_not_count(files, clean, caplog):
    last = MPS.replace("COLUMNS", " N other\nCOLUMNS\n x other 3")
    assert contents(read_instance(files(last))) == clean and not caplog.text
    assert contents(read_instance(files(MPS.replace(" G demand", " N other\n G demand")))) == clean
    assert re.search(r"aux:4: .* do not count the extra objective row 'other'", caplog.text)


def test_names_that_look_like_positions(files, caplog):
    mps = MPS.replace(" x ", " 1 ").replace(" y ", " 0 ").replace("demand", "1").replace("supply", "0")
    assert list(read_instance(files(mps)).follower.y) == ["0"] and "read as positions" in caplog.text
    assert list(read_instance(files(mps, "N 1 M 0 @VARSBEGIN 1 1")).follower.y) == ["1"]


def test_either_file_first(files, clean, tmp_path, caplog):
    model, aux = files(aux=SECTIONS, name="b.mps"), tmp_path / "b.aux"
    assert contents(read_instance(aux, model)) == clean and not caplog.text
    assert contents(read_instance(aux)) == clean and "Reading b.mps instead" in caplog.text
    (tmp_path / "a.mps.gz").write_bytes(gzip.compress(MPS.encode()))
    for reference in ("a.mps", "a", r"C:\data\a.mps", "../a.mps"):
        aux.write_text(SECTIONS.replace("a.mps", reference))
        assert read_instance(aux).name == "a"
    aux.rename(tmp_path / "c.txt")
    (tmp_path / "a.mps.gz").unlink()
    with pytest.raises(InstanceFileError, match=r"c\.txt:15: names the model file 'a\.mps'"):
        read_instance(tmp_path / "c.txt")
    files(LP, name="clean.lp")
    with pytest.raises(InstanceFileError, match="both an MPS and an LP file"):
        read_instance(tmp_path / "clean.aux")


@pytest.mark.parametrize("budget", [0, 3, 5])
def test_interdiction_against_brute_force(files, budget):
    def best_profit(x):
        packs = itertools.product(*(range(1 + upper * (1 - cut)) for upper, cut in zip((1, 2, 2), x, strict=True)))
        return max(6 * a + 5 * b + 4 * c for a, b, c in packs if 4 * a + 3 * b + 2 * c <= 7)

    attacks = [x for x in itertools.product((0, 1), repeat=3) if x[0] + 2 * x[1] + 3 * x[2] <= budget]
    m = read_instance(files(KNAPSACK, INTERDICTION.replace("IB 3", f"IB {budget}")))
    assert solve(m).objective == pytest.approx(min(map(best_profit, attacks)))


def test_spellings_of_interdiction(files):
    expected = contents(read_instance(files(KNAPSACK, INTERDICTION)))
    assert expected[1]["rows"]["link_b"] == (None, {"interdict_b": 2, "b": 1}, 2)
    maximised = KNAPSACK.replace("-", "").replace("ROWS", "OBJSENSE MAX\nROWS")
    by_name = "N 3 M 1 LC a LC b LC c LR weight LO -6 LO -5 LO -4 IC 1 IC 2 IC 3 IB 3"
    assert contents(read_instance(files(maximised, by_name))) == expected


def test_every_public_sample(shared):
    paths = sorted((shared / "instances/formats").iterdir())
    models = {path.name: contents(read_instance(path)) for path in paths}
    assert paths and all(models[path.name] == models[path.with_suffix(".mps").name] for path in paths)


@pytest.mark.parametrize(
    ("mps", "aux", "message"),
    [
        (MPS, AUX.replace("M 2", "M 3"), r"aux:2: announces 3 rows, but the file lists 2"),
        (MPS, AUX.replace("LC 1", "LC 2"), r"aux:3: .* no variable '2'"),
        (MPS, AUX.replace("LC 1", "LC -1"), r"aux:3: .* no variable '-1'"),
        (MPS, AUX.replace("LC 1", "LC z"), r"aux:3: .* no variable 'z'"),
        (MPS, AUX.replace("LC 1", "LC"), r"aux:3: 'LC' lacks its value"),
        (MPS, AUX.replace("LC 1", "LC y"), r"aux:4: .* names throughout"),
        (MPS, AUX.replace("LR 1", "LR --1"), r"aux:5: .* no row '--1'"),
        (MPS, AUX.replace("LR 1", "LR 0"), r"aux:5: .* listed twice"),
        (MPS, AUX.replace("LO 1", "LO nan"), r"aux:6: 'nan' is not a finite number"),
        (MPS, AUX.replace("OS 1", "OS 2"), r"aux:7: '2' is not an objective sense"),
        (MPS, AUX.replace("OS 1", "OS"), r"aux:7: the file ends"),
        (MPS, AUX + "XY 1", r"aux:8: 'XY' is not a keyword"),
        (MPS, AUX + "N 1", r"aux:8: 'N' is given twice"),
        (MPS, AUX + "\x1b[2J", r"aux:8: holds the control character"),
        (MPS, "", r"aux:1: has no N entry"),
        (MPS, SECTIONS.replace("y 1.", "y"), r"aux:6: 'y' lacks its value"),
        (MPS, SECTIONS[: SECTIONS.index("supply")], r"aux:4: announces 2 rows, but the file lists 1"),
        (KNAPSACK, INTERDICTION.replace("IC 3\n", ""), r"aux:15: gives 2 interdiction costs"),
        (KNAPSACK, INTERDICTION.replace("IB 3\n", ""), r"aux:16: .* no budget"),
        (KNAPSACK, INTERDICTION.replace("LC 3", "LC 0"), r"aux:1: .*positions 3 to 5"),
        (KNAPSACK, INTERDICTION.replace("LR 4", "LR 0"), r"aux:1: .* not the budget"),
        (KNAPSACK.replace(" UI B b 2\n", ""), INTERDICTION, r"aux:15: 'b' cannot be interdicted"),
    ],
    ids=lambda text: "" if "\n" in text else text,
)
def test_bad_auxiliary_files(files, mps, aux, message):
    with pytest.raises(InstanceFileError, match=message):
        read_instance(files(mps, aux))


def test_what_is_not_a_text_file(files, tmp_path):
    with pytest.raises(InstanceFileError, match=r"mps:7: is not UTF-8"):
        read_instance(files(MPS.replace("budget", "coût"), encode=lambda text: text.encode("cp1252")))
    with pytest.raises(InstanceFileError, match="cannot be read"):
        read_instance(files(encode=lambda text: gzip.compress(text.encode())[:-9]))
    with pytest.raises(InstanceFileError, match="is a folder"):
        read_instance(tmp_path)
    with pytest.raises(InstanceFileError, match="not the path of a file"):
        read_instance("")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(InstanceFileError, match="is a pipe"):
            read_instance(files(), tmp_path / "pipe")


def test_size_limits(files, monkeypatch):
    path = files()
    os.truncate(path, 256 * 2**20 + 1)
    with pytest.raises(InstanceFileError, match="larger than the limit of 256 MiB"):
        read_instance(path)
    packed = gzip.compress(AUX.encode()) + 32 * gzip.compress(b"\n" * 2**20)
    with pytest.raises(InstanceFileError, match="aux: unpacks to more than the limit of 32 MiB"):
        read_instance(files(encode=lambda text: packed if text == AUX else text.encode()))
    monkeypatch.setattr(instance, "MODEL_LIMIT", len(MPS))
    assert list(read_instance(files(encode=lambda text: gzip.compress(text.encode()))).x) == ["x"]


def mutated(text, rng):
    odd = ["", "-1", "0", "99", "1e999", "-1e30", "nan", "--1", "9" * 5000, "²", "é", "\0", "\n", ":", "[", "<=", "-"]
    odd += ["N", "IB", "@VARSBEGIN", "@MPS", "RANGES", "'MARKER'", "Bounds", "free", "inf", "1e-99999999999999999999"]
    parts = re.split(r"(\s+)", text) if rng.random() < 0.7 else text.splitlines(keepends=True)
    for _ in range(rng.randint(1, 3)):
        i = rng.randrange(len(parts))
        parts[i] = rng.choice(["", parts[i][:-1], 2 * parts[i], rng.choice(parts), rng.choice(odd), rng.choice(odd)])
    text = "".join(parts)
    return text[: rng.randrange(len(text) + 1)] if rng.random() < 0.1 else text


@pytest.mark.parametrize(
    ("model", "aux", "name"),
    [
        (MPS.replace("ENDATA", "RANGES\n R budget 20\nBOUNDS\n UP B x 9\n MI B y\nENDATA"), AUX, "a.mps"),
        (LP.replace("End", " r: 1 <= x + y <= 9\nBounds\n -1 <= x <= 9\n y free\nGeneral\n x\nEnd"), AUX, "a.lp"),
        (MPS, SECTIONS, "a.mps"),
        (KNAPSACK, INTERDICTION, "a.mps"),
    ],
    ids=["mps", "lp", "sections", "interdiction"],
)
def test_a_mutated_file_gives_a_model_or_a_clear_error(files, tmp_path, model, aux, name):
    rng, outcomes = random.Random(0), []
    for trial in range(int(os.environ.get("PYOMO_NRB_MUTATIONS", 300))):
        path = files(mutated(model, rng), aux, name) if trial % 2 else files(model, mutated(aux, rng), name)
        try:
            outcomes.append(len(contents(read_instance(path if trial % 3 else tmp_path / "a.aux"))))
        except InstanceFileError as error:
            assert re.fullmatch(rf"{re.escape(str(tmp_path))}.a\.\w+:\d+: .{{10,300}}[.?]", str(error))
            outcomes.append(None)
    assert set(outcomes) == {2, None}


def test_sense_offset_ranges_and_integrality(files):
    mps = MPS.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("x cost 1", "x cost -1").replace("cost -10", "cost 10")
    mps = mps.replace("ENDATA", " RHS cost -100\nRANGES\n R budget 20\nBOUNDS\n UI B x 9\nENDATA")
    m = read_instance(files(mps), delta=0.5)
    assert (m.rows["budget"].lb, m.x["x"].ub, m.objective.sense) == (-7, 9, pyo.maximize)
    assert solve(m).objective == pytest.approx(108)
    assert solve(read_instance(files(mps), delta=0.5, relax_integrality=True)).objective == pytest.approx(100 + 73 / 3)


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
