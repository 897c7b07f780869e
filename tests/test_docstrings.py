"""`help()` is enough to use the public interface, and its examples are true."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import pmhmc
from pmhmc.models.families import FAMILIES
from pmhmc.models.loading import KINDS
from pmhmc.samplers.methods import METHODS

PUBLIC = {
    name: getattr(package, name)
    for package in (pmhmc, pmhmc.models, pmhmc.plots)
    for name in package.__all__
    if name not in ("models", "plots")
}
# The methods that a user's subclass must define.
MEMBERS = {
    f"{name}.{member}": getattr(item, member)
    for name, item in PUBLIC.items()
    for member in sorted(getattr(item, "__abstractmethods__", ()))
}
CALLS = {
    name: item
    for name, item in (PUBLIC | MEMBERS).items()
    if not (inspect.isclass(item) and issubclass(item, Exception))
}
# The plots share their module's example.
EXAMPLES = {"pmhmc": pmhmc, "plots": pmhmc.plots} | {
    name: item for name, item in PUBLIC.items() if item.__module__ != "pmhmc.plots"
}
# SymPy's function classes have no signature of their own.
FORMULA_ARGUMENTS = {"expit": ["s"], "softplus": ["s"], "log_normal_cdf": ["z"]}


def section(item, title):
    pattern = rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)"
    found = re.search(pattern, inspect.cleandoc(item.__doc__), re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", CALLS)
def test_every_argument_and_result_is_described(name):
    item = CALLS[name]
    arguments = FORMULA_ARGUMENTS.get(name) or inspect.signature(item).parameters
    described = re.findall(r"(?m)^\**(\w+).*\n    \S", section(item, "Parameters"))
    assert described == [argument for argument in arguments if argument != "self"]
    assert section(item, "Returns" if inspect.isfunction(item) else "Raises") or (
        name in FORMULA_ARGUMENTS and section(item, "Returns")
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name):
    text = section(EXAMPLES[name], "Examples")
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, None)
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize(
    ("name", "registry"), [("GLMM", FAMILIES), ("sample", METHODS), ("load_model", KINDS)]
)
def test_help_lists_a_registry(name, registry):
    assert re.findall(r'(?m)^ +- "(\w+)": \S', PUBLIC[name].__doc__) == list(registry)


def test_the_command_lists_the_families_without_heavy_imports():
    command = [sys.executable, "-X", "importtime", "-m", "pmhmc", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ", ".join(FAMILIES) in " ".join(result.stdout.split())
    imported = set(re.findall(r"(?m)\| +(\w+)$", result.stderr))
    assert "argparse" in imported and not imported & {"numba", "sympy", "scipy"}
