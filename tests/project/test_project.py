"""The manual's code runs, and imports follow the architecture."""

import ast
import re
import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_nrb

ROOT = Path(__file__).parents[2]
LAYERS = [
    ["_errors", "_version", "_options"],
    ["_problem"],
    ["_engines"],
    ["_verification"],
    ["_presolve"],
    ["_oracles"],
    ["_formulations"],
    ["_search"],
    ["_modeling", "_parallel"],
    ["_transformations"],
    ["_backends"],
    ["_checking"],
    ["_methods"],
    ["_solver"],
    ["_analysis"],
    ["_plots"],
    ["_files", "_batch", "_cli", "__init__", "__main__"],
]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize(
    "page", [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(p)], ids=lambda p: p.name
)
def test_the_manual(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert "assert " in code_of(page)
    exec(code_of(page), {})


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*pyomo_nrb.__all__, *(name for name in pyo.TransformationFactory if name.startswith("nrb."))]
    assert [name for name in names if not re.search(rf"(:: |`){re.escape(name)}\b", page)] == []


def test_every_page_is_in_the_navigation():
    listed = (ROOT / "docs/index.md").read_text(encoding="utf-8").splitlines()
    assert [page.name for page in ROOT.glob("docs/*.md") if page.stem not in listed] == ["index.md"]


def test_links_in_the_manual_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (page.name, anchor)


def test_the_architecture_page_has_the_layers():
    rows = re.findall(r"^\| (`_.*?) \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert [re.findall(r"`(\w+)`", row) for row in rows] == LAYERS


def test_the_example(capsys):
    runpy.run_path(str(ROOT / "examples/capacity.py"))
    output = capsys.readouterr().out
    assert "x = 1.0000, breaks" in output and "x = 1.2222, holds" in output


def test_the_command_line_page_has_every_flag():
    page = (ROOT / "docs/cli.md").read_text(encoding="utf-8")
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("pyomo_nrb/_cli/*.py"))
    assert [flag for flag in re.findall(r'"(--[a-z-]+)"', sources) if not re.search(f"`{flag}[` ]", page)] == []


def test_imports_go_one_way():
    rank = {name: i for i, names in enumerate(LAYERS) for name in names}
    paths = list((ROOT / "pyomo_nrb").rglob("*.py"))
    assert len(paths) > len(LAYERS)
    for path in paths:
        layer = path.relative_to(ROOT / "pyomo_nrb").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                package, *inside = getattr(node, "module", node.names[0].name).split(".")
                assert package != "pyomo_nrb" or rank[inside[0]] <= rank[layer], path
                assert package != "pyomo" or rank[layer] >= rank["_modeling"], path
