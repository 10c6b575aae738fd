"""Read the auxiliary file, which says what part of the model file is the follower's."""

from __future__ import annotations

import logging
import math
import re
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from pyomo_nrb._files.interdiction import with_interdiction
from pyomo_nrb._files.matrix import MatrixFile
from pyomo_nrb._files.ranges import as_ranges, range_slacks
from pyomo_nrb._files.text import Text, quoted

logger = logging.getLogger(__name__)

_SINGLE = {"@NUMVARS": "N", "@NUMCONSTR": "M", "@NUMCONSTRS": "M", "@OBJSENSE": "OS"} | {
    key: key for key in ("N", "M", "OS", "IB")
}
_REPEATED = ("LC", "LR", "LO", "IC")
_IGNORED = ("@NAME", "@MPS", "@LP")
_SECTIONS = {"@VARSBEGIN": "LC", "@CONSTRBEGIN": "LR", "@CONSTRSBEGIN": "LR", "@CONSTSBEGIN": "LR"}
_ENDS = ("@VARSEND", "@CONSTREND", "@CONSTRSEND", "@CONSTSEND")
_KEYWORDS = {*_SINGLE, *_REPEATED, *_IGNORED, *_SECTIONS, *_ENDS}
_SENSES = {stem + end: stem == "MAX" for stem in ("MIN", "MAX") for end in ("", "IMIZE", "IMISE")}
_POSITION = re.compile(r"[+-]?[0-9]{1,18}")
_WORDS_IN_A_NAME = 4  # fixed MPS has room for eight characters


@dataclass(frozen=True)
class Auxiliary:
    """The follower's columns and rows, as positions in the model file."""

    columns: list[int]
    rows: list[int]
    cost: list[float]
    maximise: bool


class _Word(NamedTuple):
    text: str
    line: int


def read_auxiliary(text: Text, model: MatrixFile) -> tuple[MatrixFile, Auxiliary]:
    """Also returns the model, to which an interdiction file adds the leader."""
    entries = _Entries(text, {*model.columns, *model.rows})
    # A file uses names or positions throughout, so a name that looks like a number is not taken for one.
    listed = entries["LC"] + entries["LR"]
    named = entries.has_sections or not all(_POSITION.fullmatch(word.text) for word in listed)
    interdicts = bool(entries["IC"] or entries["IB"])
    if not interdicts or len(entries["IC"]) != len(model.columns):
        model = _with_ranges(entries, model, named or interdicts)
    width = len(model.columns)
    entries.require_count("N", "LC", "variables")
    entries.require_count("N", "LO", "objective coefficients")
    entries.require_count("M", "LR", "rows", unlisted=width if interdicts and named else 0)
    if interdicts:
        model = _interdicted(entries, model)
    columns, rows = (_positions(entries, key, model, named) for key in ("LC", "LR"))
    if interdicts:
        links = range(len(model.rows) - width, len(model.rows))
        rows = list(dict.fromkeys([*rows, *links])) if named else rows  # the model file has no names for them
        if set(columns) != set(range(width, 2 * width)) or 0 in rows or not set(links) <= set(rows):
            raise text.error(
                entries["N"][0].line,
                f"the follower of an interdiction file has every variable (positions {width} to {2 * width - 1}) "
                f"and the rows that link them (positions {links[0]} to {links[-1]}), but not the budget (0). "
                "Correct LC and LR.",
            )
    if listed and not named:
        _warn_of_other_readings(entries, model, columns, rows)
    cost = [text.number(word.line, word.text) for word in entries["LO"]]
    return model, Auxiliary(columns, rows, cost, _maximises(entries))


