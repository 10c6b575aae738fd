"""Read fixed or free MPS. Where readers differ we follow CoinMpsIO, the one in MibS."""

from __future__ import annotations

import decimal
import logging
import math
import re
from collections.abc import Callable, Container, Iterator

from pyomo_nrb._files.matrix import NOT_LINEAR, Draft, MatrixFile
from pyomo_nrb._files.text import LineError, Text, quoted

logger = logging.getLogger(__name__)

EXACT = decimal.Context(prec=400)
"""For a range's other end, so that 0.3 less 0.1 is 0.2, and any two floats can be written as a range."""

_PREAMBLE = ("NAME", "OBJSENSE", "OBJNAME")
_SECTIONS = (*_PREAMBLE, "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_UNSUPPORTED = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS")
_SENSES = {stem + end: stem == "MAX" for stem in ("MIN", "MAX") for end in ("", "IMIZE", "IMISE")}
_WITH_VALUE = ("LO", "UP", "FX", "LI", "UI")
_WITHOUT_VALUE = {"FR": (-math.inf, math.inf), "MI": (-math.inf, None), "PL": (None, math.inf), "BV": (0.0, 1.0)}
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{15})(.{8})  (.*)")
_OBJECTIVE, _FREE = -1, -2


def read_mps(text: Text) -> MatrixFile:
    if not re.search(r"^[^\S\n]*ENDATA\b", text.content, re.IGNORECASE | re.MULTILINE):
        raise text.error(text.last_line, "ends without ENDATA. Is the file complete?")
    try:
        return _Reader(text, fixed=False).read()
    except LineError as free:
        try:  # only fixed columns allow spaces in names
            return _Reader(text, fixed=True).read()
        except LineError as fixed:
            raise (fixed if fixed.line > free.line else free) from None


