"""The references for structured terms, against brute force and known answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from calibration.cache import cached_reference
from calibration.kinds import BLOCK
from calibration.priors import OWN_PRIOR_SD, PRIOR_SD
from calibration.structured import covariances
from calibration.structured.covariances import Autoregressive, Varying, distances
from calibration.structured.design import StructuredDesign, Term
from calibration.structured.laws import AnyCorrelation, Beta, HalfNormal, LogNormal
from calibration.structured.posterior import stated_priors, structured_posterior
from calibration.structured.problems import TERMS, structured_problem


def test_the_kind_runs_only_on_request():
    assert "structured" not in BLOCK


def test_a_seed_gives_one_problem():
    first, second = structured_problem(4), structured_problem(4)
    assert first.data.equals(second.data)
    assert first.options["priors"] == second.options["priors"]


@pytest.mark.parametrize(
    ("law", "textbook"),
    [
        (HalfNormal(2.5, 3), stats.halfnorm(scale=7.5)),
        (LogNormal(3, 0.4), stats.lognorm(0.4, scale=3)),
        (Beta(0.5, 2), stats.beta(0.5, 2)),
        (AnyCorrelation(), stats.uniform(-1, 2)),
    ],
)
def test_a_law_has_the_density_of_its_coordinate(law, textbook):
    x = np.linspace(-2, 1.5, 9)
    mass = textbook.cdf(law.value(x + 1e-5)) - textbook.cdf(law.value(x - 1e-5))
    assert np.ptp(np.log(mass) - law.log_density(x)) < 1e-5


def test_a_series_has_powers_of_rho_across_gaps_and_none_between_series():
    law = Autoregressive(
        distances(np.array([1, 2, 5, 2]), np.array([0, 0, 0, 1])), AnyCorrelation()
    )
    assert law.at(np.array([-0.5]))[0, 1] == pytest.approx([-0.5, 1, -0.125, 0])


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_has_independent_differences_and_no_trend_below_its_order(order):
    covariance = covariances.random_walk(12, order, is_cyclic=False)
    assert np.diff(np.diff(covariance, order), order, axis=0) == pytest.approx(np.eye(12 - order))
    assert covariance @ np.vander(np.arange(12), order) == pytest.approx(0, abs=1e-9)


def test_a_cyclic_walk_has_the_spectrum_of_a_ring():
    spectrum = np.fft.fft(covariances.random_walk(9, 2, is_cyclic=True)[0])
    assert spectrum == pytest.approx([0, *(2 * np.sin(np.pi * np.arange(1, 9) / 9)) ** -4.0])


def test_each_part_of_a_map_is_scaled_by_itself():
    adjacency = np.zeros((6, 6))
    adjacency[[0, 1, 3], [1, 2, 4]] = 1
    covariance = covariances.intrinsic(adjacency + adjacency.T)
    chain = np.array([5, 2, 5]) / 50 ** (1 / 3)
    assert covariance.diagonal() == pytest.approx([*chain, 1, 1, 1])
    assert covariance.sum(axis=1) == pytest.approx([0, 0, 0, 0, 0, 1])


def test_the_young_of_full_siblings_is_inbred_by_a_quarter():
    table = covariances.relationship(
        np.array([[-1, -1], [-1, -1], [0, 1], [0, 1], [2, 3], [4, -1]])
    )
    assert table[4] == pytest.approx([0.5, 0.5, 0.75, 0.75, 1.25, 0.625])
    assert table[5, 5] == 1


def test_a_splines_effects_are_its_roughness():
    x = np.linspace(0, 1, 4001) ** 2
    columns = covariances.cubic_spline(x, 7)
    bends = np.gradient(np.gradient(columns, x, axis=0), x, axis=0)[2:-2]
    penalty = bends.T * np.gradient(x)[2:-2] @ bends
    assert penalty / penalty[0, 0] == pytest.approx(np.eye(5), abs=0.01)
    assert np.vander(x, 2).T @ columns == pytest.approx(0, abs=1e-8)
    assert (columns**2).sum(axis=1).mean() == pytest.approx(1)


def plain_gaussian_design(kind):
    for seed in range(TERMS.index(kind), 2000, len(TERMS)):
        design = structured_problem(seed).design
        if design.family == "gaussian" and not design.own:
            return design


@pytest.mark.parametrize("kind", ["ar", "rw2", "bym2", "gp"])
def test_the_gaussian_likelihood_is_that_of_all_rows_at_once(kind):
    design = plain_gaussian_design(kind)
    posterior, y, n = structured_posterior(design), design.y, len(design.y)
    scales = np.random.default_rng(0).normal(-0.5, 0.5, (4, len(posterior.bounds)))

    def log_likelihood(scale):
        laws = stated_priors(design).values()
        values = (law.value(x[None]) for law, x in zip(laws, scale, strict=False))
        covariance = (PRIOR_SD * y.std()) ** 2 * n * design.X @ np.linalg.pinv(design.X)
        for term in design.terms:
            sd, own = next(values), term.covariance
            own = own.at(next(values))[0] if isinstance(own, Varying) else own
            covariance += sd**2 * term.columns @ own @ term.columns.T
            if term.slope is not None:
                covariance += (PRIOR_SD * y.std()) ** 2 * np.outer(term.slope, term.slope)
        noise = design.residuals.correlation.at(next(values))[0] if design.residuals else np.eye(n)
        covariance += (y.std() * np.exp(scale[-1])) ** 2 * noise
        return stats.multivariate_normal(np.full(n, y.mean()), covariance).logpdf(y)

    gaps = posterior.laplace(posterior.peak(scales)) - [log_likelihood(each) for each in scales]
    assert np.ptp(gaps) < 1e-5


def test_effects_on_sigma_have_the_likelihood_that_draws_from_the_prior_give():
    rng, n, count = np.random.default_rng(0), 12, 200_000
    levels, ones = np.arange(n) % 2, {"Intercept": np.ones(n)}
    y = 300 * rng.normal(2, 1 + 3 * levels)
    term = Term("Intercept|g", np.eye(2)[levels], np.eye(2), HalfNormal(1, 1), owner="sigma")
    design = StructuredDesign("gaussian", y, np.ones(n), ones, [term], own={"sigma": ones})
    log_sigmas = rng.normal(np.log(y.std() / 2), OWN_PRIOR_SD, (count, 1))
    log_sigmas = log_sigmas + 0.7 * rng.normal(size=(count, 2))
    means = rng.normal(y.mean(), PRIOR_SD * y.std(), (count, 1))
    direct = stats.norm(means, np.exp(log_sigmas[:, levels])).logpdf(y).sum(axis=1)
    found = structured_posterior(design).estimate(np.full((400, 1), np.log(0.7)), rng, 16)[0]
    found -= n / 2 * np.log(2 * np.pi)
    log_means = [logsumexp(each) - np.log(len(each)) for each in (direct, found)]
    errors = [
        stats.variation(np.exp(each - each.max())) / len(each) ** 0.5 for each in (direct, found)
    ]
    assert abs(np.diff(log_means)) < 4.5 * np.hypot(*errors) < 0.3


@pytest.mark.slow
def test_a_reference_is_kept_apart_from_one_with_another_prior(tmp_path):
    design = plain_gaussian_design("icar")
    narrow = [replace(term, sd=HalfNormal(1, term.sd.unit / 100)) for term in design.terms]
    first, second = (cached_reference(a, tmp_path) for a in (design, replace(design, terms=narrow)))
    assert second.mean["sd[icar(area)]"] < first.mean["sd[icar(area)]"] / 2
    assert not first.doubts