class _Entries(dict[str, list[_Word]]):
    """The file's values under their short keywords."""

    def __init__(self, text: Text, names: set[str]) -> None:
        super().__init__((key, []) for key in (*_SINGLE.values(), *_REPEATED))
        self.text, self.has_sections, self._names = text, False, names
        self._spaced = any(" " in name for name in names)
        self._lines, self._line = text.lines(), 0
        self._ahead: deque[str] = deque()
        section = ""
        while self._fill():
            if section and not self._ends(section):
                self[section].append(self._name(keep=section == "LC"))
                if section == "LC":
                    self["LO"].append(self._value(self["LC"][-1]))
            else:
                section = self._entry()

    def _entry(self) -> str:
        """Read a keyword and its value. Returns the section that it opens, if any."""
        word = _Word(self._ahead.popleft(), self._line)
        key = word.text.upper()
        if key not in _KEYWORDS:
            raise self.text.error(
                word.line,
                f"{quoted(word.text)} is not a keyword of an auxiliary file. "
                "Expected N, M, LC, LR, LO, OS, IC, IB, or one such as @NUMVARS.",
            )
        if key in _SINGLE:
            if self[_SINGLE[key]]:
                raise self.text.error(word.line, f"{quoted(word.text)} is given twice. Remove one.")
            self[_SINGLE[key]].append(self._value(word))
        elif key in _REPEATED:
            self[key].append(self._value(word, is_name=key in ("LC", "LR")))
        elif key in _IGNORED and self._fill() and not self._at_marker():
            self._ahead.clear()  # the value may hold spaces
        self.has_sections |= key in _SECTIONS
        return _SECTIONS.get(key, "")

    def _fill(self) -> bool:
        """Whether a word is left."""
        while not self._ahead:
            self._line, line = next(self._lines, (self._line, ""))
            words = line.split()
            if not words:
                return False
            if not words[0].startswith("#") or words[0] in self._names:
                self._ahead.extend(words)
        return True

    def _at_marker(self) -> bool:
        return self._ahead[0].startswith("@") and self._ahead[0].upper() in _KEYWORDS

    def _ends(self, section: str) -> bool:
        """End markers are optional, and a variable or row may be called N."""
        word, count = self._ahead[0], self["N" if section == "LC" else "M"]
        if word not in self._names and not (self._spaced and self._name_length(0) > 1):
            return word.startswith("@") or word.upper() in _KEYWORDS
        full = bool(count) and len(self[section]) >= self.text.number(count[0].line, count[0].text)
        return full and word.upper() in _KEYWORDS

    def _value(self, after: _Word, is_name: bool = False) -> _Word:
        if not self._fill():
            raise self.text.error(after.line, f"the file ends after {quoted(after.text)}. Is it complete?")
        if self._line > after.line and self._ahead[0].upper() in _KEYWORDS and self._ahead[0] not in self._names:
            raise self.text.error(after.line, f"{quoted(after.text)} lacks its value. Add it.")
        return self._name(keep=0) if is_name else _Word(self._ahead.popleft(), self._line)

    def _name(self, keep: int) -> _Word:
        length = self._name_length(keep) if self._spaced else 1
        return _Word(" ".join(self._ahead.popleft() for _ in range(length)), self._line)

    def _name_length(self, keep: int) -> int:
        """The most words that make a name of the model's, and leave `keep` on the line."""
        lengths = range(min(_WORDS_IN_A_NAME, len(self._ahead) - keep), 1, -1)
        return next((n for n in lengths if " ".join(self._ahead[i] for i in range(n)) in self._names), 1)

    def require_count(self, key: str, listed: str, what: str, unlisted: int = 0) -> None:
        if not self[key]:
            other = "@NUMVARS" if key == "N" else "@NUMCONSTRS"
            raise self.text.error(
                self.text.last_line, f"has no {key} entry, or {other}, to count the follower's {what}. Is it complete?"
            )
        (word, line), found = self[key][0], len(self[listed])
        count = self.text.number(line, word)
        if count not in (found, found + unlisted):
            raise self.text.error(line, f"announces {count:.15g} {what}, but the file lists {found}. Correct one.")


def _with_ranges(entries: _Entries, model: MatrixFile, named: bool) -> MatrixFile:
    """A range's slack is no variable of the leader's. One that the file lists as the follower's stays."""
    slacks, listed = range_slacks(model), {word.text for word in entries["LC"]}
    if named:
        return as_ranges(model, [j for j in slacks if model.columns[j] not in listed])
    columns, rows = set(map(int, listed)), {int(word.text) for word in entries["LR"]}
    early = [j for j in slacks if j <= max(columns, default=-1)]
    if not early:
        return as_ranges(model, slacks)
    costs = {int(j.text): cost for j, cost in zip(entries["LC"], entries["LO"], strict=False)}
    if all(
        (j in costs and not entries.text.number(costs[j].line, costs[j].text)) and slacks[j] in rows for j in slacks
    ):
        return model  # its author counted them
    raise entries.text.error(
        entries["LC"][0].line,
        f"{quoted(model.columns[early[0]])} in {model.path.name} is the slack of the ranged row "
        f"{quoted(model.rows[slacks[early[0]]])}, so positions may or may not count it. List the follower's "
        "variables and rows by name, or write the model as MPS.",
    )


