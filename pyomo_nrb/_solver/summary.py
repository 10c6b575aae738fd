"""`results.extra_info`, which shows itself as a short summary."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict

from pyomo_nrb._checking.display import Part, Shown
from pyomo_nrb._checking.report import constraint_table

_TIGHTEST = 5


class _Summary(Shown):
    __slots__ = ()

    def _parts(self: Any) -> list[Part]:
        gap = f"{self.gap:.2%}" if self.gap is not None and math.isfinite(self.gap) else "-"
        objective = "-" if self.objective is None else self.objective
        figures = self.status, objective, self.bound, gap, f"{self.history[-1][0]:.2f}", self.nodes, self.method
        parts: list[Part] = [
            self.message,
            *([f"Proof: {self.proof}"] if self.proof else []),
            (("status", "objective", "bound", "gap", "seconds", "nodes", "method"), [figures]),
        ]
        if self.report is not None:
            parts += constraint_table(self.report.constraints, _TIGHTEST, "report.constraints")
        return parts


class Info(_Summary, ConfigDict):
    """From `pyomo.contrib.solver`'s factory."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """The fields alone: a ConfigDict would take its parent along, which holds the model and the log's streams."""
        return info_of, (self.value(),)


def info_of(fields: dict[str, Any]) -> Info:
    info = Info(implicit=True)
    for name, value in fields.items():
        info[name] = value
    return info


class LegacyInfo(_Summary, Bunch):
    """From `pyomo.environ.SolverFactory`."""

    def __str__(self, *_: Any, **__: Any) -> str:  # a Bunch that holds this one passes its indentation
        return super().__str__()
