"""Variance shares against arithmetic at known parameters."""

import numpy as np
import pandas as pd
import pytest

import pmhmc
from pmhmc.analysis.shares import ROW_VARIANCES
from pmhmc.models import GLMM, MixtureGLMM
from pmhmc.models.families import FAMILIES, Row
from tests.plots.support import fit_about

RNG, SIZE = np.random.default_rng(0), 60
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(2, SIZE),
        "z": RNG.normal(3, 1, SIZE),
        "w": RNG.integers(1, 4, SIZE),
        "g": np.arange(SIZE) // 6,
        "h": RNG.integers(10, size=SIZE),
        "t": np.arange(SIZE) % 6,
    }
)
Z = DATA.z.to_numpy()


def shares(formula, family, truth, data=DATA, **options):
    model = GLMM(data, formula, family, **options)
    return pmhmc.variance_shares(model, fit_about(model, {"beta[z]": 0.5} | truth, draws=2))["mean"]


def assert_shares(found, own, terms, fixed=0.25 * Z.var(ddof=1)):  # noqa: B008
    random = sum(terms.values())
    total = fixed + random + own
    expected = {
        "r2_marginal": fixed / total,
        "r2_conditional": (fixed + random) / total,
        "icc": random / (random + own),
    } | {name: each / total for name, each in terms.items()}
    assert list(found.index) == list(expected)
    np.testing.assert_allclose(found, list(expected.values()))


def test_slopes_crossed_factors_and_a_series():
    truth = {"sd[Intercept|g]": 2, "sd[z|g]": 0.3, "corr[Intercept, z|g]": -0.4, "sigma": 1.5}
    truth |= {"sd[Intercept|h]": 0.7, "sd[ar1(t)]": 0.6}
    found = shares("y ~ z + (z | g) + (1 | h) + ar1(t)", "gaussian", truth)
    of_slopes = np.mean(4 - 2 * 0.4 * 0.6 * Z + 0.09 * Z**2)
    assert_shares(found, 2.25, {"g": of_slopes, "h": 0.49, "ar1(t)": 0.36})


def test_a_residual_series_is_the_rows_own_variance():
    found = shares("y ~ z + (1 | g) + ar(t | g)", "gaussian", {"sd[Intercept|g]": 1, "sigma": 2})
    assert_shares(found, 4, {"g": 1})


def test_memberships_and_known_covariances():
    covariance = pd.DataFrame(3 * np.eye(6) + 1)
    model = GLMM(
        DATA, "y ~ z + (1 | mm(g, h)) + (1 | gr(t, cov=A))", "gaussian", matrices={"A": covariance}
    )
    truth = dict.fromkeys(model.parameter_names, 1) | {"beta[z]": 0.5}
    found = pmhmc.variance_shares(model, fit_about(model, truth, draws=2))["mean"]
    of_members = np.where(DATA.g == DATA.h, 1, 0.5).mean()
    assert_shares(found, 1, dict(zip(found.index[3:], [of_members, 4], strict=True)))


def test_a_formula_for_sigma_is_averaged():
    truth = {"beta_sigma[Intercept]": -1, "beta_sigma[z]": 0.2}
    found = shares("y ~ z", "gaussian", truth, formulas={"sigma": "~ z"})
    assert_shares(found, np.exp(2 * (0.2 * Z - 1)).mean(), {})


@pytest.mark.parametrize(("link", "own"), [("logit", 3), ("probit", np.pi**2), ("cloglog", 6)])
def test_one_trial_has_the_variance_of_its_link(link, own):
    found = shares("I(y > 1) ~ z + (1 | g)", "bernoulli", {"sd[Intercept]": 2}, link=link)
    assert_shares(found, np.pi**2 / own, {"g": 4})


def test_an_offset_sets_the_counts_size_and_explains_nothing():
    truth = {"beta[Intercept]": -1, "sd[Intercept]": 0.8}
    found = shares("y ~ z + offset(log(w)) + (1 | g)", "poisson", truth)
    assert_shares(found, np.log1p(1 / np.mean(DATA.w * np.exp(0.5 * Z - 1 + 0.32))), {"g": 0.64})


def test_weights_are_repeated_rows():
    truth = {"beta[Intercept]": 0, "sd[Intercept]": 1, "sd[z]": 0.2}
    given = ("y ~ z + (z || g)", "poisson", truth)
    repeated = shares(*given, DATA.loc[DATA.index.repeat(DATA.w)])
    np.testing.assert_allclose(shares(*given, weights="w"), repeated)


def test_a_mixtures_variance_includes_its_means():
    model = MixtureGLMM(DATA.assign(y=DATA.y > 1), "y ~ z + (1 | g)")
    truth = {"beta[z]": 0.5, "mu[0]": 0, "mu[1]": 2, "precision[0]": 1, "precision[1]": 2}
    found = pmhmc.variance_shares(model, fit_about(model, truth, draws=2))["mean"]
    assert_shares(found, np.pi**2 / 3, {"g": 0.75 + 1})


@pytest.mark.parametrize(
    ("name", "eta", "own"),
    [
        ("student_t", 0, {"sigma": 2, "df": 9}),
        ("log_normal", 0, {"sigma": 2}),
        ("gamma", 0, {"shape": 1.5}),
        ("weibull", 0, {"shape": 0.7}),
        ("beta", 1, {"precision": 400}),
        ("poisson", 5, {}),
        ("negative_binomial", 5, {"dispersion": 150}),
        ("nbinom1", 6, {"dispersion": 2}),
    ],
)
def test_a_rows_own_variance_is_that_of_simulations_on_the_links_scale(name, eta, own):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    simulated = family.simulate(Row(), family.law_at(np.full(100_000, float(eta)), own), rng)
    found = ROW_VARIANCES[name](family.link, family.link.value_at(eta), **own)
    assert found == pytest.approx(family.link.predictor_at(simulated).var(), rel=0.05)


def test_only_families_with_a_chance_of_zero_are_refused():
    with_zero = {name for name, each in FAMILIES.items() if "zero" in (o.name for o in each.own)}
    assert FAMILIES.keys() - ROW_VARIANCES.keys() == with_zero
    with pytest.raises(pmhmc.InputError, match="no one latent scale"):
        shares("y ~ z", "hurdle_poisson", {})


@pytest.mark.slow
def test_curves_and_walks_count_by_their_fitted_shapes():
    rng = np.random.default_rng(1)
    x, t = rng.uniform(0, 6, 400), np.arange(400) % 20
    curve, walk = np.sin(x), 1.5 * np.cos(t / 3)
    model = GLMM(
        {"y": rng.normal(curve + walk, 0.5), "x": x, "t": t}, "y ~ s(x) + rw2(t)", "gaussian"
    )
    fit, total = pmhmc.sample(model, seed=1, progress=False), curve.var() + walk.var() + 0.25
    table = pmhmc.variance_shares(model, fit).loc[["r2_marginal", "s(x)", "rw2(t)"]]
    expected = np.array([curve.var(), curve.var(), walk.var()]) / total
    assert (abs(table["mean"] - expected) < 4.5 * table["sd"]).all() and table["sd"].max() < 0.03

    slope = pmhmc.contrasts(model, fit, "x", at={"x": np.pi}).loc["slope"]
    assert abs(slope["mean"] + 1) < 4.5 * slope["sd"] < 1
