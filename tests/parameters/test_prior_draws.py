"""Draws from the prior, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats

from pmhmc.parameters.laws import POSITIVE, REAL, UNIT, parse_prior
from pmhmc.parameters.scalars import Parameter, draw_from_prior, to_theta


def draws_of(law, domain, count=5000):
    parameters = [Parameter("a", parse_prior(law, "a", domain), 0.5)]
    return parameters, draw_from_prior(parameters, np.random.default_rng(0), count)


@pytest.mark.parametrize(
    ("law", "domain", "cdf"),
    [
        ("normal(1, 2)", REAL, stats.norm(1, 2).cdf),
        ("normal(-50, 1)", POSITIVE, stats.truncnorm(50, np.inf, -50).cdf),
        ("normal(2, 0.5)", UNIT, stats.truncnorm(-4, -2, 2, 0.5).cdf),
        ("half_normal(3)", REAL, stats.halfnorm(0, 3).cdf),
        ("student_t(3, 1, 2)", REAL, stats.t(3, 1, 2).cdf),
        ("half_cauchy(2)", REAL, stats.halfcauchy(0, 2).cdf),
        ("gamma(2, 3)", REAL, stats.gamma(2, scale=1 / 3).cdf),
        ("inv_gamma(2, 3)", REAL, stats.invgamma(2, scale=3).cdf),
        ("log_normal(1, 2)", REAL, stats.lognorm(2, scale=np.e).cdf),
        ("logit_normal(1, 2)", REAL, lambda p: stats.norm(1, 2).cdf(np.log(p / (1 - p)))),
        ("beta(2, 5)", REAL, stats.beta(2, 5).cdf),
        ("uniform(-1, 3)", POSITIVE, stats.uniform(0, 3).cdf),
    ],
)
def test_draws_follow_the_law(law, domain, cdf):
    assert stats.kstest(draws_of(law, domain)[1][:, 0], cdf).pvalue > 1e-5


@pytest.mark.parametrize("law", ["gamma(1e-3, 1e-3)", "inv_gamma(1e-3, 1e-3)", "beta(0.01, 0.01)"])
def test_draws_from_vague_laws_have_a_finite_theta(law):
    parameters, values = draws_of(law, REAL, 200)
    assert np.isfinite([to_theta(parameters, row) for row in values]).all()
