"""Run the examples, the docstrings' examples and the manual, and check what they show."""

import doctest
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis
from tests.manual import PAGES, PART, ROOT, disagreement, run_page


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


LONG_PAGES = "sequential", "multilevel", "cross-validation", "counts"


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    if script.stem == "pima_evidence":
        found = [float(value) for value in re.findall(r"age: (\S+) ±", printed)]
        assert found == pytest.approx([-257.233, -259.857], abs=0.01)
        assert Path("pima_evidence.png").stat().st_size > 0


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if page.stem in LONG_PAGES else [])
        for page in PAGES
        if PART.search(page.read_text("utf-8"))
    ],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_a_page_shows_what_its_code_prints(page):
    if "import bambi" in page.read_text("utf-8"):
        pytest.importorskip("bambi")
    assert not (faults := run_page(page)), "\n".join(faults)


@pytest.mark.parametrize(
    ("stored", "printed", "agrees"),
    [
        ("x: 1.00 ± 0.01", "x: 1.04 ± 0.012", True),
        ("x: 1.00 ± 0.01", "x: 1.10 ± 0.01", False),
        ("0.84 True", "0.85  True", True),
        ("0.84 True", "0.87 True", False),
        ("0.84 True", "0.84 False", False),
        ("3.0e-06", "3.0e-05", False),
    ],
)
def test_outputs_may_differ_by_chance_alone(stored, printed, agrees):
    assert (disagreement(stored, printed) is None) == agrees


def test_the_readme_repeats_the_measured_figures():
    readme, performance, trust = (
        (ROOT / name).read_text("utf-8")
        for name in ("README.md", "docs/performance.md", "docs/trust.md")
    )
    rows = re.findall(r"^\|.*\d s\b.*$", readme, re.M)
    assert len(rows) == 13 and all(row in performance for row in rows)
    covered = re.findall(r"^\| `\w+`[^|]*\| \d+ \| [\d.]+% \| ([\d.]+)%", trust, re.M)
    low, high = (choose(covered, key=float) for choose in (min, max))
    assert f"{low}% to {high}%" in readme


@pytest.mark.parametrize("name", pmis.__all__)
def test_a_docstring_has_an_example_that_runs(name):
    names, text = {"np": np, "pm": pm, "pmis": pmis}, getattr(pmis, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert example.examples and "doctest:" not in text
    assert not doctest.DocTestRunner().run(example).failed


def test_the_workflow_runs_the_readmes_command_and_the_changelog_has_this_version():
    [command] = re.findall(r"^.*venv.*-m pytest.*$", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert command in (ROOT / ".github/workflows/tests.yml").read_text("utf-8")
    assert f"## {pmis.__version__}" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: pymc_is\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(pmis.__all__)
