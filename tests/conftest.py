import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder with `instances/` and `cases/`."""
    folder = os.environ.get("PYOMO_NRB_DATA")
    if not folder:
        pytest.skip("set PYOMO_NRB_DATA to the folder of public instances")
    return Path(folder)
