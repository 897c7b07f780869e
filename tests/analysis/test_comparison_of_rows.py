"""`compare` where rows have weights, say nothing, or are written in two ways."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmhmc
from pmhmc.models import GLMM

pytestmark = pytest.mark.slow

COUNTED = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "labels" / "compare_frequency.csv")


def with_fit(*arguments, **options):
    model = GLMM(*arguments, **options)
    return model, pmhmc.sample(model, seed=1, progress=False)


@pytest.mark.parametrize("family", ["bernoulli", "binomial"])
def test_a_table_of_frequencies_is_compared_as_the_rows_that_it_stands_for(family):
    formulas = ["y ~ 1", "y ~ a", "y ~ a * c"]
    fits = {formula: with_fit(COUNTED, formula, family, weights="n") for formula in formulas}
    table = pmhmc.compare(fits).loc[formulas]
    np.testing.assert_allclose(table["elpd"], [-416.8, -401.4, -403.0], atol=0.4)
    rows = COUNTED.loc[COUNTED.index.repeat(COUNTED.n)]
    same_draws = {
        formula: (GLMM(rows, formula, family), fit.copy()) for formula, (_, fit) in fits.items()
    }
    for _, fit in same_draws.values():
        del fit.attrs["data_fingerprint"]
    columns = ["elpd", "elpd_se", "elpd_diff", "diff_se", "p_loo"]
    expected = pmhmc.compare(same_draws).loc[formulas]
    np.testing.assert_allclose(table[columns], expected[columns], atol=1e-6)


def test_rows_that_no_parameter_affects_and_too_few_draws():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60) * (np.arange(60) >= 10)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(x / 3))})
    model, fit = with_fit(data, "y ~ 0 + x", "poisson")
    logs = pmhmc.log_likelihood(model, fit).values.reshape(-1, 60)
    raw = -np.log(np.exp(-logs).mean(axis=0)).sum()
    assert pmhmc.compare({"m": (model, fit)})["elpd"].item() == pytest.approx(raw, abs=0.1)
    with pytest.raises(pmhmc.InputError, match="'m' has 20 draws, too few"):
        pmhmc.compare({"m": (model, fit.isel(draw=slice(5)))})


def test_successes_and_their_proportion_are_one_response():
    rng = np.random.default_rng(0)
    n = rng.integers(5, 12, 80)
    data = pd.DataFrame({"n": n, "k": rng.binomial(n, 0.4)}).assign(p=lambda t: t.k / t.n)
    table = pmhmc.compare(
        {
            "pair": with_fit(data, "cbind(k, n - k) ~ 1", "binomial"),
            "share": with_fit(data, "p ~ 1", "binomial", weights="n"),
        }
    )
    assert table["elpd"]["pair"] == pytest.approx(table["elpd"]["share"], abs=0.2)
