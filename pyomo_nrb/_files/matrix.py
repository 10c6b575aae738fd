"""Read an MPS or LP file with HiGHS."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

from pyomo_nrb._errors import InstanceFileError
from pyomo_nrb._files.text import read_text
from pyomo_nrb._problem.problem import Mask, Sparse, Vector

FORMATS = (".mps", ".lp")
_LOSSY = re.compile(r"not defined|duplicate.*: ignored|[1-9]\d* (undefined|duplicate)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class MatrixFile:
    """Both levels' columns and rows, and the leader's objective."""

    path: Path
    columns: list[str]
    rows: list[str]
    matrix: Sparse
    column_bounds: tuple[Vector, Vector]
    row_bounds: tuple[Vector, Vector]
    integer: Mask
    cost: Vector
    offset: float
    maximise: bool
    free_rows: list[str]
    """Objective rows after the first, which HiGHS drops."""


def without_gzip(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_matrix(path: Path) -> MatrixFile:
    suffix = without_gzip(path).suffix.lower()
    text = read_text(path)
    if suffix not in FORMATS:
        raise InstanceFileError(f"{path}: is not named as a model file. Pass a .mps or .lp file, gzipped or not.")
    last = "ENDATA" if suffix == ".mps" else "END"
    if not re.search(rf"^\s*{last}\s*$", text, re.IGNORECASE | re.MULTILINE):
        raise InstanceFileError(f"{path}:{text.count(chr(10)) + 1}: ends without {last}. Is the file complete?")

    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    # HiGHS reads paths alone, knows one encoding, and reports faults only in its log.
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model" + suffix), Path(folder, "log")
        copy.write_text(text, encoding="utf-8")
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        complaints = re.findall(r"^(?:ERROR|WARNING): *(.+)", log.read_text("utf-8", "replace"), re.MULTILINE)
    # A warning of this kind means that HiGHS went on with a different model than the file states.
    ignored = [complaint for complaint in complaints if _LOSSY.search(complaint)]
    lp = highs.getLp()
    if status == highspy.HighsStatus.kError or ignored or not lp.num_col_:
        reason = (ignored or complaints or ["no variables"])[0].replace(str(copy), path.name)
        raise InstanceFileError(f"{path}: is not a valid {suffix[1:].upper()} file ({reason}). Correct the file.")

    kinds = list(lp.integrality_) or [highspy.HighsVarType.kContinuous] * lp.num_col_
    if highs.getHessianNumNz() or not set(kinds) <= {
        highspy.HighsVarType.kContinuous,
        highspy.HighsVarType.kInteger,
    }:
        raise InstanceFileError(f"{path}: has quadratic or semi-continuous parts. Only linear instances are read.")
    columns, rows = list(lp.col_names_), list(lp.row_names_)
    if len(set(columns)) != lp.num_col_ or len(set(rows)) != lp.num_row_:
        raise InstanceFileError(f"{path}: repeats a row or column name. Give each a name of its own.")
    entries = lp.a_matrix_
    matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=(lp.num_row_, lp.num_col_))
    return MatrixFile(
        path=path,
        columns=columns,
        rows=rows,
        matrix=sparse.csr_array(matrix),
        column_bounds=(np.array(lp.col_lower_), np.array(lp.col_upper_)),
        row_bounds=(np.array(lp.row_lower_), np.array(lp.row_upper_)),
        integer=np.array([kind == highspy.HighsVarType.kInteger for kind in kinds]),
        cost=np.array(lp.col_cost_),
        offset=lp.offset_,
        maximise=lp.sense_ == highspy.ObjSense.kMaximize,
        free_rows=_free_rows(text) if suffix == ".mps" else [],
    )


def _free_rows(text: str) -> list[str]:
    header = re.split(r"^\s*COLUMNS\s*$", text, maxsplit=1, flags=re.IGNORECASE | re.MULTILINE)[0]
    return re.findall(r"^[ \t]*N[ \t]+(\S.*?)[ \t]*$", header, re.IGNORECASE | re.MULTILINE)[1:]
