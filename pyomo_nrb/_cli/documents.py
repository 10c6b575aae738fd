"""The JSON that commands write, and the saved solution that they read back."""

from __future__ import annotations

import json
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_nrb._checking.display import table
from pyomo_nrb._errors import InstanceFileError
from pyomo_nrb._files.instance import variables_of
from pyomo_nrb._files.text import INFINITE, MODEL_LIMIT, Text, quoted

FORMAT_VERSION = 1


def as_json(document: dict[str, Any]) -> str:
    """Strict JSON, which has no infinity and no NaN: those become null."""
    return json.dumps(_strict({"format_version": FORMAT_VERSION, **document}), indent=2, allow_nan=False)


def _strict(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _strict(value) for key, value in item.items()}
    if isinstance(item, (list, tuple)):
        return [_strict(value) for value in item]
    item = item.item() if hasattr(item, "item") else item  # NumPy's scalars
    return None if isinstance(item, float) and not math.isfinite(item) else item


def written_delta(delta: float | None) -> float | str | None:
    return None if delta is None or delta < 0 else "inf" if delta == math.inf else delta


def solution_part(model: Any, values: Any) -> dict[str, Any]:
    """The keys that hold a solution. `values` gives each variable's, and is None without a solution."""
    if values is None:
        return {"values": {}, "follower_variables": []}
    named = {name: values[variable] for name, variable in variables_of(model).items()}
    return {"values": named, "follower_variables": list(model.follower.y)}


def value_table(document: dict[str, Any]) -> list[str]:
    own = set(document["follower_variables"])
    rows = [(name, "follower" if name in own else "leader", x) for name, x in document["values"].items() if x]
    return table(("nonzero variable", "level", "value"), rows)


@dataclass(frozen=True)
class Saved:
    """A solution file. `values` is the one key that it must have."""

    path: Path
    document: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> Saved:
        text = Text(path, MODEL_LIMIT)

        def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            for key, times in Counter(key for key, _ in pairs).most_common(1):
                if times > 1:
                    raise InstanceFileError(f"{path}: gives {quoted(key)} twice. Remove one.")
            return dict(pairs)

        remedy = "Pass what 'solve --json' or 'solve --output' wrote."
        try:
            document = json.loads(text.content, object_pairs_hook=without_repeats, parse_int=float)
        except json.JSONDecodeError as error:
            raise text.error(error.lineno, f"is not JSON ({error.msg}). {remedy}") from None
        except RecursionError:
            document = None
        if not isinstance(document, dict) or not isinstance(document.get("values"), dict):
            raise InstanceFileError(f'{path}: has no "values" with a number for each variable. {remedy}')
        if document.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InstanceFileError(f"{path}: is not in format version {FORMAT_VERSION}. {remedy}")
        if not document["values"]:
            status = quoted(str(document.get("status", "unknown")))
            raise InstanceFileError(f"{path}: holds no solution; its status is {status}. Pass one that does.")
        if not isinstance(document.get("relax_integrality", False), bool):
            raise InstanceFileError(f'{path}: "relax_integrality" is neither true nor false. Correct it.')
        return cls(path, document)

    @property
    def is_relaxed(self) -> bool:
        return bool(self.document.get("relax_integrality"))

    def delta(self) -> float | None:
        delta = self.document.get("delta", math.nan)
        if delta is None or delta == "inf" or (isinstance(delta, float) and not math.isnan(delta)):
            return None if delta is None else float(delta)
        raise InstanceFileError(f'{self.path}: has no "delta" that is a number, "inf" or null. Pass --delta.')

    def assign(self, model: Any) -> None:
        values, variables = self.document["values"], variables_of(model)
        for name in [*values, *variables]:
            if name not in variables:
                fault = f"gives a value to {quoted(name)}, which the instance lacks. Is it this instance's solution?"
            elif name not in values:
                fault = f"has no value for {quoted(name)}. Is it this instance's solution?"
            elif not (isinstance(values[name], float) and abs(values[name]) < INFINITE):
                fault = f"the value of {quoted(name)} is not a finite number. Correct it."
            else:
                variables[name].set_value(values[name], skip_validation=True)
                continue
            raise InstanceFileError(f"{self.path}: {fault}")
