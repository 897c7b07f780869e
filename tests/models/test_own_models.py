"""Users' models: as formulas, and as hand-written estimators."""

import os
import signal

import numpy as np
import pytest
import sympy
from scipy import special

import pmhmc
from pmhmc.estimators.target import VALUE
from pmhmc.fitting.results import scalar_draws
from pmhmc.models import GLMM, EstimatorModel, LatentModel, Mixture, Normal, softplus
from pmhmc.samplers.methods import METHODS
from tests.support import assert_mean_and_sd, panel

Y = np.array([0.5, -2.0, 3.0, 1.0, 0.0, 2.0])


class Logistic(LatentModel):
    group = "subject"
    priors = {"beta": "normal(0, 5)", "sd": "half_normal(2)"}
    predictors = {"beta": "1 + z"}

    def latent(self, theta):
        return Normal(0, theta.sd)

    def log_density(self, theta, x, row):
        return row.y * (row.beta + x) - sympy.log(1 + sympy.exp(row.beta + x))


def with_density(log_density, law=lambda theta: Normal(theta.m, 0.3)):
    members = {
        "priors": {"m": "normal(0.2, 1)", "s": "gamma(9, 6)"},
        "latent": lambda self, theta: law(theta),
        "log_density": lambda self, theta, x, row: log_density(theta.s, x, row.y),
    }
    return type("Mine", (LatentModel,), members)({"y": np.abs(Y) + 0.5})


def test_a_model_written_by_hand_equals_the_built_in_one_even_in_extremes():
    table = panel()
    own = Logistic(table.assign(y=np.where(table.y, "yes", "no")))
    estimates = []
    for model in (own, GLMM(table, "y ~ z + (1 | subject)", "bernoulli")):
        likelihood = model.likelihood(None, 3)
        likelihood.values[:] = [900.0, 0.4, 2.0]
        likelihood.u[:] = np.random.default_rng(0).normal(size=likelihood.u.shape)
        estimates.append(likelihood.estimate(VALUE))
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-13)
    assert own.parameter_names == ["beta[Intercept]", "beta[z]", "sd"]


FORMULAS = {
    "powers": lambda f, s, x, y: (
        (1 + x**2) ** s - y**x + 1 / f.sqrt(s + x**2) + (y + x * x) ** -2.5
    ),
    "trigonometry": lambda f, s, x, y: f.sin(s * x) * f.cos(y + x) + f.atan(x / y) + f.tan(x / 9),
    "hyperbolic": lambda f, s, x, y: f.tanh(s * x) + f.sinh(x) - f.log(f.cosh(x * y)),
    "gamma": lambda f, s, x, y: f.loggamma(y + f.exp(x)) - f.log(f.gamma(s)) + f.loggamma(y),
    "probit": lambda f, s, x, y: f.log(f.erfc(-(x + y) / s) / 2) + f.erf(x),
    "logs": lambda f, s, x, y: 2 * f.log(y + x**2) - 3 * f.log(s + x**4) + y * f.log(s + x**2),
    "logistic": lambda f, s, x, y: y / (1 + f.exp(-x - y * s)) - f.exp(s * y - x) + f.exp(x - y),
    "corners": lambda f, s, x, y: -f.Abs(y - x) / s + f.Max(x, s - 1) + f.Min(x * y, 0.3),
}


class Numbers:
    sqrt, sin, cos, tan, atan, tanh, sinh, cosh = (
        np.sqrt,
        np.sin,
        np.cos,
        np.tan,
        np.arctan,
        np.tanh,
        np.sinh,
        np.cosh,
    )
    exp, log, Abs, Max, Min = np.exp, np.log, np.abs, np.maximum, np.minimum
    loggamma, gamma, erf, erfc = special.gammaln, special.gamma, special.erf, special.erfc


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_compile_to_their_values_and_gradients(name):
    model = with_density(lambda *symbols: FORMULAS[name](sympy, *symbols))
    likelihood = model.likelihood(None, 1)
    likelihood.values[:], likelihood.u[:] = [0.4, 1.3], 1.0
    expected = FORMULAS[name](Numbers, 1.3, 0.7, np.abs(Y) + 0.5).sum()
    assert likelihood.estimate(VALUE) == pytest.approx(expected, rel=1e-12)
    assert pmhmc.check_gradients(model)["error"].max() < 1e-6


