"""Bases and residual correlation against mgcv and nlme, recorded by scripts/record_r_terms.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pmhmc.estimators.target import VALUE
from pmhmc.models import GLMM
from tests.support import fitted_sites

RECORDED = json.loads((Path(__file__).parents[1] / "fixtures" / "r_terms.json").read_text())
TABLE = pd.DataFrame(RECORDED["data"])


def projection(columns):
    return columns @ np.linalg.pinv(columns)


@pytest.mark.parametrize("smooth", RECORDED["bases"])
def test_a_basis_has_the_span_and_the_penalty_of_mgcv(smooth):
    columns, penalty, free = map(np.array, RECORDED["bases"][smooth].values())
    [spline] = GLMM(TABLE, f"y ~ {smooth}", "gaussian").structures
    ours = spline.basis(TABLE[list(spline.covariates)].to_numpy())
    assert spline.n_trends == free
    np.testing.assert_allclose(projection(ours), projection(columns), atol=1e-6)
    sizes, axes = np.linalg.eigh(penalty)
    bends = columns @ axes[:, free:] / np.sqrt(sizes[free:])
    bends -= projection(columns @ axes[:, :free]) @ bends
    covariance = bends @ bends.T / np.mean(np.sum(bends**2, axis=1))
    np.testing.assert_allclose(ours[:, free:] @ ours[:, free:].T, covariance, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("formula", RECORDED["fits"])
def test_correlated_residuals_have_the_likelihood_of_nlme(formula):
    model, (values, expected) = GLMM(TABLE, formula, "gaussian"), RECORDED["fits"][formula].values()
    likelihood = model.likelihood(fitted_sites(model), 1)
    likelihood.values[:] = values
    likelihood.u[:] = np.random.default_rng(0).normal(size=likelihood.u.shape)
    assert likelihood.estimate(VALUE) == pytest.approx(expected, abs=1e-4)
