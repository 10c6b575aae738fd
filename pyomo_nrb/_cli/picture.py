"""`sweep --plot`."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from pyomo_nrb._errors import OptionError
from pyomo_nrb._files.atomic import write_atomically
from pyomo_nrb._files.text import suffix_of

_FORMATS = (".png", ".svg", ".pdf", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def require_drawable(path: Path) -> None:
    from pyomo_nrb._plots.canvas import require_axes

    if suffix_of(path) not in _FORMATS:
        raise OptionError(f"{path}: is not named as a picture. End the name with one of {', '.join(_FORMATS)}.")
    require_axes(None)


def save(path: Path, records: Any, radius: Any) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a display

    from pyomo_nrb._plots.sweep import plot_sweep

    figure, buffer = Figure(figsize=(8, 4.8), layout="constrained"), io.BytesIO()
    plot_sweep(records, radius, figure.subplots())
    figure.savefig(buffer, format=suffix_of(path)[1:], dpi=150)
    write_atomically({path: buffer.getvalue()})