def test_branches_mixtures_and_vectors():
    def censored(s, x, y):
        return sympy.Piecewise((-softplus(x[0]), y < 1), (sympy.log(y - 1) * x[1] / s, True))

    def law(theta):
        correlated = Normal([theta.m, 0], [[1], [theta.m, theta.s]])
        return Mixture([theta.s, 1], [correlated, Normal([1, 2], [theta.s, 0.5])])

    model = with_density(lambda s, x, y: censored(s, x, y + 0.1), law)
    assert pmhmc.check_gradients(model)["error"].max() < 1e-6


@pytest.mark.parametrize(
    ("log_density", "words"),
    [
        (lambda s, x, y: np.log(s) + x, "SymPy's functions"),
        (lambda s, x, y: x if y > 0 else s, "Piecewise rather than if"),
        (lambda s, x, y: None, "must return a formula"),
        (lambda s, x, y: x + sympy.Symbol("q"), "symbols with no value"),
        (lambda s, x, y: sympy.besselj(0, x), "besselj, which pmhmc cannot compile"),
    ],
)
def test_mistakes_in_formulas(log_density, words):
    with pytest.raises(pmhmc.InputError, match=words):
        with_density(log_density)


def test_data_that_the_model_forbids():
    with pytest.raises(pmhmc.InputError, match="zero or undefined at the start"):
        pmhmc.sample(with_density(lambda s, x, y: sympy.log(y - 1) - x**2), progress=False)


class ByHand(EstimatorModel):
    """x ~ normal(mean, 0.5) and y ~ normal(x, 1), with particles from the prior."""

    columns = ["y"]
    priors = {"mean": "normal(0, 2)"}

    def noise_shape(self, n_particles):
        return len(self.data["y"]), n_particles

    def estimate(self, theta, u):
        gaps = self.data["y"][:, None] - theta[0] - 0.5 * u
        weights = np.exp(-(gaps**2) / 2)
        slopes = gaps * weights / weights.sum(axis=1, keepdims=True)
        return np.log(weights.mean(axis=1)).sum(), np.array([slopes.sum()]), 0.5 * slopes


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_hand_written_estimator_under_each_method(method):
    model, options = ByHand({"y": Y}), {"seed": 1, "chains": 1, "draws": 6000, "progress": False}
    if METHODS[method].needs_formulas:
        with pytest.raises(pmhmc.InputError, match="needs a model's formulas"):
            pmhmc.sample(model, method, **options)
        return
    draws = scalar_draws(pmhmc.sample(model, method, **options)["posterior"])[1]
    precision = 1 / 4 + len(Y) / 1.25
    assert_mean_and_sd(draws, Y.sum() / 1.25 / precision, precision**-0.5)


def altered(change):
    def estimate(self, theta, u):
        return change(*ByHand.estimate(self, theta, u))

    return type("Altered", (ByHand,), {"estimate": estimate})({"y": Y})


def test_the_checker_names_the_wrong_gradient():
    assert len(pmhmc.check_gradients(ByHand({"y": Y}))) == 4
    with pytest.raises(pmhmc.InputError, match="mean"):
        pmhmc.check_gradients(altered(lambda value, by_theta, by_u: (value, 1.1 * by_theta, by_u)))
    with pytest.raises(pmhmc.InputError, match="u, direction"):
        pmhmc.check_gradients(altered(lambda value, by_theta, by_u: (value, by_theta, -by_u)))
    with pytest.raises(pmhmc.InputError, match="gradients of shapes"):
        pmhmc.check_gradients(altered(lambda value, by_theta, by_u: (value, by_theta)))


def acting_at_call(number, act):
    calls = iter(range(10**9))

    def change(*result):
        if next(calls) == number:
            act()
        return result

    return altered(change)


def test_an_exception_in_the_estimator_reaches_the_caller():
    with pytest.raises(KeyError, match="lost"):
        pmhmc.sample(acting_at_call(3000, lambda: {}["lost"]), draws=10**5, progress=False)


def test_ctrl_c_keeps_the_draws_so_far():
    model = acting_at_call(6000, lambda: os.kill(os.getpid(), signal.SIGINT))
    options = {"seed": 1, "chains": 1, "warmup": 100, "n_particles": 2, "progress": False}
    with pytest.warns(pmhmc.SamplingWarning, match="Interrupted: kept"):
        fit = pmhmc.sample(model, draws=10**6, **options)
    count = fit["posterior"].sizes["draw"]
    assert fit.attrs["interrupted"] and 500 < count < 10**6
    whole = pmhmc.sample(ByHand({"y": Y}), draws=500, **options)
    np.testing.assert_array_equal(fit["posterior"]["mean"][:, :500], whole["posterior"]["mean"])
