"""Generated code is taken from the cache only for the formulas that it was printed from."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import sympy

from pmhmc.estimators import generated
from pmhmc.models import GLMM
from pmhmc.models.families import FAMILIES
from pmhmc.numerics import cache
from pmhmc.symbolic import codegen
from pmhmc.symbolic.expressions import Component, Formulas, column, exp, latent, value

LAW = (Component.independent([0], [value(0)]),)


@pytest.fixture
def printings(tmp_path, monkeypatch):
    """Give an empty cache, and a list of the formulas that have been printed."""
    seen, print_code = [], codegen.print_code
    for module in (cache, generated):
        monkeypatch.setattr(module, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(codegen, "print_code", lambda *a: seen.append(a) or print_code(*a))
    return seen


def lifted(density):
    code = generated.generate.__wrapped__(Formulas(LAW, density), 1, 0)
    return code.lift_columns(np.array(1.0))


def test_a_change_to_the_formula_or_the_printer_prints_again(printings, monkeypatch):
    for rate in (2.0, 3.0, 2.0):
        assert lifted(exp(rate * column(0)) * latent(0)) == pytest.approx([np.exp(rate)])
    assert len(printings) == 2
    monkeypatch.setattr(generated, "sources_in", lambda _: ["an edited printer"])
    lifted(exp(2.0 * column(0)) * latent(0))
    assert len(printings) == 3


def test_a_damaged_entry_is_printed_again(printings, tmp_path):
    density = exp(2.5 * column(0)) * latent(0)
    lifted(density)
    [entry] = tmp_path.glob("printed_*.txt")
    entry.write_text(entry.read_text().replace("2.5", "2.6"))
    assert lifted(density) == pytest.approx([np.exp(2.5)])


def test_sympy_functions_of_one_name_are_not_mistaken_for_each_other(printings):
    for function in (np.sin, np.cos):
        own = type("own", (sympy.Function,), {"_imp_": staticmethod(function)})
        assert lifted(latent(0) * own(column(0))) == pytest.approx([function(1.0)])


@pytest.mark.slow
@pytest.mark.parametrize("large", [0, 10**7])
@pytest.mark.parametrize("family", FAMILIES)
def test_cached_columns_are_those_of_sympys_own_function(family, large):
    design = {"g": np.arange(12) // 4, "y": np.arange(12) % 2, "n": 3 + large}
    if FAMILIES[family].response == "count":
        design["y"] *= 3 + large
    if FAMILIES[family].response in ("positive", "unit", "survival"):
        design["y"] = (1 + design["y"]) / 3
    left = "prop(y, n)" if FAMILIES[family].response == "binomial" else "y"
    model = pickle.loads(pickle.dumps(GLMM(design, f"{left} ~ (1 | g)", family)))
    sizes, columns = (model._columns.shape[1], model._design.shape[1]), model._columns.T
    code, functions = codegen.print_code(model.formulas, *sizes)
    exec(code["columns"], functions, defined := {})
    with np.errstate(all="ignore"):
        ours = generated.generate(model.formulas, *sizes).lift_columns(*columns)
        np.testing.assert_array_equal(ours, defined.popitem()[1](*columns))


@pytest.mark.slow
def test_a_second_fit_prints_the_same_without_the_slow_imports(tmp_path):
    rng = np.random.default_rng(0)
    rows = [f"{rng.integers(2)},{rng.normal():.3f},{k // 8}" for k in range(240)]
    (tmp_path / "data.csv").write_text("\n".join(["y,x,g", *rows]))
    command = [sys.executable, "-X", "importtime", "-m", "pmhmc", "fit", tmp_path / "data.csv"]
    command += ["--formula", "y ~ x + (1 | g)", "--family", "bernoulli", "--seed", "1", "--quiet"]
    # The machine code of the usual cache is kept, since compiling it takes long.
    for entry in cache.cache_folder().glob("printed_*.txt"):
        entry.unlink(missing_ok=True)
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert "sd[Intercept]" in first.stdout and second.stdout == first.stdout
    imported = {line.rpartition("|")[2].strip() for line in second.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {
        "sympy",
        "scipy.interpolate",
        "scipy.optimize",
        "numba.np.linalg",
        "xarray",
    }
