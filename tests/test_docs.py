"""The README's and the docs' examples run, their links lead somewhere, and the tests that they cite exist."""

import doctest
import importlib
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from mpp_dist.study import Study
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_cited_tests_exist():
    cited = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    source = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    assert cited
    assert cited - set(re.findall(r"def (test_\w+)", source)) == set()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.name)
def test_study_examples_are_valid(page):
    rest = {
        "budget": 1,
        "variables": {"x": {"min": 0, "max": 1}},
        "objectives": {"f": "minimize", "g": "minimize"},
    }
    for text in blocks(page, "toml"):
        table = tomllib.loads(text)
        simulation = table.get("simulation", {})
        if not simulation.keys() & {"function", "command"}:
            table["simulation"] = {"command": "solver", **simulation}
        assert Study(folder=ROOT, **rest | table).as_table().keys() >= table.keys()


@pytest.mark.parametrize("name", ["README.md", "docs/python.md"])
def test_python_examples_run(tmp_path, name):
    (tmp_path / "example.py").write_text("\n".join(blocks(ROOT / name, "python")))
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "'height'" in done.stdout


def test_docstring_examples_run():
    files = [file for file in (ROOT / "mpp_dist").rglob("*.py") if ">>> " in file.read_text()]
    names = [
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for file in files
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


def test_the_readmes_commands_run(tmp_path):
    script = next(block for block in blocks(PAGES[0], "sh") if "mpp init" in block)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run(["bash", "-e", "-c", script], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "front.csv").read_text().startswith("id,status,feasible,")
    assert (tmp_path / "s/runs/truss/report.html").exists()
