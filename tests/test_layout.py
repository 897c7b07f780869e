"""Imports run one way: a package uses only those above it in the table of docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parent.parent
SOURCE = REPOSITORY / "pmhmc"
PAGE = (REPOSITORY / "docs" / "architecture.md").read_text("utf-8")
ORDER = re.findall(r"^\| `(\w+)` \|", PAGE.split("\n## ")[0], re.MULTILINE)


def imported_names(file):
    """Imports inside functions and for type checking count too."""
    package = ".".join(file.parent.relative_to(REPOSITORY).parts)
    names = []
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return [name for name in names if name.startswith("pmhmc.")]


def imported_packages(file):
    return {name.split(".")[1] for name in imported_names(file)}


def test_the_table_lists_every_package():
    assert sorted(ORDER) == sorted(file.parent.name for file in SOURCE.glob("*/__init__.py"))


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_none_below_it(package):
    below = set(ORDER[ORDER.index(package) + 1 :])
    wrong = {
        str(file.relative_to(SOURCE)): found
        for file in (SOURCE / package).rglob("*.py")
        if (found := imported_packages(file) & below)
    }
    assert not wrong


@pytest.mark.parametrize("package", ["symbolic", "data", "samplers", "tuning"])
def test_a_packages_modules_import_in_no_circle(package):
    files = {f"pmhmc.{package}.{file.stem}": file for file in (SOURCE / package).glob("*.py")}
    graph = {
        module: {".".join(name.split(".")[:3]) for name in imported_names(file)} & files.keys()
        for module, file in files.items()
    }
    assert any(graph.values())
    TopologicalSorter(graph).prepare()  # its CycleError lists a circle


def test_the_files_that_the_page_names_exist():
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", PAGE)
    assert named
    assert not [path for path in named if not (SOURCE / path).exists()]
