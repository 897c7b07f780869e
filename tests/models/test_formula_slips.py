"""Dots in own formulas, repeated random effects, and offsets that lack their log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmhmc
from pmhmc.models import GLMM
from tests.plots.support import fit_about

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

CASES = Path(__file__).parents[1] / "fixtures" / "labels"


def test_a_dot_in_an_own_formula_leaves_out_groups_offsets_and_weights():
    data = pd.read_csv(CASES / "dot_in_own_formula.csv").assign(
        n=lambda t: 1 + t.index % 3, w=lambda t: 1 + t.index % 2
    )
    formula, own = "count ~ x + offset(log(n)) + (1 | site)", {"zero": "~ ."}
    model = GLMM(data, formula, "zero_inflated_poisson", formulas=own, weights="w")
    assert model.design.own["zero"].names == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("(1 | site/plot) + (x || site)", "(1 | site/plot) + (0 + x | site)"),
        ("(1 | site/plot) + (1 | site)", "(1 | site/plot)"),
        ("(1 | site) + (x | site)", "(x | site)"),
    ],
)
def test_a_repeated_effect_is_dropped(written, meant):
    data = pd.read_csv(CASES / "plots_in_sites.csv")
    with pytest.warns(pmhmc.DataWarning, match="'Intercept' appears twice for site"):
        found = GLMM(data, f"y ~ x + {written}", "gaussian")
    expected = GLMM(data, f"y ~ x + {meant}", "gaussian")
    assert found.parameter_names == expected.parameter_names
    fit = fit_about(expected, spread=0.1, draws=3)
    for rows in (None, data[:5]):
        np.testing.assert_allclose(
            *(pmhmc.predict(m, fit, rows, groups="new", seed=1) for m in (found, expected))
        )


@pytest.mark.parametrize(("least", "most"), [(100, 700), (0.5, 6)])
def test_an_exposure_without_its_log(least, most):
    rng = np.random.default_rng(0)
    n = rng.uniform(least, most, 200)
    data = pd.DataFrame({"y": rng.poisson(9 * n / most), "n": n, "size": np.log(n) + 9})
    with pytest.warns(pmhmc.DataWarning, match=r"write offset\(log\(n\)\)"):
        GLMM(data, "y ~ offset(n)", "poisson")
    for offset, family in (("log(n)", "poisson"), ("size", "poisson"), ("n", "gaussian")):
        GLMM(data, f"y ~ offset({offset})", family)
