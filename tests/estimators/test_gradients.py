"""Every gradient against finite differences, and every prior against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

from pmhmc import models
from pmhmc.estimators.proposals import CENTRED, FixedLaw, Lattice
from pmhmc.estimators.target import GRADIENT, VALUE, build_target, new_tally
from pmhmc.parameters.scalars import Stretch, to_theta
from tests.estimators.cases import CASES, CHOICES, PANEL, VALUES, case
from tests.support import fitted_sites, lopsided


def assert_gradients(parameters, likelihood, values, step=1e-6):
    rng, target = np.random.default_rng(0), build_target(parameters, likelihood, new_tally())
    target.theta[:], target.u[:] = to_theta(parameters, values), rng.normal(size=target.u.shape)
    assert target.evaluate(GRADIENT) == pytest.approx(target.evaluate(VALUE), rel=1e-12)
    for position, gradient in ((target.theta, target.grad_theta), (target.u, target.grad_u)):
        flat, differences = position.reshape(-1), []
        for index, here in enumerate(flat.copy()):
            flat[index] = here + step
            above = target.evaluate(VALUE)
            flat[index] = here - step
            differences.append((above - target.evaluate(VALUE)) / (2 * step))
            flat[index] = here
        np.testing.assert_allclose(gradient.ravel(), differences, rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize("kind", ["prior", "fitted", "fixed", "centred", "lattice", "wide_lattice"])
@pytest.mark.parametrize("name", CASES)
def test_estimators(name, kind):
    model = case(name).model
    proposals = {"prior": None, "fixed": FixedLaw(0.3, 2.0), "centred": CENTRED}
    proposals["wide_lattice"] = Lattice(proposals["fixed"], 1.3)
    proposal = proposals[kind] if kind in proposals else fitted_sites(model)
    proposal = Lattice(proposal, 2.0) if kind == "lattice" else proposal
    assert_gradients(model.parameters, model.likelihood(proposal, 3), case(name).values)


@pytest.mark.parametrize("kind", ["fitted", "fixed"])
@pytest.mark.parametrize("name", ["three_slopes", "mixture_of_tastes"])
def test_larger_latent_laws(name, kind):
    if name == "three_slopes":
        model = models.GLMM(PANEL, "y ~ z + (1 + z + w | subject)", "bernoulli")
    else:
        names = {"choice": "choice", "person": "person", "situation": "situation"}
        model = models.MixedLogit(CHOICES, **names, random=["a", "b", "c"], components=2)
    values = np.random.default_rng(1).uniform(0.3, 0.8, len(model.parameters))
    proposal = fitted_sites(model) if kind == "fitted" else FixedLaw(0.0, 1.0)
    assert_gradients(model.parameters, model.likelihood(proposal, 2), values)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ z + f + (1 | g)", "y ~ z + (z | g)"])
def test_long_groups_and_thin_columns(formula):
    model = models.GLMM(lopsided("negative_binomial"), formula, "negative_binomial")
    likelihood = model.likelihood(Lattice(fitted_sites(model), 1.5), 3)
    assert_gradients(model.parameters, likelihood, [p.start for p in model.parameters], step=1e-5)


def test_exponents_too_large_to_multiply():
    model = case("bernoulli").model
    assert_gradients(model.parameters, model.likelihood(None, 3), [45.0, 30.0, 20.0], step=1e-5)


@pytest.mark.parametrize(("outlier", "values"), [(9.0, [0.7, 0.9, 0.4]), (9000.0, [0.2, 0.5, 1.3])])
def test_the_diffraction_likelihood_in_closed_form(outlier, values):
    model = models.Diffraction({"y": [*VALUES.y, outlier]})
    assert_gradients(model.parameters, model.closed_form_likelihood(), values, step=1e-7)


PRIORS = {
    "normal(1, 2)": stats.norm(1, 2).logpdf,
    "student_t(4, 1, 2)": stats.t(4, 1, 2).logpdf,
    "cauchy(1, 2)": stats.cauchy(1, 2).logpdf,
    "half_normal(2)": stats.halfnorm(0, 2).logpdf,
    "half_student_t(3, 2)": stats.t(3, 0, 2).logpdf,
    "HalfCauchy(2)": stats.halfcauchy(0, 2).logpdf,
    "exponential(3)": stats.expon(0, 1 / 3).logpdf,
    "gamma(2, 3)": stats.gamma(2, 0, 1 / 3).logpdf,
    "inv_gamma(2, 3)": stats.invgamma(2, 0, 3).logpdf,
    "log_normal(1, 2)": stats.lognorm(2, 0, np.e).logpdf,
    "logit_normal(1, 2)": lambda v: stats.norm(1, 2).logpdf(logit(v)) - np.log(v * (1 - v)),
    "beta(2, 5)": stats.beta(2, 5).logpdf,
    "uniform(-1, 3e0)": stats.uniform(-1, 4).logpdf,
}


@pytest.mark.parametrize("stretch", [None, Stretch(0.2, 0.3, 10, 2.0), Stretch(0, -0.3, -5, 1.0)])
@pytest.mark.parametrize("prior", PRIORS)
def test_priors_with_their_jacobians(prior, stretch):
    model = models.Gaussian(VALUES, priors={"theta": prior})
    parameter, likelihood = replace(model.parameters[0], stretch=stretch), model.likelihood(None, 1)
    target, gaps = build_target([parameter], likelihood, new_tally()), []
    for value in (0.1, 0.45, 0.9):
        target.theta[0] = theta = parameter.theta_at(value)
        log_prior = target.evaluate(VALUE) - likelihood.estimate(VALUE)
        assert likelihood.values[0] == pytest.approx(value)
        slope = (parameter.value_at(theta + 1e-6) - parameter.value_at(theta - 1e-6)) / 2e-6
        gaps.append(log_prior - PRIORS[prior](value) - np.log(abs(slope)))
    assert np.ptp(gaps) < 1e-7
    assert_gradients([parameter], likelihood, [0.45])
