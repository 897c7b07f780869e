"""Gaussian mixed models, where everything that follows a fit has a closed form."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import pmhmc
from pmhmc.analysis.posterior import Posterior
from pmhmc.models import GLMM
from tests.support import STANDARD_ERRORS


def fitted(data, formula, **options):
    model = GLMM(data, formula, "gaussian", **options)
    fit = pmhmc.sample(model, seed=1, chains=2, progress=False)
    draws = {name: np.concatenate(each.values) for name, each in fit["posterior"].items()}
    return SimpleNamespace(model=model, fit=fit, data=data, **draws)


def flat(array):
    return np.concatenate(array.values)


def assert_standard_normal(scores):
    """Each column's draws are independent."""
    room = STANDARD_ERRORS + 0.5  # there are many columns
    assert np.abs(scores.mean(axis=0)).max() < room / np.sqrt(len(scores))
    assert np.abs(np.mean(scores**2, axis=0) - 1).max() < room * np.sqrt(2 / len(scores))


@pytest.fixture(scope="module")
def slopes():
    """Uneven groups in no order, correlated effects, and a covariate far from 0."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(12), rng.integers(2, 9, 12)))
    year = 2000 + rng.integers(0, 10, len(group))
    level, slope = rng.normal(0, [2, 0.5], (12, 2))[group].T
    y = rng.normal(level + (0.3 + slope + level / 3) * (year - 2005))
    data = pd.DataFrame({"y": y, "year": year, "g": [f"p{k + 1}" for k in group]})
    case = fitted(data, "y ~ year + (year | g)")
    case.X, case.group = np.column_stack([np.ones(len(y)), year]), group
    correlations = np.where(np.eye(2), 1.0, case.corr[:, :, None])
    case.G = case.sd[:, :, None] * correlations * case.sd[:, None]
    return case


def test_log_likelihood(slopes):
    found = pmhmc.log_likelihood(slopes.model, slopes.fit)
    assert found.dims == ("chain", "draw", "group")
    assert found["group"].values.tolist() == [f"p{k + 1}" for k in range(12)]
    for draw in range(0, 2000, 97):
        for k in range(12):
            X, y = slopes.X[slopes.group == k], slopes.data.y[slopes.group == k]
            covariance = X @ slopes.G[draw] @ X.T + slopes.sigma[draw] ** 2 * np.eye(len(y))
            expected = stats.multivariate_normal(X @ slopes.beta[draw], covariance).logpdf(y)
            assert flat(found)[draw, k] == pytest.approx(expected, abs=1e-6)


def test_predictions_for_the_fitted_groups(slopes):
    Z, fixed = slopes.X, slopes.beta @ slopes.X.T
    prior = Z @ slopes.G @ Z.T * (slopes.group[:, None] == slopes.group)
    gain = prior @ np.linalg.inv(prior + slopes.sigma[:, None, None] ** 2 * np.eye(len(Z)))
    mean = fixed + np.einsum("sab,sb->sa", gain, slopes.data.y.to_numpy() - fixed)
    variance = np.diagonal(prior - gain @ prior, axis1=1, axis2=2)
    means = pmhmc.predict(slopes.model, slopes.fit)
    assert means.dims == ("chain", "draw", "row")
    assert_standard_normal((flat(means) - mean) / np.sqrt(variance))
    responses = pmhmc.predict(slopes.model, slopes.fit, kind="response", seed=1)
    assert_standard_normal(flat(responses - means) / slopes.sigma[:, None])

    table = pmhmc.effects(slopes.model, slopes.fit).set_index(["level", "effect"])["mean"]
    effects = table.unstack().loc[slopes.data.g, ["Intercept", "year"]].to_numpy()
    np.testing.assert_allclose((flat(means) - fixed).mean(axis=0), (Z * effects).sum(1), atol=1e-8)


def test_an_average_slope_has_each_groups_own(slopes):
    Z, same = slopes.X, slopes.group[:, None] == slopes.group
    covariance = Z @ slopes.G @ Z.T * same + slopes.sigma[:, None, None] ** 2 * np.eye(len(Z))
    # The covariance of each row with the mean of the rows' random slopes.
    shared = slopes.G[:, 1] @ Z.T * same.mean(axis=1)
    gain = np.linalg.solve(covariance, shared[..., None])[..., 0]
    means = slopes.beta[:, 1] + np.sum(gain * (slopes.data.y.to_numpy() - slopes.beta @ Z.T), 1)
    variances = slopes.G[:, 1, 1] * same.mean() - np.sum(gain * shared, axis=1)
    found, sd = pmhmc.contrasts(slopes.model, slopes.fit, "year"), variances.mean() ** 0.5
    error = STANDARD_ERRORS * sd / len(means) ** 0.5
    assert found["mean"].item() == pytest.approx(means.mean(), abs=error)
    assert found["sd"].item() == pytest.approx(np.hypot(sd, means.std()), abs=error)
    typical = pmhmc.contrasts(slopes.model, slopes.fit, "year", groups="zero")
    assert typical["sd"].item() == pytest.approx(slopes.beta[:, 1].std(ddof=1))


@pytest.mark.parametrize(("groups", "labels"), [("new", ["p1", "p2"]), ("fitted", ["q1", "q2"])])
def test_predictions_for_new_groups(slopes, groups, labels):
    new = {"year": [1990, 2020, 2020], "g": [labels[0], *labels]}
    Z = np.column_stack([np.ones(3), new["year"]])
    at_zero = pmhmc.predict(slopes.model, slopes.fit, {"year": new["year"]}, groups="zero")
    np.testing.assert_allclose(flat(at_zero), slopes.beta @ Z.T, atol=1e-9)
    found = flat(pmhmc.predict(slopes.model, slopes.fit, new, groups=groups, seed=1) - at_zero)
    covariance = Z @ slopes.G @ Z.T * [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    assert_standard_normal(
        np.linalg.solve(np.linalg.cholesky(covariance), found[..., None])[..., 0]
    )


def test_a_reopened_fit_gives_the_same(slopes, tmp_path):
    slopes.fit.to_zarr(tmp_path / "fit.zarr", zarr_format=2)
    reopened = xr.open_datatree(tmp_path / "fit.zarr")
    for call in (pmhmc.predict, pmhmc.log_likelihood):
        xr.testing.assert_identical(call(slopes.model, reopened), call(slopes.model, slopes.fit))
    thinned = reopened.isel(draw=slice(None, None, 100))
    assert pmhmc.predict(slopes.model, thinned)["draw"].values.tolist() == [*range(0, 1000, 100)]


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(1)
    a, b, x = rng.integers(5, size=60), np.arange(60) % 14, rng.normal(3, 1, 60)
    y = rng.normal(0.5 * x + rng.normal(size=5)[a] + rng.normal(size=14)[b])
    priors = {"beta": "normal(0, 3)", "sd": "half_cauchy(1)", "noise_variance": "inv_gamma(2, 1)"}
    data = pd.DataFrame({"y": y, "x": x, "a": a, "b": b})
    case = fitted(data, "y ~ x + (1 | b) + (1 | a)", priors=priors)
    case.X, case.same = np.column_stack([np.ones(60), x]), [b[:, None] == b, a[:, None] == a]
    return case


@pytest.mark.slow
def test_crossed_effects_go_with_their_draws(crossed):
    prior, fixed = np.tensordot(crossed.sd**2, crossed.same, 1), crossed.beta @ crossed.X.T
    gain = prior @ np.linalg.inv(prior + crossed.sigma[:, None, None] ** 2 * np.eye(60))
    mean = fixed + np.einsum("sab,sb->sa", gain, crossed.data.y.to_numpy() - fixed)
    variance = np.diagonal(prior - gain @ prior, axis1=1, axis2=2)
    found = flat(pmhmc.predict(crossed.model, crossed.fit))
    assert_standard_normal((found - mean) / np.sqrt(variance))
    table = pmhmc.effects(crossed.model, crossed.fit)
    assert table["factor"].tolist() == ["b"] * 14 + ["a"] * 5


@pytest.mark.slow
@pytest.mark.parametrize(("by", "left_out", "given"), [(None, "b", "a"), ("a", "a", "b")])
def test_crossed_likelihoods_are_given_the_other_factor(crossed, by, left_out, given):
    found = pmhmc.log_likelihood(crossed.model, crossed.fit, by=by)
    assert (found.attrs["left_out"], found.attrs["conditioned_on"]) == (left_out, given)

    posterior = Posterior(crossed.model, crossed.fit, False)
    effects = crossed.model.report_latents(posterior.latents, posterior.joint_effects)
    others = next(each.draws for each in effects if each.factor == given)[:, crossed.data[given], 0]
    residuals = crossed.data.y.to_numpy() - crossed.beta @ crossed.X.T - others
    for draw in (0, 1500):
        for k in found["group"].values:
            rows = residuals[draw, crossed.data[left_out] == int(k)]
            covariance = crossed.sd[draw, "ba".index(left_out)] ** 2
            covariance += crossed.sigma[draw] ** 2 * np.eye(len(rows))
            expected = stats.multivariate_normal(cov=covariance).logpdf(rows)
            assert flat(found.sel(group=k))[draw] == pytest.approx(expected, abs=1e-6)


def marginal(y, base, patterns, laws, count, ends=(-14, 8)):
    """Integrate a normal density of y over the log of each variance that multiplies a pattern."""
    logs, step = np.linspace(*ends, count, retstep=True)
    *others, noise = laws
    total = []
    for cell in np.ndindex(*[count] * len(others)):
        variances = np.exp(logs[list(cell)])
        sizes, axes = np.linalg.eigh(base + np.tensordot(variances, patterns, 1))
        spreads = np.maximum(sizes, 0) + np.exp(logs)[:, None]
        heights = stats.norm.logpdf(y @ axes, 0, np.sqrt(spreads)).sum(axis=1)
        prior = sum(law(each) + np.log(each) for law, each in zip(others, variances, strict=True))
        total.append(logsumexp(heights + noise(np.exp(logs)) + logs) + prior)
    return logsumexp(total) + len(laws) * np.log(step)


def of_the_variance(law):
    return lambda variance: law.logpdf(np.sqrt(variance)) - np.log(2 * np.sqrt(variance))


def assert_evidence(model, fit, expected):
    found = pmhmc.evidence(model, fit)
    assert found.error < 0.02
    assert found.log_evidence == pytest.approx(expected, abs=STANDARD_ERRORS * found.error)


@pytest.mark.slow
def test_evidence_with_crossed_factors(crossed):
    laws = [of_the_variance(stats.halfcauchy())] * 2 + [stats.invgamma(2).logpdf]
    expected = marginal(crossed.data.y, 9 * crossed.X @ crossed.X.T, crossed.same, laws, 50)
    assert_evidence(crossed.model, crossed.fit, expected)


@pytest.mark.slow
def test_evidence_with_the_default_priors_of_the_manual(crossed):
    case, y, X = fitted(crossed.data, "y ~ x + (1 | a)"), crossed.data.y.to_numpy(), crossed.X
    base = (5 * y.std()) ** 2 * len(y) * X @ np.linalg.solve(X.T @ X, X.T)
    laws = [of_the_variance(stats.halfnorm(0, width * y.std())) for width in (5, 2.5)]
    assert_evidence(case.model, case.fit, marginal(y - y.mean(), base, crossed.same[1:], laws, 150))


def test_the_papers_gaussian_model():
    y = np.array([0.4, 1.9, 1.1, 2.3])
    model = pmhmc.models.Gaussian({"y": y})
    fit = pmhmc.sample(model, seed=1, chains=2, progress=False)
    theta = flat(fit["posterior"]["theta"])[:, None]
    expected = stats.norm.logpdf(y, theta, 1.1**0.5)
    np.testing.assert_allclose(flat(pmhmc.log_likelihood(model, fit)), expected, atol=1e-8)
    mean = theta + (y - theta) / 11
    assert_standard_normal((flat(pmhmc.predict(model, fit)) - mean) / (0.1 / 1.1) ** 0.5)
    new = pmhmc.predict(model, fit, {"y": [0, 0]}, kind="response", seed=1)
    assert_standard_normal((flat(new) - theta) / 1.1**0.5)
    assert_evidence(model, fit, stats.multivariate_normal(cov=10 + 1.1 * np.eye(4)).logpdf(y))


@pytest.mark.slow
def test_evidence_with_many_coefficients():
    rng, g, level = np.random.default_rng(0), np.arange(320) // 4, np.arange(320) % 79
    data = {"y": rng.normal(rng.normal(size=80)[g]), "g": g, "level": level}
    priors = {"beta": "normal(0, 1)", "sd": "half_normal(1)", "sigma": "half_normal(1)"}
    case = fitted(data, "y ~ 0 + factor(level) + (1 | g)", priors=priors)
    same, laws = (
        [each[:, None] == each for each in (level, g)],
        [of_the_variance(stats.halfnorm())] * 2,
    )
    expected = marginal(data["y"], same[0], same[1:], laws, 45, (-1.5, 1.5))
    assert_evidence(case.model, case.fit, expected)
