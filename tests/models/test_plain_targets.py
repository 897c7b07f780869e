"""`Density`: a target with no data, priors or latent variables."""

import math
import pickle

import numpy as np
import pytest
import sympy

import pmhmc
from pmhmc import InputError
from pmhmc.estimators.target import EVALUATIONS, GRADIENT, VALUE, build_target, new_tally
from pmhmc.fitting import diagnostics
from pmhmc.models import Density
from pmhmc.samplers.methods import METHODS

# Far from where the search starts, so that any prior left on x would show.
MEAN, PRECISION = np.array([20.0, -3.0]), np.array([[0.5, 0.3], [0.3, 1.0]])
NEED_LATENTS = ["marginal_hmc", "particle_gibbs"]


class Formula(Density):
    size = 2

    def log_density(self, x):
        return -(x - MEAN) @ PRECISION @ (x - MEAN) / 2


class OnArrays(Density):
    size = 2

    def __init__(self, mean=tuple(MEAN)):
        self.mean = mean
        super().__init__()

    def value_and_gradient(self, x):
        slope = PRECISION @ (self.mean - x)
        return slope @ (x - self.mean) / 2, slope


@pytest.mark.parametrize("kind", [pytest.param(Formula, marks=pytest.mark.slow), OnArrays])
def test_the_target_is_the_density_alone_and_is_counted(kind):
    model, tally = pickle.loads(pickle.dumps(kind())), new_tally()
    target = build_target(model.parameters, model.likelihood(None, 64), tally)
    target.theta[:] = x = np.array([7.0, 1.5])
    expected = -(x - MEAN) @ PRECISION @ (x - MEAN) / 2
    assert model.parameter_names == ["x[0]", "x[1]"] and target.u.size == 0
    assert target.evaluate(VALUE) == pytest.approx(expected) and tally[EVALUATIONS] == 1
    assert target.evaluate(GRADIENT) == pytest.approx(expected) and tally[EVALUATIONS] == 3
    assert target.grad_theta == pytest.approx(PRECISION @ (MEAN - x))
    assert list(pmhmc.check_gradients(model).index) == ["x[0]", "x[1]"]


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if name not in NEED_LATENTS])
def test_every_method_without_latents_samples_it(method):
    fit = pmhmc.sample(Formula(), method, draws=8000, n_particles=8, seed=1, progress=False)
    gaps, covariance = fit["posterior"]["x"].values - MEAN, np.linalg.inv(PRECISION)
    for f in (gaps, gaps**2 - np.diag(covariance)):
        assert (np.abs(f.mean(axis=(0, 1))) < 4.5 * diagnostics.mcse_mean(f)).all()
    assert fit.attrs["n_particles"] == 1


@pytest.mark.slow
def test_it_has_an_integral_and_no_predictions():
    model = OnArrays()
    fit = pmhmc.sample(model, seed=1, progress=False)
    found = pmhmc.evidence(model, fit)
    exact = math.log(2 * math.pi) - np.linalg.slogdet(PRECISION)[1] / 2
    assert abs(found.log_evidence - exact) < 5 * found.error
    for call in (pmhmc.predict, pmhmc.effects, pmhmc.log_likelihood):
        with pytest.raises(InputError, match="is a Density"):
            call(model, fit)


@pytest.mark.parametrize("method", NEED_LATENTS)
def test_methods_on_latent_variables_refuse_it(method):
    with pytest.raises(InputError, match="a Density has none"):
        pmhmc.sample(OnArrays(), method)


def test_functions_that_differ_have_different_fingerprints():
    first, again, other = (OnArrays(mean) for mean in ([1, 2], [1, 2], [1, 3]))
    assert again.data_fingerprint
    assert first.fingerprint == again.fingerprint != other.fingerprint


def bowl(self, x):
    return -x @ x


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"log_density": bowl}, "size must be a whole number"),
        ({"dim": 2, "log_density": bowl}, "Did you mean 'size'"),
        ({"size": 2}, "must define log_density or value_and_gradient"),
        ({"size": 2, "start": [1, 2, 3], "log_density": bowl}, "one number, or 2"),
        ({"size": 2, "log_density": lambda _, x: -(x[0] ** 2)}, r"does not depend on x\[1\]"),
        ({"size": 2, "log_density": lambda _, x: x[2]}, "an x of size 2"),
        ({"size": 2, "log_density": lambda _, x: -(x**2)}, "must return one formula"),
        ({"size": 1, "log_density": lambda _, x: -np.exp(x).sum()}, "SymPy's functions"),
        ({"size": 1, "log_density": lambda _, x: x[0] if x[0] < 0 else -x[0]}, "Piecewise"),
        ({"size": 1, "log_density": lambda _, x: x[0] * sympy.Symbol("a")}, "no value"),
        ({"size": 2, "value_and_gradient": bowl}, r"a gradient of shape \(2,\)"),
    ],
)
def test_mistakes_are_named(members, message):
    with pytest.raises(InputError, match=message):
        pmhmc.check_gradients(type("Mine", (Density,), members)())
