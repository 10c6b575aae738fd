"""Private copies of the user's model, for studies that solve it under other tolerances."""

from __future__ import annotations

from typing import Any

from pyomo_nrb._errors import OptionError
from pyomo_nrb._modeling.block import override
from pyomo_nrb._modeling.extraction import read_copy, read_model
from pyomo_nrb._modeling.reading import Reading
from pyomo_nrb._options import configure
from pyomo_nrb._solver.config import require_consistent
from pyomo_nrb._solver.solver import Solver

Record = dict[str, Any]


class Values(dict[str, float]):
    """Variable values by name. A variable serves as a key too."""

    def __getitem__(self, key: Any) -> float:
        return super().__getitem__(getattr(key, "name", key))


class Copy:
    """`varied` are the positions of the followers whose delta the study sets."""

    def __init__(self, model: Any, follower: Any) -> None:
        self.reading = read_copy(model)
        every = list(range(len(self.reading.followers)))
        self.varied = every if follower is None else chosen_followers(read_model(model), follower)
        self.model = self.reading.model
        self._named = [(v.name, v) for v in self.reading.variables + self.reading.idle]

    def set_delta(self, delta: float | None) -> None:
        for j in self.varied:
            override(self.reading.followers[j], delta=delta)

    def solve(self, options: dict[str, Any]) -> Any:
        checked(options)
        return Solver().solve(self.model, **options).extra_info

    def record(self, info: Any) -> Record:
        """Of the solve that has just ended."""
        fields = {name: info[name] for name in ("status", "reason", "message", "objective", "bound")}
        return {**fields, "values": self.values() if is_verified(info) else None, "reused": False}

    def values(self) -> Values:
        return Values((name, variable.value) for name, variable in self._named)


def checked(options: dict[str, Any]) -> Any:
    """The solver's configuration for a study. Options that no solve could use are refused before any work."""
    if "load_solutions" in options:
        raise OptionError("load_solutions has no meaning here: the model is never changed. Leave it out.")
    config = configure(Solver().config, options)
    require_consistent(config)
    return config


def is_verified(info: Any) -> bool:
    """Whether a solve's `extra_info` comes with a verified solution."""
    return info.report is not None and bool(info.report.ok)


def chosen_followers(reading: Reading, follower: Any) -> list[int]:
    chosen = [
        j
        for j, block in enumerate(reading.followers)
        if follower is None or follower is block or follower is block.parent_component()
    ]
    if not chosen:
        raise OptionError(f"follower={follower} is not an active follower of this model. Pass one, or leave it out.")
    return chosen
