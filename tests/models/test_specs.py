"""Building models: names, priors, simulators and mistakes."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import pmhmc
from pmhmc.models import GLMM, Diffraction, Gaussian, MixedLogit, MixtureGLMM
from pmhmc.models.diffraction import sinc_squared_variates
from tests.support import SIMULATED, assert_mean, choices, panel

SPEC = {"kind": "glmm", "data": panel(), "formula": "y ~ z + (1 | subject)", "family": "bernoulli"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kind": "glm"}, "Did you mean 'glmm'"),
        ({"kind": "absent.py:Model"}, "absent.py does not exist"),
        ({"kind": "json:Model"}, "no model class 'Model'"),
        ({"kind": "pmhmc.models:LatentModel"}, "must define latent and log_density"),
        ({"famly": "poisson"}, "Did you mean 'family'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"read": {"decimals": ","}}, "Did you mean 'decimal'"),
        ({"priors": "normal(0, 1)"}, "must map names to laws"),
        ({"priors": {"betas": "normal(0, 1)"}}, "Did you mean 'beta'"),
        ({"priors": {"beta": "norml(0, 1)"}}, "Did you mean 'normal'"),
        ({"priors": {"beta": "normal(0)"}}, r"write normal\(mean, sd\)"),
        ({"priors": {"beta": "normal(0, -1)"}}, "sd must be positive"),
        ({"priors": {"beta": "normal(0, inf)"}}, "a law with numbers"),
        ({"priors": {"beta": 10}}, "a law with numbers"),
        ({"priors": {"sd": "uniform(-2, -1)"}}, "does not fit"),
        ({"priors": {"sd": "half_normal(1)", "variance": "gamma(1, 1)"}}, "keep one"),
    ],
)
def test_mistakes(changes, words):
    with pytest.raises(pmhmc.InputError, match=words):
        pmhmc.load_model(SPEC | changes)


def test_missing_arguments():
    with pytest.raises(pmhmc.InputError, match="needs the argument 'formula'"):
        pmhmc.load_model({"kind": "glmm", "data": panel()})
    with pytest.raises(pmhmc.InputError, match="either data or simulate"):
        Gaussian()


def test_the_fingerprint_follows_values_and_priors_but_not_the_file():
    path = SIMULATED / "gaussian.csv"
    y, fingerprint = np.loadtxt(path, skiprows=1), Gaussian(path).fingerprint
    assert Gaussian({"y": y}).fingerprint == fingerprint
    assert Gaussian({"y": y + 1e-9}).fingerprint != fingerprint
    assert Gaussian(path, priors={"theta": "normal(0, 1)"}).fingerprint != fingerprint
    assert Gaussian(path, noise_variance=2).fingerprint != fingerprint


@pytest.mark.filterwarnings("ignore::pmhmc.SamplingWarning")
def test_a_model_that_has_run_can_be_pickled():
    model = pmhmc.load_model(SPEC)
    options = {"seed": 1, "draws": 10, "warmup": 10, "progress": False}
    fit = pmhmc.sample(model, **options)
    assert pmhmc.sample(pickle.loads(pickle.dumps(model)), **options)["posterior"].equals(
        fit["posterior"]
    )


def test_sinc_squared_variates_have_their_law_and_its_tails():
    def cdf(t):
        return 0.5 + (special.sici(2 * t)[0] - np.sin(t) ** 2 / t) / np.pi

    variates = sinc_squared_variates(np.random.default_rng(0), 200_000)
    assert stats.kstest(variates, cdf).pvalue > 1e-5
    assert stats.binomtest(np.sum(abs(variates) > 500), len(variates), 2 * cdf(-500)).pvalue > 1e-5


@pytest.mark.parametrize("kind", [Gaussian, Diffraction, MixtureGLMM])
def test_simulated_data_depend_on_their_seed_alone(kind):
    first, again, other = (kind(simulate={"seed": seed, "n_groups": 40}) for seed in (1, 1, 2))
    assert first.n_groups == 40 and first.fingerprint == again.fingerprint != other.fingerprint
    assert np.array_equal(first._columns, again._columns)
    assert not np.array_equal(first._columns, other._columns)


@pytest.mark.slow
def test_the_mixture_simulator_has_the_papers_coefficients_and_components_come_ordered():
    fit = pmhmc.sample(MixtureGLMM(simulate={"seed": 1}), seed=1, chains=2, progress=False)
    beta = pmhmc.summary(fit).iloc[:8]
    truth = [-1.1671, 2.4665, -0.1918, -1.0080, 0.6212, 0.6524, 1.5410, 0.2653]
    assert (abs(beta["mean"] - truth) < 4.5 * beta["sd"]).all()
    assert (fit["posterior"]["mu"].diff("component") >= 0).all()


def test_ordering_moves_each_components_parameters_together():
    model = MixtureGLMM(panel(), "y ~ z + (1 | subject)")
    reported = model.report(np.array([[0.5, 3.0, -1.0, 10.0, 20.0, 0.3]]))
    np.testing.assert_allclose(reported, [[0.5, -1.0, 3.0, 20.0, 10.0, 0.7, 0.3]])


@pytest.mark.slow
def test_a_mixture_of_tastes_is_recovered():
    rng = np.random.default_rng(0)
    tastes = rng.normal(np.where(np.arange(200)[:, None] < 140, [-2, 1], [2, -1]), 0.4)
    names = {"choice": "choice", "person": "person", "situation": "situation"}
    model = MixedLogit(
        choices(200, 10, 1, tastes), **names, random=["a", "b"], fixed=["c"], components=2
    )
    found = pmhmc.summary(pmhmc.sample(model, seed=1, chains=2, draws=500, progress=False))
    truth = {"beta[c]": 0.5, "mean[0, a]": -2, "mean[0, b]": 1, "mean[1, a]": 2, "weight[0]": 0.7}
    for name, value in truth.items():
        assert abs(found["mean"][name] - value) < 4.5 * found["sd"][name] < 1.5


def test_joint_priors_have_their_known_marginals():
    """With noise so large that the data say nothing, the posterior is the prior."""
    priors = {"sigma": "uniform(1e6, 2e6)", "variance": "gamma(3, 1)", "corr": "lkj(2)"}
    model = GLMM(panel(), "level ~ 0 + (1 + z + w | subject)", "gaussian", priors=priors)
    posterior = pmhmc.sample(model, seed=1, draws=4000, progress=False)["posterior"]
    assert_mean(posterior["corr"].values ** 2, 1 / (2 * 2 + 3 - 1))
    assert_mean(posterior["sd"].values ** 2, 3.0)
