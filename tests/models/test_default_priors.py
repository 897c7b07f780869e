"""The mixed model's default priors ignore covariates' origins and units."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmhmc
from pmhmc.estimators.target import GRADIENT, build_target, new_tally
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import GLMM
from pmhmc.models.mixed import coefficients
from pmhmc.models.structures import random_effects
from pmhmc.parameters.scalars import draw_from_prior, to_theta
from pmhmc.tuning.initial import flatten_init, initial_values
from tests.support import assert_mean, panel

YEARS = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "cases" / "calendar_year.csv")
TABLE = panel(40).assign(z=lambda table: table.z + 3, w=lambda table: 2 * table.w + table.z)


def log_prior(model, values):
    """Return the compiled log prior, and its gradient."""
    likelihood = model.likelihood(None, 1)
    target = build_target(model.parameters, likelihood, new_tally())
    target.theta[:] = to_theta(model.parameters, values)
    total = target.evaluate(GRADIENT)
    return total - likelihood.estimate(GRADIENT), target.grad_theta - likelihood.value_gradient


def prior_draws(model, count=4000):
    return draw_from_prior(model.parameters, np.random.default_rng(0), count)


@pytest.mark.parametrize("given", [{}, {"beta[z]": "normal(1, 2)"}])
def test_coefficients_are_jointly_normal_and_a_given_one_stands_apart(given):
    model = GLMM(TABLE, "level ~ z * w + (1 | subject)", "gaussian", priors=given)
    x = np.column_stack([np.ones(len(TABLE)), TABLE.z, TABLE.w, TABLE.z * TABLE.w])
    mean = np.array([TABLE.level.mean(), 0, 0, 0])
    covariance = 25 * TABLE.level.var(ddof=0) * len(x) * np.linalg.inv(x.T @ x)
    if given:
        covariance[1], covariance[:, 1], covariance[1, 1], mean[1] = 0, 0, 4, 1
    marginals = [(p.prior.location, p.prior.scale) for p in model.parameters[:4]]
    np.testing.assert_allclose(marginals, np.column_stack([mean, np.diag(covariance) ** 0.5]))

    law, points = stats.multivariate_normal(mean, covariance), prior_draws(model)[:, :4]
    distances = 2 * (law.logpdf(mean) - law.logpdf(points))
    assert stats.kstest(distances, stats.chi2(4).cdf).pvalue > 1e-5
    top, _ = log_prior(model, [*mean, 1, 1])
    height, gradient = log_prior(model, [*points[0], 1, 1])
    assert height - top == pytest.approx(-distances[0] / 2)
    np.testing.assert_allclose(gradient[:4], np.linalg.solve(covariance, mean - points[0]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "priors"),
    [
        ("z * w + (z * w | subject)", {}),
        ("z + I(z**2) + (z + I(z**2) | subject)", {}),
        ("z + w + (z + w | subject)", {"sd[z]": "exponential(1)"}),
    ],
)
def test_the_posterior_density_ignores_origins_and_units(terms, priors):
    moved = TABLE.assign(z=TABLE.z + 2000, w=1e-6 * (TABLE.w - 50))
    models = [GLMM(data, f"level ~ {terms}", "gaussian", priors=priors) for data in (TABLE, moved)]
    plain, awkward = (model._design[:, 0] for model in models)
    sizes, heights = np.abs(awkward).max(axis=0), []
    for values in prior_draws(models[0], 3):
        twin, count = values.copy(), plain.shape[1]
        twin[:count] = np.linalg.lstsq(awkward / sizes, plain @ values[:count])[0] / sizes
        for model, point in zip(models, (values, twin), strict=True):
            target = build_target(model.parameters, model.likelihood(None, 2), new_tally())
            target.u[:] = np.random.default_rng(1).normal(size=target.u.shape)
            target.theta[:] = to_theta(model.parameters, point)
            heights.append(target.evaluate(GRADIENT))
    np.testing.assert_allclose(heights[::2], heights[1::2], rtol=1e-6)


def test_the_prior_of_a_factor_with_many_levels_is_sparse():
    rng = np.random.default_rng(0)
    table = {"f": np.arange(2000) % 200, "g": rng.integers(30, size=2000)}
    table |= {"x": rng.normal(size=2000), "y": rng.normal(size=2000)}
    root = GLMM(table, "y ~ factor(f) + x + (1 | g)", "gaussian").parameters[0].joint.root
    assert root.shape == (201, 201) and np.count_nonzero(root) <= 3 * 201


def covariance_of(model, values):
    reported = model.split(model.unordered_report(values))
    correlations = np.eye(3)
    correlations[np.tril_indices(3, -1)] = correlations[np.triu_indices(3, 1)] = reported["corr"]
    return correlations * np.outer(reported["sd"], reported["sd"])


def test_reports_and_latents_are_in_the_users_terms():
    model = GLMM(TABLE, "events ~ 0 + (z + w | subject)", "poisson")
    assert [p.prior.scale for p in model.parameters[:3]] == [5, 5, 5]
    z = np.column_stack([np.ones(len(TABLE)), TABLE.z, TABLE.w])
    root = np.linalg.cholesky(z.T @ z / len(z)).T
    third = 0.3 * -0.4 + 0.5 * np.sqrt((1 - 0.3**2) * (1 - 0.4**2))
    expected = np.array([[1, 0.3, -0.4], [0.3, 1, third], [-0.4, third, 1]])
    found = root @ covariance_of(model, np.array([1, 2, 3, 0.3, -0.4, 0.5])) @ root.T
    np.testing.assert_allclose(found, expected * np.outer([1, 2, 3], [1, 2, 3]))
    x = np.random.default_rng(0).normal(size=(2, model.n_groups, 3))
    [reported] = model.report_latents(x, np.zeros((2, 0)))
    np.testing.assert_allclose(reported.draws @ z.T, x @ model._columns[:, 5:].T)


@pytest.mark.parametrize(
    ("priors", "name", "law"),
    [
        ({"sd[z]": "exponential(2)"}, "sd[z]", stats.expon(scale=0.5)),
        ({"sd[Intercept]": "exponential(2)"}, "sd[Intercept]", stats.expon(scale=0.5)),
        ({"variance[w]": "exponential(1)"}, "sd[w]", stats.weibull_min(2)),
        ({"corr": "lkj(2)"}, "corr[Intercept, w]", stats.beta(2.5, 2.5, -1, 2)),
    ],
)
def test_a_given_prior_is_on_the_reported_quantity(priors, name, law):
    model = GLMM(TABLE, "events ~ 0 + (z + w | subject)", "poisson", priors=priors)
    draws = model.report(prior_draws(model))[:, model.parameter_names.index(name)]
    assert stats.kstest(draws, law.cdf).pvalue > 1e-5


@pytest.mark.parametrize(
    "priors", [{}, {"sd[year]": "exponential(1)"}, {"variance": "gamma(1, 1)"}]
)
@pytest.mark.parametrize(
    "init", [{"sd": 1}, {"sd[year]": 0.1}, {"sd": [3, 0.2], "corr": -0.5}, {"corr": 0}]
)
def test_init_is_in_the_users_terms(init, priors):
    model = GLMM(YEARS, "y ~ year + (year | g)", "gaussian", priors=priors)
    wanted = flatten_init(model, init)
    reported = model.unordered_report(initial_values(model, wanted))
    found = [reported[model.parameter_names.index(name)] for name in wanted]
    np.testing.assert_allclose(found, list(wanted.values()), atol=1e-5)


@pytest.mark.parametrize("init", [{"sd": -1}, {"corr": 1.5}])
def test_an_impossible_init_is_refused(init):
    model = GLMM(YEARS, "y ~ year + (year | g)", "gaussian")
    with pytest.raises(pmhmc.InputError, match="not possible"):
        initial_values(model, flatten_init(model, init))


def test_the_fingerprint_ignores_rounding_but_not_data_or_priors(monkeypatch):
    def build(table=TABLE, **options):
        return GLMM(table, "level ~ w + (z | subject)", "gaussian", **options)

    first, exact = build(), coefficients.root_mean_squares
    for module in (coefficients, random_effects):
        monkeypatch.setattr(module, "root_mean_squares", lambda x: exact(x) ** (1 + 1e-14))
    noisy = build()
    assert noisy.parameters[0].prior != first.parameters[0].prior
    assert noisy.fingerprint == first.fingerprint
    assert build(TABLE.assign(z=2 * TABLE.z)).fingerprint != first.fingerprint
    for priors in ({"beta[w]": "normal(0, 1)"}, {"sd[z]": "half_normal(1)"}, {"corr": "lkj(1)"}):
        assert build(priors=priors).fingerprint != first.fingerprint


def test_calendar_years_fit_as_centred_years_do():
    fits = [
        pmhmc.sample(GLMM(table, "y ~ year + (year | g)", "gaussian"), seed=1, progress=False)
        for table in (YEARS, YEARS.assign(year=YEARS.year - YEARS.year.mean()))
    ]
    centred = pmhmc.summary(fits[1]).loc[["beta[year]", "sd[year]", "sigma"]]
    names, draws = scalar_draws(fits[0]["posterior"])
    shared = draws[..., [names.index(name) for name in centred.index]]
    assert_mean(shared, centred["mean"].values, centred["mcse_mean"].values)
    lme4_estimate = 0.083
    assert abs(centred["mean"]["sd[year]"] - lme4_estimate) < centred["sd"]["sd[year]"] < 0.03
