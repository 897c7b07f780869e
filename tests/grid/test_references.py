"""What a computed reference holds beside its means and sds."""

import numpy as np
import pytest
from scipy import stats

from pmhmc import InputError
from pmhmc.grid.computed_references import compute_reference
from pmhmc.models import EstimatorModel, Gaussian
from tests.grid.support import GAUSSIAN, plan_of, write_config

SKEWED = stats.gamma(3)


class Drawn(EstimatorModel):
    priors = {"theta": "normal(0, 1)"}

    def noise_shape(self, n_particles):
        return (n_particles,)

    def estimate(self, theta, u):
        return 0.0, np.zeros(1), np.zeros_like(u)

    def exact_draws(self, count, rng):
        return SKEWED.rvs((count, 1), random_state=rng)


class Known(Drawn):
    def exact_moments(self):
        return [SKEWED.mean()], [SKEWED.std()]


def assert_describes(reference, law, tolerance):
    percents, quantiles = np.transpose(reference.quantiles["theta"])
    np.testing.assert_allclose(law.cdf(quantiles), percents / 100, atol=tolerance)
    square_sd = np.sqrt(law.moment(4) - law.moment(2) ** 2)
    assert reference.square_sd["theta"] == pytest.approx(square_sd, rel=6 * tolerance)


def test_the_gaussian_models_reference_is_exact_throughout():
    reference = compute_reference(Gaussian(GAUSSIAN))
    assert_describes(reference, stats.norm(reference.mean["theta"], reference.sd["theta"]), 1e-9)
    assert reference.error == {"theta": 0}


@pytest.mark.slow
def test_a_grid_gives_quantiles_and_its_own_error():
    y = np.loadtxt(GAUSSIAN, skiprows=1)
    reference = compute_reference(Gaussian(GAUSSIAN, priors={"theta": "uniform(-20, 20)"}))
    assert reference.source == "quadrature"
    assert_describes(reference, stats.norm(y.mean(), np.sqrt(1.1 / len(y))), 2e-4)
    assert 0 <= reference.error["theta"] < 1e-8


@pytest.mark.parametrize(("model", "error"), [(Drawn, 1 / 200_000), (Known, 0)])
def test_a_model_can_give_exact_draws(model, error):
    reference = compute_reference(model())
    assert (reference.source, reference.error) == ("exact", {"theta": error})
    assert_describes(reference, SKEWED, 2.7 / np.sqrt(200_000))
    assert reference.mean["theta"] == pytest.approx(3, abs=5 * np.sqrt(3 * error))


def test_exact_draws_of_another_shape_are_refused(monkeypatch):
    monkeypatch.setattr(Drawn, "exact_draws", lambda self, count, rng: np.zeros((1, count)))
    with pytest.raises(InputError, match="a column for each parameter"):
        compute_reference(Drawn())


PLAIN = """
import pmhmc

class Plain(pmhmc.models.Density):
    size = 10

    def value_and_gradient(self, x):
        return -x @ x / 2, -x
"""


def test_a_config_names_a_model_without_data_and_gives_its_reference(tmp_path):
    (tmp_path / "plain.py").write_text(PLAIN)
    reference = {"exact": True, "posterior": {"x[9]": {"mean": 0, "sd": 1}}}
    models = {"plain": {"kind": "plain.py:Plain", "reference": reference}}
    config = write_config(tmp_path, models=models, methods=["nuts"])
    facts = plan_of(config).manifest.models["plain"]
    assert len(facts.parameter_names) == 10
    assert (facts.given_reference["source"], facts.given_reference["sd"]) == ("exact", {"x[9]": 1})
