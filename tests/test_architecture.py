"""The layers of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_is

ROOT = Path(pymc_is.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in ROOT.rglob("*.py")
}
TREES = {name: ast.parse(text) for name, text in SOURCES.items()}

#: What each folder may import, besides itself and the modules at the top of the package.
FAMILY = "_compat compiler core runtime model"
LAYERS = {
    "_compat": "",
    "compiler": "_compat",
    "core": "",
    "runtime": "_compat core",
    "model": "_compat compiler core runtime",
    "proposals": FAMILY,
    "latent": FAMILY,
    "selection": FAMILY,
    "sequential": FAMILY,
    "results": "_compat core selection._heredity selection.linear._subset_prior "
    "selection._summaries selection._design_matrix selection._families "
    "selection._formula",
    "plots": "_compat core results",
    "samplers": f"{FAMILY} proposals latent selection sequential results",
    "tools": f"{FAMILY} proposals results samplers",
    "workflows": f"{FAMILY} proposals latent results samplers",
}
#: Within a folder, these parts may not import those after them.
ORDERS = {
    "core": "_thresholds _protocols _particles _rounding weights errors _events mixtures mcmc "
    "modes smc proposals estimators paths audit auto",
    "compiler": "tape lowering llvm",
}
WITHOUT = {
    "core": "pymc pytensor xarray arviz pandas matplotlib",
    "compiler": "pymc xarray arviz pandas",
    "compiler.tape": "pytensor llvmlite",
    "runtime": "pymc pytensor xarray",
    "results": "pymc pytensor",
    "plots": "pymc pytensor",
    "samplers": "pytensor scipy numba",
}


def within(name, folders):
    return f"{name}.".startswith(tuple(f"{folder}." for folder in folders.split()))


def imported(module):
    """Yield the dotted name of all that a module imports, inside functions too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(folder):
    found = [(m, name) for m in TREES if within(m, folder) for name in imported(m)]
    assert found
    return found


def own_imports(folder):
    return [(m, name[8:]) for m, name in imports(folder) if name.startswith("pymc_is.")]


def test_every_folder_has_a_layer_and_a_row_in_the_manual():
    assert {name.partition(".")[0] for name in TREES if "." in name} == set(LAYERS)
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    assert all(f"`{folder}/`" in page for folder in LAYERS)


@pytest.mark.parametrize("page", ["architecture.md", "compiler.md"])
def test_the_files_that_the_manual_names_exist(page):
    project = Path(__file__).parents[1]
    named = re.findall(r"`([\w/]+(?:\.pyi?|/))`", (project / "docs" / page).read_text("utf-8"))
    bases = [project, ROOT, *(path for path in ROOT.iterdir() if path.is_dir())]
    assert named and [n for n in named if not any((base / n).exists() for base in bases)] == []


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_those_below_it(folder):
    allowed = f"{folder} {LAYERS[folder]} _budget _checks _progress _threads _version"
    assert [pair for pair in own_imports(folder) if not within(pair[1], allowed)] == []


@pytest.mark.parametrize("folder", ORDERS)
def test_the_parts_of_a_folder_are_in_order(folder):
    parts = [f"{folder}.{part}" for part in ORDERS[folder].split()]
    for place, part in enumerate(parts[1:], 1):
        earlier = [pair for pair in own_imports(folder) if within(pair[0], " ".join(parts[:place]))]
        assert [pair for pair in earlier if within(pair[1], part)] == []


@pytest.mark.parametrize("folder", WITHOUT)
def test_a_folder_does_without_the_libraries_above_it(folder):
    assert [pair for pair in imports(folder) if within(pair[1], WITHOUT[folder])] == []


def test_no_modules_import_each_other_in_a_circle():
    needs = {module: set() for module in TREES}
    for module, name in own_imports(" ".join(LAYERS)):
        needs[module].add(name if name in TREES else name.rpartition(".")[0])
    assert len(list(TopologicalSorter(needs).static_order())) >= len(TREES)


def test_private_names_of_libraries_stay_in_compat():
    outside = " ".join(set(LAYERS) - {"_compat"})
    foreign = [name for _, name in imports(outside) if not within(name, "pymc_is __future__")]
    assert [name for name in foreign if "._" in name or within(name, "numba.core")] == []
    private = re.compile(r"__pyx|\.container\b|\.input_storage\b|\.vm\b|\.maker\b")
    assert [m for m, text in SOURCES.items() if within(m, outside) and private.search(text)] == []


def test_each_class_name_has_one_meaning():
    classes = [n for tree in TREES.values() for n in ast.walk(tree) if isinstance(n, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_each_threshold_is_explained_used_and_defined_once():
    from pymc_is.core import _thresholds

    lines = SOURCES["core._thresholds"].splitlines()
    for node in TREES["core._thresholds"].body[1:]:
        assert lines[node.lineno - 2].startswith("#:")
    names = {name for name in vars(_thresholds) if name.isupper()}
    used = {name for _, name in own_imports(" ".join(LAYERS))}
    assert {name for name in names if f"core._thresholds.{name}" not in used} == set()
    for module in set(TREES) - {"core._thresholds"}:
        nodes = [node for node in ast.walk(TREES[module]) if isinstance(node, ast.Name)]
        assert not names & {n.id.lstrip("_") for n in nodes if isinstance(n.ctx, ast.Store)}


def test_importing_loads_no_heavy_library_beyond_those_of_pymc():
    code = (
        "import sys, pymc; before = set(sys.modules); from pymc_is import *; "
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "pymc_is" in loaded.split()
    assert not {"numba", "llvmlite", "matplotlib", "jax", "bambi", "dask"} & set(loaded.split())
