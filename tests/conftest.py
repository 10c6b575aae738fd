import functools
import gc
import os
import shutil
import signal
import sysconfig
from pathlib import Path

import pyomo.environ as pyo
import pytest
from instances import save

from pyomo_nrb._cli import main

NOT_IN_BILEVELLIB = "instances/optima.csv", "instances/integer_optima.csv", "instances/formats", "cases", "applications"


@pytest.fixture(scope="session")
def shared():
    """The folder with `instances/` and `cases/`."""
    folder = os.environ.get("PYOMO_NRB_DATA")
    if not folder:
        pytest.skip("set PYOMO_NRB_DATA to the folder of public instances")
    return Path(folder)


def pytest_configure():
    """Workers and the processes that tests start have a core each, so threads of BLAS would only spin."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def pytest_collection_finish():
    """Pyomo's models keep the collector busy, which need not go through the libraries each time."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A clone of BilevelLib alone lacks the reference answers and the samples, so the tests that read those skip."""
    try:
        return (yield)
    except FileNotFoundError as error:
        if "shared" in item.funcargs and error.filename:
            for part in (item.funcargs["shared"] / name for name in NOT_IN_BILEVELLIB):
                if Path(error.filename).is_relative_to(part) and not part.exists():
                    pytest.skip(f"needs {part}")
        raise


@pytest.fixture(autouse=True)
def _python_hears_ctrl_c():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def files(tmp_path):
    """Saves an instance's two files, and returns the path of the model file."""
    return functools.partial(save, tmp_path)


@pytest.fixture
def run(capfd):
    """Runs the command line, requires its exit code, and returns what it printed."""

    def call(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        return capfd.readouterr()

    return call


@pytest.fixture
def nlp_solver():
    """Makes Pyomo's Ipopt interface: to Ipopt, or else to POUNCE, a port of it that pip can install."""

    def make():
        beside = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
        executable = shutil.which("ipopt", path=beside) or shutil.which("pounce", path=beside)
        if executable is None:
            pytest.skip("needs ipopt or pounce")
        return pyo.SolverFactory("ipopt", executable=executable)

    return make
