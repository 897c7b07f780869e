"""The estimators' values: unbiased, as the paper defines them, and finite in extremes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from pmhmc import models
from pmhmc.estimators.lattice import usual_widening
from pmhmc.estimators.nodes import gauss_hermite
from pmhmc.estimators.proposals import FixedLaw, Lattice
from pmhmc.estimators.target import GRADIENT, VALUE
from pmhmc.numerics.random import new_stream, normal_filler
from pmhmc.numerics.vector import WIDTH
from pmhmc.parameters.scalars import to_values
from tests.estimators.cases import CASES, PANEL, case
from tests.support import STANDARD_ERRORS, fitted_sites, lopsided, mode_and_sites, panel


def proposal_for(name, kind):
    if kind == "fitted":
        # Tempering gives the weights a finite variance, without which no standard error holds.
        sites = fitted_sites(case(name).model)
        # Diffraction's likelihood has heavy tails, and needs more of it.
        return sites.tempered(
            np.full(sites.shifts.shape[:2], 0.03 if name == "diffraction" else 0.3)
        )
    return FixedLaw(0.3, 2.0) if kind == "fixed" else None


@pytest.mark.parametrize("kind", ["prior", "fixed", "fitted"])
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_unbiased(name, kind):
    example = case(name)
    likelihood = example.model.likelihood(proposal_for(name, kind), 48)
    likelihood.values[:] = example.values
    draw_u = normal_filler(new_stream(np.random.default_rng(1)), likelihood.u)
    factors = []
    for _ in range(3000):
        draw_u()
        likelihood.estimate(VALUE)
        factors.append(np.exp(likelihood.group_log_estimates.ravel()))
    # Groups are independent, so the product of their means is the mean of the product.
    means = np.mean(factors, axis=0)
    error = np.sqrt(np.sum(np.var(factors, axis=0) / means**2) / len(factors))
    assert error < 0.05
    assert abs(np.log(means).sum() - example.log_likelihood()) < STANDARD_ERRORS * error


@pytest.mark.parametrize("name", CASES)
def test_a_lattice_is_unbiased_however_few_its_points(name):
    """The mean over shifts is an integral over the cube, which a fine grid gives closely."""
    example, sites = case(name), proposal_for(name, "fitted")
    dimension = example.model.formulas.dimension
    likelihood = example.model.likelihood(Lattice(sites, 1.5), 3)
    likelihood.values[:] = example.values
    axis = stats.norm.ppf((np.arange(size := 1201 if dimension == 1 else 61) + 0.5) / size)
    factors = []
    for shift in itertools.product(axis, repeat=dimension):
        likelihood.u[:] = np.array(shift)[:, None, None]
        likelihood.estimate(VALUE)
        factors.append(np.exp(likelihood.group_log_estimates.ravel()))
    assert np.std(np.log(factors), axis=0).max() > 0.01
    found = np.log(np.mean(factors, axis=0)).sum()
    assert found == pytest.approx(example.log_likelihood(), abs=2e-3)


def test_a_lattice_has_far_less_variance_than_independent_particles():
    example, variances = case("bernoulli"), []
    sites = fitted_sites(example.model)
    for proposal in (sites, Lattice(sites, usual_widening(6, 1))):
        likelihood = example.model.likelihood(proposal, 6)
        likelihood.values[:] = example.values
        draw_u = normal_filler(new_stream(np.random.default_rng(1)), likelihood.u)
        variances.append(np.var([draw_u() + likelihood.estimate(VALUE) for _ in range(500)]))
    assert variances[1] < variances[0] / 30


@pytest.mark.parametrize("name", CASES)
def test_with_u_at_quadrature_nodes_it_is_the_likelihood(name):
    example = case(name)
    estimators = example.model.estimators
    rule = gauss_hermite(200 if estimators.dimension == 1 else 50, estimators.dimension)
    likelihood = estimators.quadrature(proposal_for(name, "fitted"), *rule)
    likelihood.values[:] = example.values
    for mode in (VALUE, GRADIENT):
        assert likelihood.estimate(mode) == pytest.approx(example.log_likelihood(), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "proposal", "law"),
    [
        ("gaussian", None, stats.norm(0.7, 0.1**0.5)),
        ("diffraction", None, stats.norm(0.7, 0.9)),
        ("mixture", FixedLaw(0.0, 3.0), stats.norm(0, 3)),
    ],
)
def test_the_papers_estimators(name, proposal, law):
    example, u = case(name), np.random.default_rng(0).normal(size=5)
    likelihood = example.model.likelihood(proposal, len(u))
    likelihood.values[:], likelihood.u[:] = example.values, u[:, None]
    x = law.mean() + law.std() * u
    log_weights = example.rows(x) + example.law(x) - law.logpdf(x)
    expected = np.sum(logsumexp(log_weights, axis=1) - np.log(len(u)))
    assert likelihood.estimate(VALUE) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("beta", [0.5, 19.0, -19.0, 60.0, 2000.0, -2000.0])
@pytest.mark.parametrize("sd", [1e-80, 1.0, 15.0, 1e4])
def test_long_groups_and_extreme_values(beta, sd):
    table, u = panel(3, 5000), np.array([-1.3, 0.2, 1.1])
    model = models.GLMM(table, "y ~ z + (1 | subject)", "bernoulli")
    likelihood = model.likelihood(None, len(u))
    likelihood.values[:], likelihood.u[:] = [beta, beta / 4, sd], u[:, None]
    eta = (beta + beta / 4 * table.z.to_numpy())[:, None] + sd * u
    rows = pd.DataFrame(table.y.to_numpy()[:, None] * eta - np.logaddexp(0, eta))
    expected = np.sum(logsumexp(rows.groupby(table.subject).sum(), axis=1) - np.log(len(u)))
    for mode in (VALUE, GRADIENT):
        assert likelihood.estimate(mode) == pytest.approx(expected, rel=1e-10)
    assert np.isfinite(likelihood.value_gradient).all() and np.isfinite(likelihood.grad_u).all()


def test_a_particle_that_overflows_has_no_weight():
    likelihood = case("poisson").model.likelihood(None, 2)
    likelihood.values[:], likelihood.u[:] = [0.0, 0.0, 1.0], np.array([[0.0], [800.0]])
    assert np.isfinite(likelihood.estimate(GRADIENT))
    assert np.isfinite(likelihood.value_gradient).all() and np.isfinite(likelihood.grad_u).all()


@given(st.integers(2, 2 * WIDTH + 4), st.integers(1, 300), st.integers(0, 100))
def test_any_layout_of_groups_gives_the_sum_over_rows(n_groups, most_rows, seed):
    table = panel(n_groups, most_rows, seed)
    likelihood = models.GLMM(table, "events ~ z + (1 | subject)", "poisson").likelihood(None, 1)
    likelihood.values[:], likelihood.u[:] = [0.1, 0.4, 2.0], 0.25
    expected = stats.poisson.logpmf(table.events, np.exp(0.6 + 0.4 * table.z)).sum()
    assert likelihood.estimate(VALUE) == pytest.approx(expected, rel=1e-11)


def test_long_groups_and_thin_columns_give_the_exact_gaussian_likelihood():
    table = lopsided("gaussian")
    model = models.GLMM(table, "y ~ z + f + (1 | g)", "gaussian")
    layout, (mode, sites) = model.estimators.layout, mode_and_sites(model)
    assert layout.longest_own_strip and model.estimators.coefficients_per_row < 15
    *beta, sd, sigma = values = to_values(model.parameters, mode.theta + 0.1)
    residuals = table.y - beta[0] - beta[1] * table.z - np.array([0, *beta[2:]])[table.f]
    n, mean = (residuals.groupby(table.g).agg(name) for name in ("size", "mean"))
    expected = stats.norm.logpdf(residuals - mean[table.g].values, 0, sigma).sum()
    expected += np.sum(stats.norm.logpdf(mean, 0, np.hypot(sd, sigma / np.sqrt(n))))
    expected -= np.sum(stats.norm.logpdf(0, 0, sigma / np.sqrt(n)))
    likelihood = model.likelihood(sites, 2)
    likelihood.values[:] = values
    likelihood.u[:] = np.random.default_rng(1).normal(size=likelihood.u.shape)
    assert likelihood.estimate(VALUE) == pytest.approx(expected, abs=1e-4)


def test_fitted_sites_are_exact_for_a_gaussian_likelihood():
    model = models.GLMM(PANEL, "level ~ w + (1 + z | subject)", "gaussian")
    mode, sites = mode_and_sites(model)
    likelihood, rng = model.likelihood(sites, 1), np.random.default_rng(0)
    likelihood.values[:] = to_values(model.parameters, mode.theta + np.array([1, -1, 0, 0, 0, 0.7]))
    estimates = []
    for _ in range(5):
        likelihood.u[:] = rng.normal(size=likelihood.u.shape)
        estimates.append(likelihood.estimate(VALUE))
    assert np.ptp(estimates) < 1e-4


@pytest.mark.parametrize("values", [[0.7, 0.9, 0.4], [0.2, 0.05, 1.5], [1.0, 1.2, 0.02]])
def test_the_diffraction_likelihood_in_closed_form(values):
    y, (mu, sigma, width) = np.array([0.3, 1.9, -7.0, 60.0, 9000.0]), values
    likelihood = models.Diffraction({"y": y}).closed_form_likelihood()
    likelihood.values[:] = values
    z, cell = np.linspace(-9, 9, 20001, retstep=True)
    pattern = np.sinc((y[:, None] - mu - sigma * z) / width / np.pi) ** 2 / (np.pi * width)
    expected = np.log(pattern @ stats.norm.pdf(z) * cell).sum()
    assert likelihood.estimate(VALUE) == pytest.approx(expected, abs=2e-4)


def test_a_law_too_nearly_singular_to_compute_is_undefined():
    """Rounding would give it likelihoods far above 1, which a chain would climb."""
    model = models.GLMM(PANEL, "y ~ (z + w | subject)", "bernoulli")
    likelihood, rng = model.likelihood(None, 2), np.random.default_rng(0)
    likelihood.u[:] = rng.normal(size=likelihood.u.shape)
    for gap, is_defined in ((1e-4, True), (1e-10, False), (1e-15, False)):
        likelihood.values[:] = [0, 1, 1, 1, 0.5, 1 - gap, 1 - gap]
        estimate = likelihood.estimate(VALUE)
        assert estimate < 0 if is_defined else np.isnan(estimate)
