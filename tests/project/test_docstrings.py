"""Every public name is documented, with its arguments and an example that runs; and importing stays light."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_nrb

ROOT = Path(__file__).parents[2]
PUBLIC = {name: getattr(pyomo_nrb, name) for name in pyomo_nrb.__all__ if name != "__version__"}


def arguments_of(thing):
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing)]
    parameters = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    return [name for name in parameters if name not in ("self", "args", "kwargs")]


def run_examples(text, name):
    matplotlib.use("agg")
    examples = doctest.DocTestParser().get_doctest(text, {"pyo": pyo, **PUBLIC}, name, None, None)
    failed = doctest.DocTestRunner().run(examples).failed
    pyplot.close("all")
    assert not failed
    return len(examples.examples)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert [x for x in arguments_of(thing) if not re.search(rf"^    \**{x}: ", text, re.MULTILINE)] == []
    assert run_examples(text, name) or issubclass(thing, pyomo_nrb.NRBError)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_solve_documents_every_option_and_field(factory, monkeypatch):
    monkeypatch.chdir(ROOT)
    solver = factory("nrb")
    text = inspect.cleandoc(solver.solve.__doc__)
    fields = solver.solve(pyomo_nrb.read_instance("examples/capacity.lp")).extra_info
    assert [x for x in [*solver.config, *fields] if not re.search(f"^    {x}: |`{x}`", text, re.MULTILINE)] == []
    assert run_examples(text, "solve")


def test_a_linear_solve_from_the_command_line_loads_no_other_engine_and_no_picture():
    code = (
        "import sys; from pyomo_nrb._cli import main; main(['solve', 'examples/capacity.lp', '--delta', '0.5']);"
        "print(sorted({'pyscipopt', 'clarabel', 'cdd', 'matplotlib', 'pyomo_nrb._plots'} & set(sys.modules)))"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).splitlines()
    assert lines[0].endswith("optimal") and lines[-1] == "[]"
