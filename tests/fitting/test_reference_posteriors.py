"""The default sampler against posteriors that were computed without any of its code."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pmhmc
from pmhmc.fitting.results import scalar_draws
from tests.conftest import OUTSIDE
from tests.stand_ins import ELECTRICITY_TASTES
from tests.support import STANDARD_ERRORS, assert_mean, assert_mean_and_sd, importance_moments

# These have no stand-ins. Without them, other tests still have closed forms and quadrature.
WIDER = OUTSIDE / "wider" / "references.json"
QUICK = ["toenail", "epilepsy", "grouseticks"]
CROSSED = ["penicillin", "verbagg", "grouseticks", "immunisation"]
FURTHER = [*CROSSED, "wine", "owls", "kidney", "bacteria"] if WIDER.exists() else []


def fit_against_reference(name, outside_data, references, **options):
    spec = references[name]["model"]
    model = pmhmc.load_model(spec | {"data": outside_data / spec["data"]})
    fit = pmhmc.sample(model, progress=False, **options)
    expected = pd.DataFrame(references[name]["posterior"]).T
    found = pmhmc.summary(fit)
    return fit, found, (found.loc[expected.index] - expected).div(expected["sd"], axis=0)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=() if name in QUICK and seed == 1 else pytest.mark.slow)
        for name in ["toenail", "respiratory", "epilepsy", "mixture_glmm", *FURTHER]
        for seed in (1, 2, 3)
    ],
)
def test_defaults(name, seed, outside_data, references):
    if name in FURTHER:
        outside_data, references = WIDER.parent, json.loads(WIDER.read_text())
    _, found, errors = fit_against_reference(name, outside_data, references, seed=seed)
    # With a thousand effective draws, these bounds are more than four standard errors.
    assert errors["mean"].abs().max() < 0.15
    assert errors["sd"].abs().max() < 0.15
    assert found["r_hat"].max() <= 1.02


@pytest.mark.skipif(not FURTHER, reason="the kidney data are not here")
@pytest.mark.slow
def test_a_thin_tail_towards_no_frailty_traps_no_chain():
    """Without jumps that lead there, about one fit in ten had under 1,000 effective draws."""
    for seed in range(12):
        references = json.loads(WIDER.read_text())
        _, found, _ = fit_against_reference("kidney", WIDER.parent, references, seed=seed)
        assert found["ess_tail"].min() > 900


@pytest.mark.slow
def test_diffraction_visits_both_regimes(outside_data, references):
    fit, _, errors = fit_against_reference(
        "diffraction", outside_data, references, seed=1, draws=3000
    )
    assert fit.attrs["n_particles"] >= 16
    assert errors["mean"].abs().max() < 0.2
    narrow = fit["posterior"]["sigma"].values[..., None] < 0.3
    assert narrow.any(axis=1).all()
    assert_mean(narrow, references["diffraction"]["prob_sigma_below_0.3"])


@pytest.mark.slow
def test_sleepstudy_against_its_exact_marginal_posterior(outside_data):
    table = pd.read_csv(outside_data / "sleepstudy.csv")
    reactions = table.pivot(index="Subject", columns="Days", values="Reaction").to_numpy()
    design = np.column_stack([np.ones(10), np.arange(10)])

    def natural(theta):
        return np.concatenate(
            [
                theta[..., :2],
                np.exp(theta[..., 2:4]),
                np.tanh(theta[..., 4:5]),
                np.exp(theta[..., 5:]),
            ],
            axis=-1,
        )

    def log_posterior(theta):
        *beta, first, second, corr, sigma = natural(theta)
        between = np.outer([first, second], [first, second]) * [[1, corr], [corr, 1]]
        covariance = design @ between @ design.T + sigma**2 * np.eye(10)
        log_prior = -np.sum(np.square(beta)) / 2e6 - (first**2 + second**2 + sigma**2) / 2e4
        log_jacobian = theta[[2, 3, 5]].sum() + np.log1p(-(corr**2))
        law = stats.multivariate_normal(design @ beta, covariance)
        return law.logpdf(reactions).sum() + log_prior + np.log1p(-(corr**2)) + log_jacobian

    mean, sd, size = importance_moments(log_posterior, [250, 10, 3, 2, 0, 3], natural, 20_000)
    priors = {"beta": "normal(0, 1000)", "corr": "lkj(2)"}
    priors |= dict.fromkeys(["sd", "sigma"], "half_normal(100)")
    model = pmhmc.models.GLMM(
        table, "Reaction ~ Days + (Days | Subject)", "gaussian", priors=priors
    )
    fit = pmhmc.sample(model, seed=1, draws=4000, progress=False)
    assert_mean_and_sd(scalar_draws(fit["posterior"])[1], mean, sd, size)


@pytest.mark.slow
def test_electricity_near_the_simulated_likelihood_estimates(outside_data, has_real_data):
    attributes = list(ELECTRICITY_TASTES.index)
    model = pmhmc.models.MixedLogit(
        outside_data / "electricity.csv",
        choice="choice",
        person="id",
        situation="chid",
        random=attributes,
    )
    found = pmhmc.summary(pmhmc.sample(model, seed=1, progress=False))
    # xlogit's 600 simulation draws bias these, by up to two posterior sds. The stand-in is
    # simulated from them, so there they are the truth, which lies anywhere in the posterior.
    estimates = [*ELECTRICITY_TASTES["mean"], *ELECTRICITY_TASTES["sd"]]
    sds_allowed = 2.5 if has_real_data else STANDARD_ERRORS
    assert list(found.index) == [
        f"{part}[{name}]" for part in ("mean", "sd") for name in attributes
    ]
    assert found["r_hat"].max() <= 1.02
    assert (abs(found["mean"] - estimates) < sds_allowed * found["sd"]).all()


@pytest.mark.slow
def test_g_and_k_against_quadrature_of_its_abc_posterior():
    def quantile(z, a, b, g, k):
        return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z

    y, z = (
        quantile(np.random.default_rng(0).normal(size=120), 3, 1, 1, 0.4),
        np.linspace(-5, 5, 601),
    )

    def natural(theta):
        return np.where([False, True, False, True], np.exp(theta), theta)

    def log_posterior(theta):
        a, b, g, k = natural(theta)
        kernel = -(((y[:, None] - quantile(z, a, b, g, k)) / 0.4) ** 2) / 2
        log_prior = -(a**2) / 200 - b**2 / 50 - g**2 / 2 + 3 * np.log(k) - 10 * k
        return logsumexp(kernel - z**2 / 2, axis=1).sum() + log_prior + theta[1] + theta[3]

    mean, sd, size = importance_moments(log_posterior, [3, 0, 1, -1], natural, 4000)
    priors = {"a": "normal(0, 10)", "b": "half_normal(5)", "g": "normal(0, 1)", "k": "gamma(4, 10)"}
    model = pmhmc.models.GAndK({"y": y}, bandwidth=0.4, priors=priors)
    fit = pmhmc.sample(model, seed=1, draws=2000, progress=False)
    assert_mean_and_sd(scalar_draws(fit["posterior"])[1], mean, sd, size)
