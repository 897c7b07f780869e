"""Residuals are uniform and independent if the model is right, and show it if it is not."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import ndtr, ndtri

import pmhmc
from pmhmc.models import GLMM, Gaussian, MixedLogit
from pmhmc.models.families import FAMILIES
from tests.plots.support import fit_about
from tests.support import STANDARD_ERRORS, choices

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")

RARE = 1e-5


def assert_uniform(residuals):
    assert stats.kstest(residuals, "uniform").pvalue > RARE
    assert abs(spread_score(residuals)) < STANDARD_ERRORS


def spread_score(residuals):
    return (np.mean(ndtri(residuals) ** 2) - 1) * np.sqrt(len(residuals) / 2)


def lag_score(residuals, group_size):
    z = ndtri(np.reshape(residuals, (-1, group_size)))
    return np.mean(products := z[:, 1:] * z[:, :-1]) * np.sqrt(products.size)


def fitted_residuals(data, formula, family):
    model = GLMM(data, formula, family)
    return pmhmc.residuals(model, pmhmc.sample(model, seed=1, chains=2, progress=False), seed=1)


def test_a_gaussian_rows_is_its_normal_chance():
    y = np.random.default_rng(0).normal(size=50)
    with pytest.warns(pmhmc.DataWarning, match="dropped"):
        model = GLMM({"y": [None, *y]}, "y ~ 1", "gaussian")
    fit = fit_about(model, {"beta[Intercept]": 0.3, "sigma": 2})
    found = pmhmc.residuals(model, fit, 1)
    assert list(found.index) == list(range(1, 51))
    np.testing.assert_allclose(found, ndtr((y - 0.3) / 2), atol=STANDARD_ERRORS * 0.5 / 4000**0.5)
    assert found.equals(pmhmc.residuals(model, fit, 1))
    assert not found.equals(pmhmc.residuals(model, fit, 2))


def test_a_residual_series_gives_its_innovations():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=7), "t": [1, 2, 5, 6, 2, 3, 5], "g": [*"aaaabbb"]})
    model = GLMM(data.iloc[order := rng.permutation(7)], "y ~ 1 + ar(t | g)", "gaussian")
    fit = fit_about(model, {"beta[Intercept]": 1, "sigma": 2, "rho[ar(t|g)]": 0.7})
    t, g = data.t.to_numpy(), data.g.to_numpy()
    root = np.linalg.cholesky(4 * 0.7 ** abs(t[:, None] - t) * (g[:, None] == g))
    expected = ndtr(np.linalg.solve(root, data.y - 1))
    np.testing.assert_allclose(pmhmc.residuals(model, fit), expected[order])


@pytest.mark.parametrize("name", FAMILIES)
def test_every_familys_are_uniform_at_the_truth(name, monkeypatch):
    monkeypatch.setattr("pmhmc.analysis.residuals._MOST_SIMULATIONS", 250)
    kind, rng = FAMILIES[name].response, np.random.default_rng(0)
    examples = {"binary": [0, 1], "unit": [0.2, 0.6]}.get(kind, [0, 1, 2, 5])
    data = {"y": rng.choice(examples, 1000), "z": rng.normal(size=1000)}
    data["y"] = data["y"] + (kind in ("positive", "survival"))
    formula = "cbind(y, 6 - y) ~ z" if kind == "binomial" else "y ~ z"
    first = GLMM(data, formula, name)
    fit = fit_about(first, {"beta[z]": 0.5}, draws=1)
    data["y"] = pmhmc.predict(first, fit, kind="response", seed=0).values[0, 0]
    fit.attrs.clear()
    assert_uniform(pmhmc.residuals(GLMM(data, formula, name), fit, 1))


@pytest.mark.parametrize("left", ["Surv(time, event)", "low | cens(code, high) + trunc(lb=0.3)"])
def test_censored_and_truncated_rows_are_uniform(left):
    rng = np.random.default_rng(0)
    y = rng.weibull(2, 1000)
    y = y[y > 0.3 * ("trunc" in left)]
    end, code = rng.uniform(0.4, 1.5, len(y)), rng.choice([0, 2], len(y))
    data = {"time": np.minimum(y, end), "event": y < end, "code": code}
    data["high"] = 0.3 + np.ceil(2 * (y - 0.3)) / 2
    data["low"] = np.where(code, data["high"] - 0.499999, y)
    model = GLMM(data, f"{left} ~ 1", "weibull")
    assert_uniform(pmhmc.residuals(model, fit_about(model, {"beta[Intercept]": 0, "shape": 2}), 1))


def test_a_table_of_frequencies_is_warned_of():
    model = GLMM({"y": [0, 1, 2], "n": [50, 30, 9]}, "y ~ 1", "poisson", weights="n")
    with pytest.warns(pmhmc.DataWarning, match="several equal observations"):
        pmhmc.residuals(model, fit_about(model))


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_they_are_uniform_and_independent_with_two_rows_a_group(terms):
    rng, g = np.random.default_rng(0), np.arange(2000) // 2
    data = {
        "y": rng.poisson(np.exp(rng.normal(2, 1, 1000)[g])),
        "g": g,
        "h": rng.permutation(g) % 9,
    }
    found = fitted_residuals(data, f"y ~ {terms}", "poisson")
    assert_uniform(found)
    assert abs(lag_score(found, 2)) < STANDARD_ERRORS


@pytest.mark.slow
def test_a_test_of_them_keeps_its_level_over_many_small_data_sets():
    rng, g, scores = np.random.default_rng(0), np.arange(120) // 3, []
    for seed in range(60):
        model = GLMM({"y": rng.normal(rng.normal(size=40)[g]), "g": g}, "y ~ (1 | g)", "gaussian")
        fit = pmhmc.sample(model, seed=seed, chains=2, progress=False)
        found = pmhmc.residuals(model, fit, seed)
        scores.append([spread_score(found), lag_score(found, 3)])
    assert (abs(np.mean(scores, axis=0)) < STANDARD_ERRORS / 60**0.5).all()
    assert (abs(np.std(scores, axis=0) - 1) < STANDARD_ERRORS / 120**0.5).all()


@pytest.mark.slow
def test_overdispersion_shows_with_two_rows_a_group():
    rng, g = np.random.default_rng(0), np.arange(600) // 2
    y = rng.poisson(np.exp(rng.normal(2, 1, 300)[g]) * rng.gamma(4, 1 / 4, 600))
    data = {"y": y, "g": g}
    assert spread_score(fitted_residuals(data, "y ~ (1 | g)", "poisson")) > STANDARD_ERRORS
    assert_uniform(fitted_residuals(data, "y ~ (1 | g)", "negative_binomial"))


@pytest.mark.slow
def test_autocorrelation_shows_until_it_is_modelled():
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=(30, 50)))[:, 30:] + rng.normal(size=(30, 1))
    data = {"y": y.ravel(), "g": np.arange(600) // 20, "t": np.arange(600) % 20}
    assert lag_score(fitted_residuals(data, "y ~ (1 | g)", "gaussian"), 20) > STANDARD_ERRORS
    for series in ("ar", "ar1"):
        found = fitted_residuals(data, f"y ~ (1 | g) + {series}(t | g)", "gaussian")
        assert_uniform(found)
        assert abs(lag_score(found, 20)) < STANDARD_ERRORS


@pytest.mark.slow
def test_choices_and_the_papers_gaussian_model_have_them():
    columns = {"choice": "choice", "person": "person", "situation": "situation"}
    choice = MixedLogit(choices(100), random=["a", "b"], fixed=["c"], **columns)
    for model in (choice, Gaussian(simulate={"n_groups": 500})):
        assert_uniform(pmhmc.residuals(model, pmhmc.sample(model, seed=1, progress=False), 1))
