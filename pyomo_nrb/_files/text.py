"""Decode a file as people save it, and point at the line of a fault."""

from __future__ import annotations

import codecs
import gzip
import math
import os
import re
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path

from pyomo_nrb._errors import InstanceFileError

FilePath = str | os.PathLike[str]

MEBIBYTE = 2**20
MODEL_LIMIT, AUXILIARY_LIMIT = 256 * MEBIBYTE, 32 * MEBIBYTE
INFINITE = 1e20
"""Solvers take a bound of this size for none."""

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_CONTENT = re.compile(r"\S[^\n]*")


class LineError(InstanceFileError):
    """`line` lets a reader that tries two layouts report the one that got further."""

    line = 0


class Text:
    """A file's text, with plain newlines."""

    def __init__(self, path: Path, limit: int) -> None:
        self.path = path
        self.content = self._decoded(_contents(path, limit))
        control = _CONTROL.search(self.content)
        if control:
            line = self.content.count("\n", 0, control.start()) + 1
            raise self.error(line, f"holds the control character {control[0]!r}. Pass a text file, or a gzipped one.")

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is not blank, after its number."""
        content, number, end = self.content, 1, 0
        for match in _CONTENT.finditer(content):
            number += content.count("\n", end, match.start())
            start, end = content.rfind("\n", end, match.start()) + 1, match.end()
            yield number, content[start:end]

    @property
    def last_line(self) -> int:
        return self.content.rstrip().count("\n") + 1

    def error(self, line: int, message: str) -> LineError:
        error = LineError(f"{self.path}:{line}: {message}")
        error.line = line
        return error

    def number(self, line: int, word: str, infinite: bool = False) -> float:
        try:
            value = float(word)
        except ValueError:
            fortran = re.fullmatch(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))[dD]([+-]?\d+)", word)
            value = float("e".join(fortran.groups())) if fortran else math.nan
        if math.isnan(value) or "_" in word or not word.isascii():
            raise self.error(line, f"{quoted(word)} is not a finite number. Write it like -1234.5 or 1.2e3.")
        if abs(value) < INFINITE:
            return value
        if not infinite:
            raise self.error(line, f"{quoted(word)} is not a finite number below {INFINITE:g}. Correct or rescale it.")
        return math.copysign(math.inf, value)

    def _decoded(self, data: bytes) -> str:
        encoding = _encoding(data)
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
            raise self.error(line, "is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
        # DOS ends a file with Ctrl-Z, and joining files leaves byte-order marks inside.
        return text.removesuffix("\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def quoted(word: str) -> str:
    """A word from a file, short enough for a message of one line."""
    word = word if len(word) <= 60 else word[:57] + "..."
    return f"'{word}'" if word.isprintable() else repr(word)


def as_path(path: FilePath) -> Path:
    if not isinstance(path, (str, os.PathLike)) or "\0" in os.fspath(path) or not Path(path).name:
        raise InstanceFileError(f"{path!r} is not the path of a file. Pass one.")
    return Path(path)


def without_gzip(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def suffix_of(path: Path) -> str:
    return without_gzip(path).suffix.lower()


def _contents(path: Path, limit: int) -> bytes:
    too_large = f"the limit of {limit / MEBIBYTE:g} MiB for such a file. Check that it is the right one."
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):  # opening a pipe could wait for ever
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InstanceFileError(f"{path}: is {kind}. Pass an ordinary file.")
        if status.st_size > limit:
            raise InstanceFileError(f"{path}: is larger than {too_large}")
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                return file.read(status.st_size)
            with gzip.open(file) as unpacked:
                unpacked.seek(limit)  # measures the contents without keeping them
                if unpacked.read(1):
                    raise InstanceFileError(f"{path}: unpacks to more than {too_large}")
                unpacked.seek(0)
                return unpacked.read()
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InstanceFileError(f"{path}: cannot be read ({reason}). Check the path and the file.") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Our formats start with an ASCII character, so a zero byte beside it marks UTF-16 just as well.
    return ("utf-16-le" if data[0] else "utf-16-be") if data[:2].count(0) == 1 else "utf-8"
