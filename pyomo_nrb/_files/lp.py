"""Read the linear part of the CPLEX LP format."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_nrb._files.matrix import NOT_LINEAR, Draft, MatrixFile
from pyomo_nrb._files.names import Namer
from pyomo_nrb._files.text import LineError, Text, quoted

logger = logging.getLogger(__name__)

_SENSE = re.compile(r"\s*(?:(?P<minimise>min)|(?P<maximise>max))(?:imi[sz]e|imum)?\b(?:\s*:)?", re.IGNORECASE)
# A heading starts its line. Before a colon, a comparison or "free", the same word is a name.
_HEADING = re.compile(
    r"\s*(?:(?P<rows>subject\s+to:?|such\s+that:?|s\.t\.|st\.?)|(?P<bounds>bounds?)|(?P<binary>bin(?:ary|aries)?)"
    r"|(?P<other>semi-continuous|semis?|sos|general\s+constraints|lazy\s+constraints|user\s+cuts)"
    r"|(?P<integer>gen(?:erals?)?|integers?)|(?P<end>end))(?!\S)(?!\s*(?:[:<>=]|free\b))",
    re.IGNORECASE,
)
_TOKEN = re.compile(
    r"(?P<label>[^\s:<>=]{1,255})\s*:|(?P<sign>[+-])|(?P<relation><=?|>=?|=[<>=]?)"
    r"|(?P<number>(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?(?![\d.,])|inf(?:inity)?(?![^\s<>=]))"
    # Gurobi writes names with an index in brackets.
    r"|(?P<name>[^\s\d.,+\-*/^<>=:\[\]\u2212\u2013\u2264\u2265](?:[^\s+\-*^<>=:\[\]]+|\[[^\s\[\]]*\])*)"
    r"|(?P<times>\*)|(?P<unknown>\S+)",
    re.IGNORECASE,
)
_HEADINGS = ("minimise", "maximise", "rows", "bounds", "binary", "integer", "other", "end")


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def read_lp(text: Text) -> MatrixFile:
    if not re.search(r"^[^\S\n]*END\b", text.content, re.IGNORECASE | re.MULTILINE):
        raise text.error(text.last_line, "ends without END. Is the file complete?")
    return _Reader(text).read()


def _tokens(text: Text) -> Iterator[_Token]:
    pattern = _SENSE
    for number, line in text.lines():
        line = line.partition("\\")[0]
        heading = pattern.match(line)
        if heading:
            pattern = _HEADING
            yield _Token(str(heading.lastgroup), heading[0].strip(), number)
        for match in _TOKEN.finditer(line, heading.end() if heading else 0):
            yield _Token(str(match.lastgroup), match[str(match.lastgroup)], number)


class _Reader:
    def __init__(self, text: Text) -> None:
        self.text, self.draft, self.tokens = text, Draft(text), _tokens(text)
        self.beyond = _Token("beyond", "the end of the file", text.last_line)
        self.last, self.next = self.beyond, next(self.tokens, self.beyond)
        self.labels: dict[str, int] = {}
        self.binary: set[int] = set()
        self.unused: list[_Token] = []
        self.by_xpress = "\n\\FICO Xpress" in text.content[:4096]
        self.last_terms: dict[int, float] | None = None

    def accept(self, kind: str) -> bool:
        if self.next.kind != kind:
            return False
        self.last, self.next = self.next, next(self.tokens, self.beyond)
        return True

    def expect(self, kind: str, expected: str) -> _Token:
        if not self.accept(kind):
            raise self.unexpected(expected)
        return self.last

    def unexpected(self, expected: str) -> LineError:
        if self.next.text.startswith(("[", "^")):
            return self.text.error(self.next.line, f"has a quadratic term. {NOT_LINEAR}")
        if self.last is self.beyond:
            return self.text.error(self.next.line, f"expected {expected}, not {quoted(self.next.text)}. Correct it.")
        # What is missing at the end of a line shows only on the next.
        line = self.last.line if self.next.kind in ("label", *_HEADINGS) else self.next.line
        found = f"after {quoted(self.last.text)}, not {quoted(self.next.text)}"
        return self.text.error(line, f"expected {expected} {found}. Correct it.")

    def read(self) -> MatrixFile:
        draft = self.draft
        draft.maximise = self.accept("maximise")
        if not draft.maximise:
            self.expect("minimise", "Minimize or Maximize")
        self.accept("label")
        draft.cost, draft.offset = self._expression()
        entries = {"rows": self._row, "bounds": self._bound, "binary": self._binary, "integer": self._integer}
        if self.next.kind not in _HEADINGS:
            raise self.unexpected("a sign or Subject To")
        while not self.accept("end"):
            heading = self.next
            self.accept(heading.kind)
            while self.next.kind not in _HEADINGS:
                if self.next is self.beyond:
                    raise self.unexpected("END")
                if heading.kind not in entries:
                    raise self.text.error(heading.line, f"has a section {quoted(heading.text)}. {NOT_LINEAR}")
                entries[heading.kind]()
        if self.next is not self.beyond:
            raise self.text.error(self.next.line, f"{quoted(self.next.text)} comes after END. Remove it, or rename it.")
        return self._finished()

    def _finished(self) -> MatrixFile:
        draft = self.draft
        namer, names = Namer(self.labels), {row: label for label, row in self.labels.items()}
        draft.rows = {names.get(row) or namer(f"c{row + 1}"): row for row in draft.row_bounds}
        for column in self.binary:
            draft.lower[column] = max(0.0, draft.lower.get(column, 0.0))
            draft.upper[column] = min(1.0, draft.upper.get(column, 1.0))
        for token in self.unused[:1]:
            logger.warning(
                f"{self.text.path}:{token.line}: {quoted(token.text)} is in no row and not in the objective. "
                "Check its name."
            )
        return draft.finished()

    def _sign(self) -> float:
        sign = 1.0
        while self.accept("sign"):
            sign = -sign if self.last.text == "-" else sign
        return sign

    def _limit(self) -> float:
        sign, token = self._sign(), self.expect("number", "a number")
        return sign * self.text.number(token.line, token.text, infinite=True) + 0.0

    def _relation(self) -> int:
        """1 if the left is at most the right, -1 if at least, and 0 if they are equal."""
        text = self.expect("relation", "a sign or a comparison").text
        return ("<" in text) - (">" in text)

    def _expression(self, infinite: bool = False) -> tuple[dict[int, float], float]:
        """The coefficients by column, and the constant."""
        terms: dict[int, float] = {}
        constant, more = 0.0, self.next.kind in ("sign", "number", "name")
        while more:
            value, has_name = self._sign(), True
            if self.accept("number"):
                number = self.last
                has_name = self.accept("times") or self.next.kind == "name"
                value *= self.text.number(number.line, number.text, infinite and not (has_name or terms or constant))
            if has_name:
                name = self.expect("name", "a variable").text
                column = self.draft.columns.setdefault(name, len(self.draft.columns))
                terms[column] = terms.get(column, 0.0) + value
            else:
                constant += value
            more = self.next.kind == "sign" and math.isfinite(constant)
        return terms, constant

    def _row(self) -> None:
        draft, row, line = self.draft, len(self.draft.row_bounds), self.next.line
        name = self.next.text
        labelled = self.accept("label")
        if labelled:
            if self.labels.setdefault(name, row) != row:
                raise self.text.error(line, f"the row {quoted(name)} is declared twice. Give each a name of its own.")
        elif row and self.last.line == line and self.last.kind != "rows":
            raise self.unexpected("a new line, as only a number may follow a comparison,")
        starts_with_term = self.next.kind != "relation"
        terms, constant = self._expression(infinite=True)
        relation = self._relation()
        if starts_with_term and not terms:  # a range: number <= terms <= number
            sides = [(-relation, constant)]
            terms, constant = self._expression()
            if terms:
                sides.append((self._relation(), self._limit()))
                self._require_range(line, sides)
        else:
            sides = [(relation, self._limit())]
        lower = max((limit for side, limit in sides if side <= 0), default=-math.inf) - constant
        upper = min((limit for side, limit in sides if side >= 0), default=math.inf) - constant
        draft.require_attainable(line, name, lower, upper)
        if lower > upper:
            raise self.text.error(line, f"the range from {lower:g} to {upper:g} is empty. Correct its ends.")
        if self.by_xpress and not labelled and terms == self.last_terms:  # the other end of a range
            least, most = draft.row_bounds[row - 1]
            draft.row_bounds[row - 1] = max(least, lower), min(most, upper)
            return
        draft.row_bounds[row], self.last_terms = (lower, upper), terms
        for column, value in terms.items():
            draft.add_entry(row, column, value)

    def _require_range(self, line: int, sides: list[tuple[int, float]]) -> None:
        if len(sides) == 2 and sides[0][0] * sides[1][0] != -1:
            raise self.text.error(line, "has two comparisons that do not make a range. Write it like 1 <= x <= 2.")

    def _declared(self) -> int:
        token = self.expect("name", "a variable")
        if token.text not in self.draft.columns:
            self.unused.append(token)
        return self.draft.columns.setdefault(token.text, len(self.draft.columns))

    def _bound(self) -> None:
        sides = []
        if self.next.kind != "name":
            limit = self._limit()
            sides.append((-self._relation(), limit))
        column, (_, name, line) = self._declared(), self.last
        if not sides and self.next.text.lower() == "free" and self.accept("name"):
            sides = [(-1, -math.inf), (1, math.inf)]
        elif not sides or self.next.kind == "relation":
            if self.next.kind != "relation":
                raise self.text.error(line, f"{quoted(name)} is neither a section nor a bound like x <= 2. Correct it.")
            sides.append((self._relation(), self._limit()))
        self._require_range(line, sides)
        for side, limit in sides:
            self.draft.require_attainable(line, name, limit if side <= 0 else 0, limit if side >= 0 else 0)
            if side <= 0:
                self.draft.lower[column] = limit
            if side >= 0:
                self.draft.upper[column] = limit

    def _integer(self) -> None:
        self.draft.integer.add(self._declared())

    def _binary(self) -> None:
        column = self._declared()
        self.draft.integer.add(column)
        self.binary.add(column)
