"""Decode a file as people save it."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from pyomo_nrb._errors import InstanceFileError


def read_text(path: Path) -> str:
    """The file's text with plain newlines, whether it is gzipped, UTF-8 or UTF-16."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InstanceFileError(f"{path}: cannot be read ({reason}). Check the path and the file.") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InstanceFileError(f"{path}:{line}: is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InstanceFileError(f"{path}: is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
