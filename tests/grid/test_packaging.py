import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import yaml

from tests.grid.support import REPOSITORY


def test_the_conda_environment_lists_what_the_package_needs():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((REPOSITORY / "environment.yml").read_text())["dependencies"]
    needed = [f"python{project['requires-python']}", *project["dependencies"], "pip"]
    assert sorted(listed) == sorted(re.sub(r"\[.*\]", "", need) for need in needed)


def imported_modules():
    for path in (REPOSITORY / "pmhmc").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_imported_library_is_declared():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    extras = [needs for name, needs in project["optional-dependencies"].items() if name != "dev"]
    needed = [need for needs in (project["dependencies"], *extras) for need in needs]
    declared = {re.match(r"[\w-]+", need)[0] for need in needed}
    providers = packages_distributions()
    for module in set(imported_modules()) - sys.stdlib_module_names - {"pmhmc"}:
        names = {name.lower().replace("_", "-") for name in providers.get(module, [module])}
        assert names & declared, module


def test_no_module_is_imported_that_windows_lacks():
    assert not {"fcntl", "grp", "pty", "pwd", "resource", "termios"} & set(imported_modules())


def test_libraries_whose_internals_are_used_are_capped():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    capped = {re.match(r"[\w-]+", need)[0] for need in project["dependencies"] if "<" in need}
    assert capped >= {"llvmlite", "numba", "snakemake"}
