"""Simulated data follow the true values that are given, and are the released ones without any."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmhmc
from pmhmc.models import GLMM, Diffraction, Gaussian, MixtureGLMM
from pmhmc.models.diffraction import sinc_squared_variates
from pmhmc.models.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("error::pmhmc.DataWarning")


def response(model):
    return model._columns[:, 0]


def assert_near(values, expected):
    assert abs(np.mean(values) - expected) < 5 * stats.sem(values)


def test_without_a_truth_the_data_are_the_papers():
    rng = np.random.default_rng(3)
    y = rng.normal(rng.normal(rng.normal(0, 10**0.5), 0.1**0.5, 30), 1)
    np.testing.assert_allclose(response(Gaussian(simulate={"seed": 3})), y)
    rng = np.random.default_rng(3)
    y = rng.normal(1, 1, 100) + 0.1 * sinc_squared_variates(rng, 100)
    np.testing.assert_allclose(response(Diffraction(simulate={"seed": 3})), y)
    rng = np.random.default_rng(3)
    first = rng.random(500) < 0.8
    x = rng.normal(np.where(first, 0, 3), np.where(first, 10.0, 3.0) ** -0.5)
    beta = [-1.1671, 2.4665, -0.1918, -1.0080, 0.6212, 0.6524, 1.5410, 0.2653]
    eta = np.repeat(x, 6) + rng.normal(size=(3000, 8)) @ beta
    y = rng.random(3000) < special.expit(eta)
    np.testing.assert_array_equal(response(MixtureGLMM(simulate={"seed": 3})), y)


def test_the_papers_models_take_true_values():
    assert_near(response(Gaussian(simulate={"n_groups": 2000, "truth": {"theta": 7}})), 7)
    truth = {"mu": -4, "sigma": 3, "lambda": 1e-9}
    y = response(Diffraction(simulate={"n_groups": 2000, "truth": truth}))
    assert stats.kstest(y, stats.norm(-4, 3).cdf).pvalue > 1e-6
    truth = {"beta": 0, "mu": [-30, 0, 30], "precision": 1e6, "weight[0]": 0.6}
    y = response(MixtureGLMM(simulate={"n_groups": 2000, "group_size": 2, "truth": truth}))
    assert_near(y.reshape(-1, 2).mean(axis=1), 0.2 * 0.5 + 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_recovers_the_truth_in_every_family(family):
    truth = {"beta[Intercept]": 0.3, "beta[x]": -0.6, "sd[Intercept]": 0.7}
    truth |= {each.name: each.link.value_at(0.9) for each in FAMILIES[family].own}
    if family == "ordinal":
        truth |= {"threshold[1|2]": truth.pop("beta[Intercept]") - 2, "threshold[2|3]": 0.4}
        truth["threshold[3|4]"] = 0.9
    left = "cbind(y, n - y)" if FAMILIES[family].response == "binomial" else "y"
    simulate = {"seed": 1, "n_groups": 200, "group_size": 5, "truth": truth}
    model = GLMM(formula=f"{left} ~ x + (1 | g)", family=family, simulate=simulate)
    assert (model.n_groups, model.n_rows) == (200, 1000)
    found = pmhmc.summary(pmhmc.sample(model, chains=2, seed=1, progress=False))
    assert (abs(found["mean"] - pd.Series(truth)[found.index]) < 5 * found["sd"]).all()


def test_with_data_only_the_response_is_simulated_in_the_users_own_basis():
    table = pd.DataFrame(
        {"g": np.repeat(np.arange(3000), 3), "t": [10, 11, 12] * 3000, "y": np.nan}
    )
    truth = {"beta": [1, 2], "sd": [3, 0.5], "corr": -0.6, "sigma": 1e-9}
    model = GLMM(table, "y ~ t + offset(t^2) + (t | g)", "gaussian", simulate={"truth": truth})
    early, _, late = (response(model) - table.t.to_numpy() ** 2).reshape(-1, 3).T
    slopes = (late - early) / 2 - 2
    levels = early - 10 * (slopes + 2) - 1
    for values, expected in ((levels**2, 9), (slopes**2, 0.25), (levels * slopes, -0.9)):
        assert_near(values, expected)


@pytest.mark.parametrize("left", ["cbind(s, f)", "prop(s, n)", "cbind(s, n - s)"])
def test_trials_come_from_the_table_or_else_from_the_sizes(left):
    table = pd.DataFrame({"g": np.arange(40) // 4, "n": 5 + np.arange(40), "s": 2})
    table["f"], formula = table.n - table.s, f"{left} ~ (1 | g)"
    model = GLMM(table, formula, "binomial", simulate={})
    np.testing.assert_array_equal(model._columns[:, 1], table.n)
    assert (GLMM(None, formula, "binomial", simulate={"trials": 7})._columns[:, 1] == 7).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"simulate": None}, "either data or simulate"),
        ({"simulate": {"groups": 3}}, "Did you mean 'n_groups'"),
        ({"simulate": {"truth": [1]}}, "must map names"),
        ({"simulate": {"truth": {"beta[X]": 1}}}, r"Did you mean 'beta\[x\]'"),
        ({"simulate": {"truth": {"beta": [1, 2, 3]}}}, "it takes 2"),
        ({"simulate": {"truth": {"beta": "big"}}}, "finite numbers"),
        ({"simulate": {"truth": {"sd": -1}}}, "negative sd"),
        ({"simulate": {"truth": {"corr": -0.9}}}, "cannot hold together"),
        ({"simulate": {"truth": {"beta": 500}}}, "cannot be simulated"),
        ({"formula": "y ~ log(x) + (1 | g)"}, "standard normal"),
        ({"data": {"x": [1]}, "simulate": {"n_groups": 3}}, "keeps the table's rows"),
    ],
)
def test_mistakes(changes, words):
    spec = {"kind": "glmm", "formula": "y ~ x + (x + w | g)", "family": "poisson", "simulate": {}}
    with pytest.raises(pmhmc.InputError, match=words):
        pmhmc.load_model(spec | changes)


def test_weights_must_add_up():
    with pytest.raises(pmhmc.InputError, match="add up to 1"):
        MixtureGLMM(simulate={"truth": {"weight": [0.5, 0.6]}})
