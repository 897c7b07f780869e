"""With Gaussian rows, each term's likelihood, predictions and left-out levels have closed forms."""

import numpy as np
import pytest
from scipy import stats

import pmhmc
from pmhmc.estimators.effects.prior import Prior
from pmhmc.estimators.effects.tape import play
from pmhmc.estimators.target import VALUE
from tests.estimators.test_gradients import assert_gradients
from tests.structures import dense
from tests.structures.dense import CASES, INTERCEPT, N_ROWS, NEW, SIGMA, TABLE, fit_at, model_of
from tests.support import assert_mean, assert_mean_and_sd, fitted_sites

FITTED, Y = slice(N_ROWS), TABLE.y.to_numpy()
# The others differ from one of these in nothing but their precisions.
QUICK = [each for each in CASES if not each.startswith(("gp(x,", "diag"))]
RESIDUALS = 0.36 * 0.7 ** dense.apart(dense.visit) * dense.SAME_GROUP


def values_of(terms):
    return [INTERCEPT, *CASES[terms].values, SIGMA]


def of_the_rows(terms):
    return CASES[terms].covariance[FITTED, FITTED] + SIGMA**2 * np.eye(N_ROWS)


@pytest.mark.parametrize("terms", CASES)
def test_the_precision_and_its_determinant(terms):
    model, covariance = model_of(terms), 0
    for term in (each.term for each in model.every_structure):
        prior = Prior([term], len(model.parameters))
        [place] = prior.recording.places_of(term.log_determinant)
        [entries] = prior.entries_at([values_of(terms)])
        precision = np.array([prior.times(entries, each) for each in np.eye(term.size)])
        free = np.linalg.qr(prior.constraints.T, mode="complete")[0][:, len(prior.constraints) :]
        design = np.zeros((N_ROWS, term.size))
        np.add.at(design, (term.design.rows, term.design.positions), term.design.numbers)
        covariance += design @ free @ np.linalg.solve(free.T @ precision @ free, (design @ free).T)
        recorded = prior.recording.new_tape()
        recorded.results[: len(model.parameters)] = values_of(terms)
        play.bind(recorded)()
        expected = np.linalg.slogdet(free.T @ precision @ free)[1]
        assert recorded.results[place] == pytest.approx(expected, abs=1e-7)
    expected, tolerance = CASES[terms].covariance[FITTED, FITTED], CASES[terms].tolerance
    np.testing.assert_allclose(covariance, expected, atol=tolerance / 5)


@pytest.mark.slow
@pytest.mark.parametrize("terms", QUICK)
def test_the_estimate_is_the_marginal_likelihood_for_any_u(terms):
    """But for the finite difference by which the sites follow sigma."""
    model, rng = model_of(terms), np.random.default_rng(0)
    likelihood = model.likelihood(fitted_sites(model), 1)
    exact = stats.multivariate_normal(cov=of_the_rows(terms)).logpdf(Y - INTERCEPT)
    likelihood.values[:] = values_of(terms)
    for _ in range(3):
        likelihood.u[:] = rng.normal(size=likelihood.u.shape)
        tolerance = 1e-2 if model.has_groups else CASES[terms].tolerance + 1e-3
        assert likelihood.estimate(VALUE) == pytest.approx(exact, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("terms", QUICK)
def test_gradients(terms):
    model = model_of(terms, "poisson")
    likelihood = model.likelihood(fitted_sites(model), 1)
    assert_gradients(model.parameters, likelihood, values_of(terms)[:-1], step=1e-5)


def assert_normal(predicted, mean, variances):
    assert_mean_and_sd(predicted.values, mean, np.sqrt(variances))


def given_the_rows(covariance, rows):
    gain = np.linalg.solve(rows, covariance[FITTED]).T
    return INTERCEPT + gain @ (Y - INTERCEPT), np.diag(covariance - gain @ covariance[FITTED])


@pytest.mark.slow
@pytest.mark.parametrize("terms", QUICK)
def test_predictions_of_fitted_and_new_rows(terms):
    model, covariance = model_of(terms), CASES[terms].covariance
    fit = fit_at(model, values_of(terms), 1000)
    predicted = pmhmc.predict(model, fit, dense.BOTH, seed=1, progress=False)
    assert_normal(predicted, *given_the_rows(covariance, of_the_rows(terms)))
    np.testing.assert_allclose(pmhmc.predict(model, fit), predicted[..., FITTED], atol=1e-9)
    at_zero, anew = (
        pmhmc.predict(model, fit, NEW, groups=each, seed=1) for each in ("zero", "new")
    )
    if terms.startswith("gp"):
        np.testing.assert_allclose([at_zero, anew], [predicted[..., N_ROWS:]] * 2, atol=1e-9)
    else:
        np.testing.assert_allclose(at_zero, INTERCEPT)
        if terms != "rw2(t)":  # which keeps its fitted slope
            assert_normal(anew, INTERCEPT, np.diag(covariance)[N_ROWS:])


@pytest.mark.slow
def test_residuals_are_forecast_and_otherwise_noise():
    model = model_of("ar(visit | g)", priors=None)
    fit = fit_at(model, [INTERCEPT, 0.7, SIGMA])
    (mean, variances) = given_the_rows(RESIDUALS, RESIDUALS[FITTED, FITTED])
    assert_normal(pmhmc.predict(model, fit, NEW, seed=1), mean[N_ROWS:], variances[N_ROWS:])
    np.testing.assert_allclose(pmhmc.predict(model, fit), INTERCEPT)
    replicates = pmhmc.predict(model, fit, kind="response", seed=1).values - INTERCEPT
    first, second = np.unravel_index(np.triu(RESIDUALS[FITTED, FITTED], 1).argmax(), (N_ROWS,) * 2)
    products = replicates[..., [first]] * replicates[..., [first, second]]
    assert_mean(products, RESIDUALS[first, [first, second]])
    timeless = pmhmc.predict(model, fit, {"x": [0, 1]}, kind="response", groups="zero", seed=1)
    assert_normal(timeless, INTERCEPT, SIGMA**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "by", "column"),
    [
        ("ar1(t)", "ar1(t)", "t"),
        ("(1 | g) + ar1(visit)", "ar1(visit)", "visit"),
        ("(1 | gr(animal, pedigree=P))", "animal", "area"),
        ("ar(visit | g)", "ar(visit|g)", None),
    ],
)
def test_leaving_a_level_out_integrates_over_its_effect(terms, by, column):
    if column:
        model, values, rows = model_of(terms), values_of(terms), of_the_rows(terms)
        codes = TABLE[column].to_numpy()
    else:
        model, values = model_of(terms, priors=None), [INTERCEPT, 0.7, SIGMA]
        rows, codes = RESIDUALS[FITTED, FITTED], 100 * TABLE.g.to_numpy() + TABLE.visit.to_numpy()
    logs = pmhmc.log_likelihood(model, fit_at(model, values), progress=False)
    assert logs.attrs["left_out"] == by
    whole, exact = stats.multivariate_normal(cov=rows).logpdf(Y - INTERCEPT), []
    for kept in codes != np.unique(codes)[:, None]:
        exact.append(
            whole - stats.multivariate_normal(cov=rows[kept][:, kept]).logpdf(Y[kept] - INTERCEPT)
        )
    if column:
        assert_mean(np.exp(exact - logs.values), 1.0)
    else:
        np.testing.assert_allclose(logs.values - exact, 0.0, atol=5e-3)
