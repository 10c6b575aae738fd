"""The paper's instance sets: random ones, and MIPS and ALTMIPS from BilevelLib."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nrb._errors import InstanceFileError, OptionError
from pyomo_nrb._files.auxiliary import Auxiliary
from pyomo_nrb._files.instance import build_model, read_files
from pyomo_nrb._files.matrix import MatrixFile
from pyomo_nrb._files.text import FilePath

_SIZES = {"small": (5, 5, 5, 5), "medium": (10, 10, 10, 10), "large": (20, 10, 20, 20)}
"""Leader rows, follower rows, follower variables, leader variables."""
_MOVED = {"MIPS": 6, "ALTMIPS": 14}
_DENSITY = 0.4


def random_instance(size: str = "small", seed: int = 0, delta: Any = None, signed_costs: bool = False) -> Any:
    """A model from the paper's random sets, laid out as by `read_instance`. The same seed gives the same model.

    Each coefficient is 0 with probability 0.6 and otherwise uniform on [0, 1], so x = y = 0 solves the
    optimistic problem. Draws with a row that no decision can protect are discarded.

    Args:
        size: "small", "medium" or "large".
        seed: A nonnegative integer.
        delta: The follower's tolerance.
        signed_costs: Draw every cost from [-1, 1] and every right-hand side from [0, 1], and discard draws that
            are unbounded, so that the optimum is rarely at zero.

    Example:
        >>> m = random_instance("medium", seed=1, delta=0.1)
        >>> len(m.x), len(m.follower.y)
        (10, 10)
    """
    if size not in _SIZES:
        raise OptionError(f"size={size!r} is unknown. Choose one of {', '.join(_SIZES)}.")
    upper_rows, lower_rows, own, leaders = _SIZES[size]
    height, width = upper_rows + lower_rows, leaders + own
    rng = np.random.default_rng([seed, height, signed_costs])

    def draw(*shape: int) -> Any:
        return rng.random(shape) * (rng.random(shape) < _DENSITY)

    while True:
        matrix = draw(height, width)
        if signed_costs:
            limits, cost, own_cost = rng.random(height), rng.uniform(-1, 1, width), rng.uniform(-1, 1, own)
        else:
            limits, cost, own_cost = draw(height), draw(width), draw(own)
        # With nonnegative rows, a variable is bounded exactly if one of them holds it.
        held = matrix[upper_rows:, leaders:].any(axis=0)
        if signed_costs:
            usable = held.all() and matrix.any(axis=0).all()
        else:
            usable = (held | (own_cost > 0) | ~matrix[:upper_rows, leaders:].any(axis=0)).all()
        if usable:
            break
    file = MatrixFile(
        path=Path(f"{size}_{seed}.mps"),
        columns=[f"x{j}" for j in range(leaders)] + [f"y{j}" for j in range(own)],
        rows=[f"upper{i}" for i in range(upper_rows)] + [f"lower{i}" for i in range(lower_rows)],
        matrix=sparse.csr_array(matrix),
        column_bounds=(np.zeros(width), np.full(width, math.inf)),
        row_bounds=(np.full(height, -math.inf), limits),
        integer=np.zeros(width, dtype=bool),
        cost=cost,
        offset=0.0,
        maximise=False,
    )
    auxiliary = Auxiliary(list(range(leaders, width)), list(range(upper_rows, height)), own_cost.tolist(), False)
    return build_model(file, auxiliary, delta, relax_integrality=True)


def mips_instances(folder: FilePath, collection: str = "MIPS", delta: Any = None) -> Iterator[Any]:
    """The paper's MIPS or ALTMIPS models, two from each of DeNegre's instances in a copy of BilevelLib.

    Integrality is dropped, and the first or last 6 (MIPS) or 14 (ALTMIPS) follower rows become the leader's.
    A model's name is the instance's, followed by "+6", "-6", "+14" or "-14" for the first or the last rows.

    Args:
        folder: A copy of BilevelLib, or any folder with its `miblp_20_*` files somewhere below.
        collection: "MIPS" or "ALTMIPS".
        delta: The follower's tolerance.

    Example:
        >>> records = solve_many(mips_instances("BilevelLib", delta=0.1))  # doctest: +SKIP
    """
    moved = _MOVED.get(collection.upper())
    if moved is None:
        raise OptionError(f"collection={collection!r} is unknown. Choose MIPS or ALTMIPS.")
    paths = sorted(path for pattern in ("miblp_20_*.mps", "miblp_20_*.mps.gz") for path in Path(folder).rglob(pattern))
    if not paths:
        raise InstanceFileError(f"{folder}: holds no miblp_20_*.mps. Pass a copy of BilevelLib.")
    return (moved_rows(path, count, delta) for path in paths for count in (moved, -moved))


def moved_rows(path: Path, count: int, delta: Any) -> Any:
    """The relaxed instance with its first `count` follower rows as the leader's; the last, if it is negative."""
    file, auxiliary = read_files(path, None)
    rows = auxiliary.rows[count:] if count >= 0 else auxiliary.rows[:count]
    model = build_model(file, dataclasses.replace(auxiliary, rows=rows), delta, relax_integrality=True)
    model.name = f"{model.name}{count:+d}"
    return model
