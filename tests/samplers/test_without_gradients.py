"""A hand-written estimator that returns only its value."""

import numpy as np
import pytest
from scipy.stats import norm

import pmhmc
from pmhmc.fitting.results import scalar_draws
from pmhmc.tuning.settings import resolve_settings
from tests.support import assert_mean_and_sd

pytestmark = pytest.mark.slow

Y = np.array([3.4, 4.9, 4.1, 5.3])


class Smooth(pmhmc.models.EstimatorModel):
    priors = {"mean": "normal(0, 10)"}

    def noise_shape(self, n_particles):
        return len(Y), n_particles

    def estimate(self, theta, u):
        return np.log(np.exp(-((Y[:, None] - theta[0] - 0.5 * u) ** 2) / 2).mean(axis=1)).sum()


class Stepped(Smooth):
    """Hard ABC: the share of simulations that land near each observation."""

    start = {"mean": 3.5}

    def estimate(self, theta, u):
        return np.log((np.abs(Y[:, None] - theta[0] - u) < 0.5).mean(axis=1)).sum()


class Climber(pmhmc.Sampler):
    def chain(self, target, rng):
        while True:
            yield target.gradient(*target.start)[1]


def draws_of(model, method, **options):
    fit = pmhmc.sample(model, method, seed=1, chains=1, draws=8000, progress=False, **options)
    return scalar_draws(fit["posterior"])[1]


@pytest.mark.parametrize("method", ["pm_mh", "correlated_pm_mh", "pm_slice"])
def test_methods_that_need_no_gradient_are_exact(method):
    precision = 0.01 + len(Y) / 1.25
    assert_mean_and_sd(draws_of(Smooth(), method), Y.sum() / 1.25 / precision, precision**-0.5)


@pytest.mark.parametrize("options", [{}, {"n_particles": 32}], ids=str)
def test_a_discontinuous_estimator_is_exact(options):
    grid = np.linspace(0, 9, 2001)
    gaps = Y[:, None] - grid
    weights = norm.pdf(grid, 0, 10) * np.prod(norm.cdf(gaps + 0.5) - norm.cdf(gaps - 0.5), axis=0)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_mean_and_sd(draws_of(Stepped(), "pm_mh", **options), mean, sd)


@pytest.mark.parametrize(
    ("method", "options"), [("pm_hmc", {}), ("nuts", {}), ("pm_slice", {"theta_update": "hmc"})]
)
def test_methods_that_need_gradients_refuse_before_any_work(method, options):
    with pytest.raises(pmhmc.InputError, match=f"returns no gradients, and {method} needs them"):
        resolve_settings(Smooth(), method, options)


def test_whatever_else_asks_for_a_gradient_is_told():
    with pytest.raises(pmhmc.InputError, match="returns no gradients"):
        draws_of(Smooth(), Climber())
    with pytest.raises(pmhmc.InputError, match="returns no gradients"):
        pmhmc.check_gradients(Smooth())
