"""A list of laws makes a vector of parameters in a user's model."""

import numpy as np
import pytest

import pmhmc
from pmhmc import InputError
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import EstimatorModel, LatentModel, Normal, normal_log_density
from tests.support import assert_mean_and_sd

T = np.linspace(-1, 1, 8)
DATA = {"t": T, "y": np.array([2.1, 0.3, 0.9, 0.2, 1.4, 1.1, 3.0, 3.9])}
POWERS, PRIOR_SDS = T[:, None] ** np.arange(3), np.array([1.0, 2.0, 0.5])


class Curve(LatentModel):
    priors = {"b": [f"normal(0, {sd})" for sd in PRIOR_SDS]}
    response = "y"

    def latent(self, theta):
        return Normal(theta.b[:1], [0.6])

    def mean(self, theta, x, row):
        return x[0] + theta.b[1:] @ [row.t, row.t**2]

    def log_density(self, theta, x, row):
        return normal_log_density(row.y, self.mean(theta, x, row), 0.8)

    def simulate(self, theta, x, row, rng):
        return theta.b[2] * row.t  # no noise, so that the test can tell which cell it got


class ByHand(EstimatorModel):
    priors = {"b": 2 * ["normal(0, 1)"], "s": "half_normal(1)"}
    start = {"b": [3, 4]}

    def noise_shape(self, n_particles):
        return (n_particles,)

    def estimate(self, theta, u):
        return 0.0


@pytest.mark.slow
def test_a_vector_in_formulas_has_the_exact_posterior_and_predicts():
    model = Curve(DATA)
    fit = pmhmc.sample(model, seed=1, progress=False)
    covariance = np.linalg.inv(POWERS.T @ POWERS + np.diag(PRIOR_SDS**-2))
    names, draws = scalar_draws(fit["posterior"])
    assert names == ["b[0]", "b[1]", "b[2]"]
    assert_mean_and_sd(draws, covariance @ POWERS.T @ DATA["y"], np.sqrt(np.diag(covariance)))
    means = pmhmc.predict(model, fit, kind="mean", groups="zero", progress=False)
    assert means.values == pytest.approx(draws @ POWERS.T)
    responses = pmhmc.predict(model, fit, kind="response", progress=False)
    assert responses.values == pytest.approx(draws[..., 2:] * T)


@pytest.mark.parametrize(
    ("given", "sds"),
    [
        ({}, [1, 1]),
        ({"b": "normal(0, 3)"}, [3, 3]),
        ({"b": ["normal(0, 3)", "normal(0, 4)"]}, [3, 4]),
        ({"b": "normal(0, 3)", "b[1]": "normal(0, 5)"}, [3, 5]),
    ],
)
def test_priors_replace_all_cells_or_some(given, sds):
    model = ByHand(priors=given)
    assert model.parameter_names == ["b[0]", "b[1]", "s"]
    assert [(p.prior.scale, p.start) for p in model.parameters[:2]] == [(sds[0], 3), (sds[1], 4)]


@pytest.mark.parametrize(
    ("members", "given", "message"),
    [
        ({}, {"b": 2 * ["normal(0, 1)"]}, "b takes one value or a list of 3"),
        ({"start": {"b": [1, 2]}}, {}, "b takes one value or a list of 3"),
        ({"priors": {"b": []}}, {}, "an empty list"),
        ({}, {"b[3]": "normal(0, 1)"}, "not a parameter here"),
        ({"mean": lambda _, theta, x, row: theta.b[3]}, {}, "numbered from 0"),
        ({"mean": lambda _, theta, x, row: theta.b[row.t]}, {}, "use predictors"),
    ],
)
def test_mistakes_are_named(members, given, message):
    with pytest.raises(InputError, match=message):
        type("Mine", (Curve,), members)(DATA, priors=given)