class _Reader:
    def __init__(self, text: Text, fixed: bool) -> None:
        self.text, self.fixed, self.draft, self.line = text, fixed, Draft(text), 0
        self.sections: list[str] = []
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        """With the N rows, as `_OBJECTIVE` and `_FREE`."""
        self.kinds: list[str] = []
        self.column, self.marked = "", False
        self.in_column: set[str] = set()
        self.sets: dict[str, str] = {}
        self.sides: dict[str, float] = {}
        self.widths: dict[str, decimal.Decimal] = {}
        self.row_lines: dict[str, int] = {}
        self.negative: dict[str, int] = {}
        """The line of each negative UP bound."""

    def error(self, message: str) -> LineError:
        return self.text.error(self.line, message)

    def read(self) -> MatrixFile:
        handlers: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._range,
            "BOUNDS": self._bound,
        }
        section = ""
        for number, line in self.text.lines():
            self.line, words = number, line.split(None, 8)
            if line[0] == "*" or words[0] == "*":
                continue
            if self._is_heading(line, words):
                section = self._open(words[0].upper())
                if len(words) > 1 and section != "NAME":
                    handlers[section](words[1:])
            elif section in handlers and (len(words) > 1 or section in _PREAMBLE):
                handlers[section](self._fields(line) if self.fixed and section not in _PREAMBLE else words)
            elif section != "ENDATA" and not (section == "NAME" and line[0].isspace() and len(words) == 1):
                raise self.error(
                    f"{quoted(line.strip())} is neither an MPS section, such as ROWS, nor an entry of one. "
                    "Correct it, or start a comment with '*'."
                )
        if section != "ENDATA":
            raise self.error("ends without ENDATA on a line of its own. Is the file complete?")
        return self._finished()

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """A column may have a section's name, but then more follows it."""
        key = words[0].upper()
        if key in _UNSUPPORTED and (len(words) == 1 or not line[0].isspace()):
            raise self.error(f"has a {key} section. {NOT_LINEAR}")
        if key in _PREAMBLE and ("ROWS" not in self.sections or (len(words) == 2 and not line[0].isspace())):
            return True
        return len(words) == 1 and key in _SECTIONS

    def _open(self, section: str) -> str:
        if section in self.sections or "ENDATA" in self.sections or (section == "OBJNAME" and self.rows):
            raise self.error(f"the section {section} is repeated or comes too late. Remove or move it.")
        self.sections.append(section)
        return section

    def _fields(self, line: str) -> list[str]:
        fields = _FIXED.fullmatch(line.ljust(50))
        if fields is None or "\t" in line:
            raise self.error("does not keep to the columns of fixed MPS, which names with spaces need. Align it.")
        return [" ".join(field.split()) for field in fields.groups() if field.strip()]

    def _sense(self, words: list[str]) -> None:
        if len(words) > 1 or words[0].upper() not in _SENSES:
            raise self.error(f"{quoted(' '.join(words))} is not an objective sense. Write MIN or MAX.")
        self.draft.maximise = _SENSES[words[0].upper()]

    def _objective_name(self, words: list[str]) -> None:
        self.objective = " ".join(words)
        self.row_lines[self.objective] = self.line

    def _row(self, words: list[str]) -> None:
        kind, name = words[0].upper(), words[-1]
        if len(words) != 2 or kind not in ("N", "L", "G", "E"):
            raise self.error(f"{quoted(' '.join(words))} is not a row. Write N, L, G or E, and then its name.")
        if name in self.rows:
            raise self.error(f"the row {quoted(name)} is declared twice. Give each a name of its own.")
        if kind != "N":
            self.rows[name] = self.draft.rows[name] = len(self.kinds)
            self.kinds.append(kind)
        elif self.objective in (None, name):
            self.objective, self.rows[name] = name, _OBJECTIVE
        else:
            self.rows[name], self.draft.free_rows[name] = _FREE, len(self.kinds)

    def _column(self, words: list[str]) -> None:
        name, draft = words[0], self.draft
        if len(words) == 3 and words[1].upper().strip("'\"") == "MARKER" and words[1] not in self.rows:
            marker = words[2].upper().strip("'\"")
            if marker not in ("INTORG", "INTEND"):
                raise self.error(f"the marker {quoted(marker)} is neither INTORG nor INTEND. {NOT_LINEAR}")
            self.marked = marker == "INTORG"
            return
        if name != self.column:
            if name in draft.columns:
                raise self.error(f"the column {quoted(name)} starts a second time. Keep its entries together.")
            self.column, self.in_column, draft.columns[name] = name, set(), len(draft.columns)
            if self.marked:
                draft.integer.add(draft.columns[name])
        column = draft.columns[name]
        for row, word in self._pairs(words[1:]):
            if row in self.in_column:
                raise self.error(f"has a duplicate entry for {quoted(name)} in the row {quoted(row)}. Remove one.")
            self.in_column.add(row)
            value = self.text.number(self.line, word)
            if self.rows[row] >= 0:
                draft.add_entry(self.rows[row], column, value)
            elif self.rows[row] == _OBJECTIVE:
                draft.cost[column] = value

    def _pairs(self, words: list[str]) -> Iterator[tuple[str, str]]:
        if len(words) not in (2, 4):
            raise self.error(f"{quoted(' '.join(words))} is not one or two rows, each with a number. Correct it.")
        for row in words[::2]:
            if row not in self.rows:
                raise self.error(f"the row {quoted(row)} is not declared under ROWS. Check its name.")
        return zip(words[::2], words[1::2], strict=True)

    def _set(self, name: str) -> None:
        """Some readers merge the sets of a section, and others keep the first."""
        section = self.sections[-1]
        if self.sets.setdefault(section, name) != name:
            first = quoted(self.sets[section])
            raise self.error(f"starts a second {section} set, {quoted(name)}, after {first}. Keep one, under one name.")

    def _row_values(self, words: list[str], given: Container[str]) -> Iterator[tuple[str, str, float]]:
        for row, word in self._pairs(words[len(words) % 2 :]):
            if len(words) % 2:
                self._set(words[0])
            if row in given:
                raise self.error(f"has a duplicate {self.sections[-1]} entry for the row {quoted(row)}. Remove one.")
            self.row_lines[row] = self.line
            yield row, word, self.text.number(self.line, word, infinite=self.rows[row] != _OBJECTIVE)

    def _side(self, words: list[str]) -> None:
        for row, _, value in self._row_values(words, self.sides):
            self.sides[row] = value

    def _range(self, words: list[str]) -> None:
        for row, word, value in self._row_values(words, self.widths):
            if self.rows[row] < 0:
                raise self.error(f"{quoted(row)} is an N row, which cannot have a range. Remove it.")
            self.widths[row] = decimal.Decimal(word.upper().replace("D", "E") if 0 < abs(value) < math.inf else value)

    def _bound(self, words: list[str]) -> None:
        kind, rest, draft = words[0].upper(), words[1:], self.draft
        lower: float | None
        upper: float | None
        if kind in ("SC", "SI"):
            raise self.error(f"has a semi-continuous bound. {NOT_LINEAR}")
        if kind in _WITH_VALUE and len(rest) in (2, 3):
            value = self.text.number(self.line, rest.pop(), infinite=True)
            lower, upper = None if kind[0] == "U" else value, None if kind[0] == "L" else value
        elif kind in _WITHOUT_VALUE and 1 <= len(rest) <= 3:
            if len(rest) == 3 or (len(rest) == 2 and rest[0] in draft.columns and rest[1] not in draft.columns):
                self.text.number(self.line, rest.pop(), infinite=True)  # allowed, and without meaning
            lower, upper = _WITHOUT_VALUE[kind]
        else:
            raise self.error(f"{quoted(' '.join(words))} is not a bound. Write it like 'UP BOUND x 10'.")
        name = rest.pop()
        if name not in draft.columns:
            raise self.error(f"the column {quoted(name)} is not declared under COLUMNS. Check its name.")
        if rest:
            self._set(rest[0])
        column = draft.columns[name]
        for bound, bounds in ((lower, draft.lower), (upper, draft.upper)):
            if bound is not None and bounds.setdefault(column, bound) != bound:
                raise self.error(f"has a duplicate bound on {quoted(name)}, which differs from the first. Remove one.")
        draft.require_attainable(self.line, name, lower or 0.0, upper or 0.0)
        if kind in ("LI", "UI", "BV"):
            draft.integer.add(column)
        if kind == "UP" and value < 0:
            self.negative[name] = self.line

    def _finished(self) -> MatrixFile:
        draft = self.draft
        if self.objective is not None:
            if self.rows.get(self.objective) != _OBJECTIVE:
                self.line = self.row_lines[self.objective]
                raise self.error(f"OBJNAME gives {quoted(self.objective)}, which is not an N row. Check its name.")
            draft.offset = 0.0 - self.sides.get(self.objective, 0.0)
        for name, row in draft.rows.items():
            draft.row_bounds[row] = self._ends(self.kinds[row], self.sides.get(name, 0.0), self.widths.get(name))
            draft.require_attainable(self.row_lines.get(name, 0), name, *draft.row_bounds[row])
        for column in draft.integer - draft.lower.keys() - draft.upper.keys():
            draft.upper[column] = 1.0
        unbounded = [name for name in self.negative if draft.columns[name] not in draft.lower]
        draft.lower.update((draft.columns[name], -math.inf) for name in unbounded)
        if unbounded:
            logger.warning(
                f"{self.text.path}:{self.negative[unbounded[0]]}: the negative upper bound on {quoted(unbounded[0])} "
                "removes its lower bound of 0, as in MibS. Give it an MI or LO bound to say what you mean."
            )
        return draft.finished()

    @staticmethod
    def _ends(kind: str, side: float, width: decimal.Decimal | None) -> tuple[float, float]:
        if width is None or math.isinf(side):
            return (-math.inf if kind == "L" else side), (math.inf if kind == "G" else side)
        if kind == "L" or (kind == "E" and width < 0):
            return float(EXACT.subtract(decimal.Decimal(repr(side)), width.copy_abs())), side
        return side, float(EXACT.add(decimal.Decimal(repr(side)), width.copy_abs()))
