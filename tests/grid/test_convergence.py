import numpy as np
import pytest
from scipy import stats

from pmhmc.grid.convergence import Design, run_study
from pmhmc.models import Gaussian
from tests.support import SIMULATED, STANDARD_ERRORS, assert_mean_and_sd


def study(kind, n_particles, repeats, step_size=0.1, n_steps=10):
    design = Design(kind, n_particles, repeats, step_size, n_steps)
    rng = np.random.default_rng(n_particles)
    return run_study(Gaussian(SIMULATED / "gaussian.csv"), design, rng, lambda _: None)


def test_trajectories_converge_at_the_root_n_rate():
    counts = np.array([16, 64, 256, 1024])
    errors = np.array([study("trajectory_error", count, 250)[0] for count in counts])
    line = stats.linregress(np.log(counts).repeat(250), np.log(errors).ravel())
    assert abs(line.slope + 0.5) < STANDARD_ERRORS * line.stderr < 0.1


def test_acceptance_approaches_the_ideal():
    few, ideal = study("acceptance", 1, 100, 0.35, 20)
    many, _ = study("acceptance", 2048, 100, 0.35, 20)
    assert 0 < ideal <= 1
    assert np.abs(many - ideal).mean() < np.abs(few - ideal).mean() / 5


def test_the_gradients_error_has_the_predicted_variance():
    errors, variance = study("gradient_error", 512, 3000)
    assert_mean_and_sd(errors[None, :, None], 0.0, np.sqrt(variance))
    # Each term is exp(-(y - x)^2 / 2) tilted by a normal law, which has a closed form.
    y = np.loadtxt(SIMULATED / "gaussian.csv", skiprows=1)
    gap = y - y.sum() / 1.1 / (0.1 + len(y) / 1.1)
    moment = 1.1 / np.sqrt(1.2) * np.exp(gap**2 * (1 / 1.1 - 1 / 1.2))
    assert variance == pytest.approx(np.sum(moment * (0.1 / 1.2 + (gap / 1.2 - gap / 1.1) ** 2)))
