"""A window's draws correct a covariance where it is wrong, and leave it alone where it is right."""

import numpy as np
import pytest

from pmhmc.tuning.windows import blended_covariance


def misfit(covariance, truth):
    """The ratio of the longest axis to the shortest, which sets the number of HMC's steps."""
    sizes = np.linalg.eigvals(np.linalg.solve(truth, covariance)).real
    return np.sqrt(sizes.max() / sizes.min())


@pytest.mark.parametrize("seed", range(3))
def test_many_coordinates_gain_no_noise(seed):
    truth = 1 + np.eye(200)  # as a factor's contrasts with its first level
    draws = np.random.default_rng(seed).multivariate_normal(np.zeros(200), truth, 300)
    assert misfit(blended_covariance(truth, draws), truth) < 1.1


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_scale_and_a_missed_correlation_are_learnt(seed):
    truth, rng = np.array([[100, 9.5, 0], [9.5, 1, 0], [0, 0, 1]]), np.random.default_rng(seed)
    covariance = np.eye(3)
    for _ in range(3):
        covariance = blended_covariance(covariance, rng.multivariate_normal([0] * 3, truth, 400))
    assert misfit(covariance, truth) < 1.5
