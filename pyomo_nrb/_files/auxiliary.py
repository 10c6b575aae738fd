"""Read the auxiliary file, which says what part of the model file is the follower's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from pyomo_nrb._errors import InstanceFileError
from pyomo_nrb._files.matrix import MatrixFile
from pyomo_nrb._files.text import read_text

_SINGLE = {
    "N": "N",
    "@NUMVARS": "N",
    "M": "M",
    "@NUMCONSTR": "M",
    "@NUMCONSTRS": "M",
    "OS": "OS",
    "@OBJSENSE": "OS",
}
_IGNORED = ("@NAME", "@MPS", "@LP")
_ROW_SECTIONS = ("@CONSTRBEGIN", "@CONSTRSBEGIN", "@CONSTSBEGIN")
_ENDS = ("@VARSEND", "@CONSTREND", "@CONSTRSEND", "@CONSTSEND")
_SENSES = {"1": False, "MIN": False, "-1": True, "MAX": True}


@dataclass(frozen=True)
class Auxiliary:
    """The follower's columns and rows, as positions in the model file."""

    columns: list[int]
    rows: list[int]
    cost: list[float]
    maximise: bool


@dataclass(frozen=True)
class _Word:
    text: str
    path: Path
    line: int

    def error(self, message: str) -> InstanceFileError:
        return InstanceFileError(f"{self.path}:{self.line}: {message}")

    def number(self) -> float:
        try:
            value = float(self.text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"'{self.text}' is not a finite number. Correct it.")
        return value


def read_auxiliary(path: Path, model: MatrixFile) -> Auxiliary:
    entries, named = _parse(path)
    for key, listed, what in (
        ("N", "LC", "variables"),
        ("N", "LO", "objective coefficients"),
        ("M", "LR", "rows"),
    ):
        if not entries[key]:
            raise InstanceFileError(f"{path}: has no {key} entry to count the follower's {what}. Add one.")
        count = entries[key][0]
        if count.number() != len(entries[listed]):
            raise count.error(f"announces {count.text} {what}, but the file lists {len(entries[listed])}. Correct one.")
    sense = entries["OS"][0] if entries["OS"] else _Word("1", path, 0)
    if sense.text.upper() not in _SENSES:
        raise sense.error(f"'{sense.text}' is not an objective sense. Write 1 to minimise or -1 to maximise.")
    # A file uses names or positions throughout, so a name that looks like a number is not taken for one.
    named = named or not all(word.text.lstrip("-").isdecimal() for word in entries["LC"] + entries["LR"])
    if model.free_rows and entries["LR"] and not named:
        raise entries["LR"][0].error(
            f"row positions are ambiguous, because {model.path.name} has the extra objective row "
            f"'{model.free_rows[0]}'. Remove that row, or list the follower's rows by name."
        )
    return Auxiliary(
        columns=_positions(entries["LC"], model.columns, named, "variable", model.path),
        rows=_positions(entries["LR"], model.rows, named, "row", model.path),
        cost=[word.number() for word in entries["LO"]],
        maximise=_SENSES[sense.text.upper()],
    )


def _parse(path: Path) -> tuple[dict[str, list[_Word]], bool]:
    """The file's entries under their short keywords, and whether it has sections, which hold names."""
    lines = enumerate(read_text(path).split("\n"), 1)
    words = (_Word(text, path, number) for number, line in lines for text in line.split())
    entries: dict[str, list[_Word]] = {key: [] for key in ("N", "M", "OS", "LC", "LR", "LO")}
    section, named = "", False

    def value_of(word: _Word) -> _Word:
        following = next(words, None)
        if following is None:
            raise word.error(f"the file ends after '{word.text}'. Is it complete?")
        return following

    skipped = 0
    for word in words:
        key = word.text.upper()
        if word.line == skipped:
            continue
        count = entries["N" if section == "LC" else "M"]
        if section and (
            key.startswith("@") or (count and len(entries[section]) == count[0].number() and key in entries)
        ):
            section = ""
        if section:
            entries[section].append(word)
            if section == "LC":
                entries["LO"].append(value_of(word))
        elif key == "@VARSBEGIN" or key in _ROW_SECTIONS:
            section, named = "LC" if key == "@VARSBEGIN" else "LR", True
        elif key in _SINGLE:
            if entries[_SINGLE[key]]:
                raise word.error(f"'{word.text}' is given twice. Remove one.")
            entries[_SINGLE[key]].append(value_of(word))
        elif key in entries:
            entries[key].append(value_of(word))
        elif key in _IGNORED:
            skipped = value_of(word).line  # the value may hold spaces
        elif key in ("IC", "IB"):
            raise word.error("interdiction files (IC, IB) are not supported. Write the instance out in full.")
        elif key not in _ENDS:
            raise word.error(f"'{word.text}' is not a keyword of an auxiliary file. Expected N, M, LC, LR, LO or OS.")
    return entries, named


def _positions(words: list[_Word], names: list[str], named: bool, kind: str, model: Path) -> list[int]:
    lookup = {name: i for i, name in enumerate(names)}
    positions: dict[int, None] = {}
    for word in words:
        position = lookup.get(word.text, -1) if named else int(word.text)
        if not 0 <= position < len(names):
            remedy = "Check its name." if named else f"Positions run from 0 to {len(names) - 1}."
            raise word.error(f"{model.name} has no {kind} '{word.text}'. {remedy}")
        if position in positions:
            raise word.error(f"the {kind} '{word.text}' is listed twice. Remove one.")
        positions[position] = None
    return list(positions)
