"""Names for files: valid in the format, distinct, and as close to the user's as that allows."""

from __future__ import annotations

import re
from collections.abc import Iterable

_LONGEST = 240  # solvers take 255 characters, and writers add a few
_NOT_MPS = re.compile(r"""[\s'"]|^[*$#@]""")
_NOT_LP = re.compile(r"[^A-Za-z0-9_.()]")
_RESERVED = re.compile(
    r"[\d.(]|inf|nan|(e\d*|e\d.*|(min|max)(imi[sz]e|imum)?|st\.?|s\.t\.|subject|such|bounds?|free|gen(erals?)?"
    r"|int(egers?)?|bin(ary|aries)?|semis?|sos[12]?|s[12]|end(ata)?|name|objsense|rows|columns|rhs|ranges"
    r"|marker|one_var_constant)$",
    re.IGNORECASE,
)


class Namer:
    """Hands out each name once."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._counts = dict.fromkeys(taken, 1)

    def __call__(self, wanted: str) -> str:
        name = wanted
        while name in self._counts:
            self._counts[wanted] += 1
            name = f"{wanted}_{self._counts[wanted]}"
        self._counts[name] = 1
        return name


def distinct(wanted: list[str], valid: list[str]) -> list[str]:
    """The valid form of each wanted name. A name that needed no change has the first claim."""
    first = {name: i for i, name in reversed(list(enumerate(valid))) if name == wanted[i]}
    namer = Namer(first)
    return [name if first.get(name) == i else namer(name) for i, name in enumerate(valid)]


def for_mps(name: str) -> str:
    """One word, which no MPS or auxiliary reader takes for a comment or a keyword."""
    return _NOT_MPS.sub("_", "".join(c if c.isprintable() else "_" for c in name[:_LONGEST])) or "_"


def for_any_solver(name: str) -> str:
    """A name that LP and MPS readers agree on: plain ASCII, and like no number or keyword."""
    name = _NOT_LP.sub("_", name[:_LONGEST].replace("[", "(").replace("]", ")"))
    return "_" + name if not name or _RESERVED.match(name) else name