def _maximises(entries: _Entries) -> bool:
    word, line = entries["OS"][0] if entries["OS"] else ("MIN", 0)
    if word.upper() in _SENSES:
        return _SENSES[word.upper()]
    if not re.fullmatch(r"[+-]?1(\.0*)?", word):
        raise entries.text.error(
            line, f"{quoted(word)} is not an objective sense. Write 1 to minimise or -1 to maximise."
        )
    return word.startswith("-")


def _interdicted(entries: _Entries, model: MatrixFile) -> MatrixFile:
    text, costs = entries.text, entries["IC"]
    last = (costs or entries["IB"])[-1].line
    if len(costs) != len(model.columns):
        raise text.error(
            last,
            f"gives {len(costs)} interdiction costs (IC) for the {len(model.columns)} variables of "
            f"{model.path.name}. Give one for each.",
        )
    if not entries["IB"]:
        raise text.error(last, "gives interdiction costs (IC) but no budget (IB). Is the file complete?")
    for name, upper, cost in zip(model.columns, model.column_bounds[1], costs, strict=True):
        if upper == math.inf:
            raise text.error(
                cost.line, f"{quoted(name)} cannot be interdicted without an upper bound. Add one to {model.path.name}."
            )
    *values, budget = (text.number(word.line, word.text) for word in costs + entries["IB"])
    return with_interdiction(model, values, budget)


def _positions(entries: _Entries, key: str, model: MatrixFile, named: bool) -> list[int]:
    names, kind = (model.columns, "variable") if key == "LC" else (model.rows, "row")
    lookup = {name: i for i, name in enumerate(names)}
    positions: dict[int, None] = {}
    for word, line in entries[key]:
        position = lookup.get(word, -1) if named else int(word)
        if not 0 <= position < len(names):
            remedy = "Check its name." if named else f"Positions run from 0 to {len(names) - 1}."
            if named and _POSITION.fullmatch(word) and not entries.has_sections:
                # One misspelt position must not put the blame on a sound one.
                known = {*model.columns, *model.rows}
                odd = [w for w in entries["LC"] + entries["LR"] if not _POSITION.fullmatch(w.text)]
                if odd[0].text not in known:
                    message = f"{model.path.name} has no {'variable' if odd[0] in entries['LC'] else 'row'}"
                    raise entries.text.error(odd[0].line, f"{message} {quoted(odd[0].text)}. Check its name.")
                remedy = "Use names throughout, or positions throughout."
            elif key == "LR" and word in model.free_rows:
                remedy = "It is an N row, which restricts nothing: leave it out."
            raise entries.text.error(line, f"{model.path.name} has no {kind} {quoted(word)}. {remedy}")
        if position in positions:
            raise entries.text.error(line, f"the {kind} {quoted(word)} is listed twice. Remove one.")
        positions[position] = None
    return list(positions)


def _warn_of_other_readings(entries: _Entries, model: MatrixFile, columns: list[int], rows: list[int]) -> None:
    """Positions are read as MibS reads them. Say so where the file's author may have meant something else."""
    words = entries["LC"] + entries["LR"]
    where, last = f"{entries.text.path}:{words[0].line}", max(rows, default=-1)
    for name in [name for name, before in model.free_rows.items() if before <= last][:1]:
        logger.warning(
            f"{entries.text.path}:{entries['LR'][0].line}: as in MibS, row positions do not count the extra "
            f"objective row {quoted(name)} of {model.path.name}. List the rows by name to leave no doubt."
        )
    taken = [model.columns[j] for j in columns] + [model.rows[i] for i in rows]
    are_names = {w.text for w in entries["LC"]} <= set(model.columns) and {w.text for w in entries["LR"]} <= set(
        model.rows
    )
    if are_names and taken != [word.text for word in words]:
        logger.warning(
            f"{where}: LC and LR are read as positions, although {model.path.name} has such names too. "
            "To give names, use @VARSBEGIN and @CONSTRSBEGIN."
        )
