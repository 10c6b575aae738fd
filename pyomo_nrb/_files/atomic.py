"""Write files so that each is complete or as it was, whatever stops the program."""

from __future__ import annotations

import gzip
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pyomo_nrb._errors import InstanceFileError
from pyomo_nrb._files.text import FilePath, as_path


def require_writable(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse a path that cannot be written, or is one of `inputs`. Call it before the work that fills the file."""
    path = as_path(path)
    with _reporting(path):
        if any(same_file(path, source) for source in inputs):
            raise InstanceFileError(f"{path}: is also an input, and would be overwritten. Choose another name.")
        if path.exists() and not path.is_file():
            raise InstanceFileError(f"{path}: is a folder, a pipe or a device. Name an ordinary file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InstanceFileError(f"{path}: is read-only. Choose another name, or change its permissions.")
        probe = _temporary(Path(os.path.realpath(path)))
        probe.touch(exist_ok=False)
        probe.unlink()


def same_file(first: FilePath, second: FilePath) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def write_atomically(contents: Mapping[Path, str | bytes]) -> None:
    """Write all the files, or none if one fails. Text becomes UTF-8, and a name that ends in .gz is gzipped.

    A file that is replaced keeps its permissions, and a symbolic link keeps pointing at it.
    """
    with ExitStack() as cleanup, ExitStack() as undo:
        staged = []
        for path, content in contents.items():
            require_writable(path)
            data = content.encode() if isinstance(content, str) else content
            target = Path(os.path.realpath(path))
            new = _temporary(target)
            cleanup.callback(_remove, new)
            with _reporting(path), new.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, new)
                file.write(gzip.compress(data, mtime=0) if path.suffix.lower() == ".gz" else data)
                file.flush()
                os.fsync(file.fileno())
            staged.append((path, new, target))
        for path, new, target in staged:
            with _reporting(path):
                if not target.exists():
                    undo.callback(_remove, target)
                elif new is not staged[-1][1]:  # a later file may yet fail
                    old = _temporary(target)
                    cleanup.callback(_remove, old)
                    shutil.copy2(target, old)
                    undo.callback(os.replace, old, target)
                os.replace(new, target)
        undo.pop_all()


def _temporary(target: Path) -> Path:
    """In the target's folder, since a rename is atomic within one file system alone."""
    return target.parent / f".nrb-{secrets.token_hex(8)}.tmp"


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InstanceFileError(
            f"{path}: cannot be written ({error.strerror or error}). Check the folder, its permissions and its space."
        ) from None
