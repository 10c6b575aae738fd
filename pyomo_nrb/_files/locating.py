"""Find an instance's two files, given either or both."""

from __future__ import annotations

import logging
import os
import re
from pathlib import Path, PureWindowsPath

from pyomo_nrb._errors import InstanceFileError
from pyomo_nrb._files.text import AUXILIARY_LIMIT, FilePath, Text, as_path, quoted, suffix_of, without_gzip

logger = logging.getLogger(__name__)

_MODELS, _AUXILIARIES = (".mps", ".lp"), (".aux", ".txt")
_REFERENCE = re.compile(r"(?<!\S)@(MPS|LP)\s+(\S.*)", re.IGNORECASE)


def locate(first: FilePath, second: FilePath | None) -> tuple[Path, Path]:
    """The model file and the auxiliary file."""
    path, other = as_path(first), None if second is None else as_path(second)
    if other is not None and suffix_of(path) not in _MODELS and suffix_of(other) in _MODELS:
        path, other = other, path
    if other is None and suffix_of(path) in _AUXILIARIES:
        return _model_of(path), path
    if not os.path.isfile(path):
        Text(path, 0)  # says what is wrong with it
    if suffix_of(path) not in _MODELS:
        raise InstanceFileError(f"{path}: is not named as a model file. Pass a .mps or .lp file, gzipped or not.")
    other = other or next(iter(_beside(path, _AUXILIARIES)), None)
    if other is None:
        name = without_gzip(path).with_suffix(".aux").name
        raise InstanceFileError(f"{path}: has no auxiliary file {name} beside it. Name one with aux= or --aux.")
    return path, other


def is_model_file(path: str) -> bool:
    """By its name alone."""
    return bool(Path(path).name) and suffix_of(Path(path)) in _MODELS


def _beside(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """For each suffix, the file with the same stem, if there is one."""
    plain = without_gzip(path)
    spellings = ([end + gz for end in (suffix, suffix.upper()) for gz in ("", ".gz", ".GZ")] for suffix in suffixes)
    found = (next(filter(os.path.isfile, map(plain.with_suffix, ends)), None) for ends in spellings)
    return [file for file in found if file is not None]


def _model_of(auxiliary: Path) -> Path:
    text = Text(auxiliary, AUXILIARY_LIMIT)
    reference, beside = _REFERENCE.search(text.content), _beside(auxiliary, _MODELS)
    remedy = "Pass the model file, and name this one with aux= or --aux."
    if reference is None:
        if len(beside) != 1:
            found = "both an MPS and an LP file" if beside else "no MPS or LP file"
            raise InstanceFileError(f"{auxiliary}: has {found} of the same name beside it. {remedy}")
        return beside[0]

    # This class takes either kind of slash. A file from elsewhere must not lead us out of its own folder.
    named = PureWindowsPath(reference[2].strip().strip('"'))
    inside = not named.anchor and ".." not in named.parts
    for parts in [named.parts] * inside + [(named.name,)]:
        path = auxiliary.parent.joinpath(*parts)
        if named.name not in ("", ".."):
            stem = path if suffix_of(path) in _MODELS else path.with_name(f"{path.name}.{reference[1].lower()}")
            for found_path in filter(os.path.isfile, [stem, *_beside(stem, (suffix_of(stem),))]):
                return found_path
    line = text.content.count("\n", 0, reference.start(2)) + 1
    missing = f"names the model file {quoted(str(named.name))}, which is not beside it."
    if len(beside) != 1:
        raise text.error(line, f"{missing} {remedy}")
    logger.warning(f"{auxiliary}:{line}: {missing} Reading {beside[0].name} instead.")  # both were renamed
    return beside[0]
