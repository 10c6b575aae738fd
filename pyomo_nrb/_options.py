"""Apply keyword arguments to a Pyomo CONFIG block, with errors of our own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_nrb._errors import OptionError


def configure(config: Any, options: Mapping[str, Any]) -> Any:
    """A copy of `config` with `options` set."""
    result = config(preserve_implicit=True)
    for name, value in options.items():
        if name not in result:
            raise OptionError(f"Unknown option '{name}'. The options are: {', '.join(sorted(result))}.")
        try:
            result[name] = value
        except (ValueError, TypeError) as error:
            reason = str(error).strip().splitlines()[-1].strip()
            raise OptionError(f"Option {name}={value!r} cannot be used: {reason}") from None
    return result
