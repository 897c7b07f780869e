"""Response families for mixed models, each with its usual link."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy
from scipy.special import logit

from pmhmc.errors import InputError, suggest
from pmhmc.models import large_counts
from pmhmc.models.declarations import Declarations
from pmhmc.parameters.laws import POSITIVE
from pmhmc.symbolic.formulas import Expression, normal_log_density, softplus

# The quick forms subtract terms of size count * log(count), and lose about 1e-10 at this count.
LARGEST_ORDINARY_COUNT = 1e5


@dataclass(frozen=True)
class Family:
    """`log_density` takes y, trials, the linear predictor and the dispersion, as formulas."""

    response: Literal["binary", "binomial", "count", "real"]
    log_density: Callable[..., Expression]
    # The linear predictor, without its offset, that one constant would fit to (y, trials, offset).
    typical_link: Callable[[np.ndarray, np.ndarray, np.ndarray], float]
    declare_dispersion: Callable[[Declarations, float], Expression] = lambda *_: None
    log_density_of_large_counts: Callable[..., Expression] | None = None

    def log_density_for(self, y: np.ndarray, trials: np.ndarray | None) -> Callable:
        """Return the quickest form of the log density that is accurate on these data."""
        largest = np.max(y if trials is None else np.maximum(y, trials))
        if self.log_density_of_large_counts and largest > LARGEST_ORDINARY_COUNT:
            return self.log_density_of_large_counts
        return self.log_density


def _log_factorial(n: Expression) -> Expression:
    return sympy.loggamma(n + 1)


def bernoulli_log_density(y: Expression, eta: Expression) -> Expression:
    return y * eta - softplus(eta)


def _binomial(y: Expression, trials: Expression, eta: Expression, _: None) -> Expression:
    ways = _log_factorial(trials) - _log_factorial(y) - _log_factorial(trials - y)
    return y * eta - trials * softplus(eta) + ways


def _poisson(y: Expression, _: Expression, eta: Expression, __: None) -> Expression:
    return y * eta - sympy.exp(eta) - _log_factorial(y)


def _negative_binomial(
    y: Expression, _: Expression, eta: Expression, size: Expression
) -> Expression:
    """Mean exp(eta), variance mean + mean^2 / size."""
    log_odds = eta - sympy.log(size)
    ways = sympy.loggamma(y + size) - sympy.loggamma(size) - _log_factorial(y)
    return y * log_odds - (y + size) * softplus(log_odds) + ways


def _log_odds(y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> float:
    return float(logit((y.sum() + 0.5) / (trials.sum() + 1)) - offset.mean())


def _log_rate(y: np.ndarray, _: np.ndarray, offset: np.ndarray) -> float:
    return float(np.log(y.sum() + 0.5) - np.logaddexp.reduce(offset))


def _declare_size(declarations: Declarations, _: float) -> Expression:
    return declarations.scalar("dispersion", "log_normal(1, 2.5)", 2.0, domain=POSITIVE)


def _declare_noise(declarations: Declarations, unit: float) -> Expression:
    prior = f"half_normal({2.5 * unit:.3g})"
    return declarations.scales("sigma", {}, prior, unit / 2, variance="noise_variance")[0]


FAMILIES = {
    "bernoulli": Family("binary", lambda y, _, eta, __: bernoulli_log_density(y, eta), _log_odds),
    "binomial": Family(
        "binomial", _binomial, _log_odds, log_density_of_large_counts=large_counts.binomial
    ),
    "poisson": Family(
        "count", _poisson, _log_rate, log_density_of_large_counts=large_counts.poisson
    ),
    "negative_binomial": Family(
        "count", _negative_binomial, _log_rate, _declare_size, large_counts.negative_binomial
    ),
    "gaussian": Family(
        "real",
        lambda y, _, eta, sigma: normal_log_density(y, eta, sigma),
        lambda y, _, offset: float(np.mean(y - offset)),
        _declare_noise,
    ),
}

# What R, brms, glmmTMB and statsmodels call the families, in lower case and without punctuation.
_OTHER_NAMES = {
    "bernoulli": "binary logistic logit",
    "binomial": "binom",
    "poisson": "pois count",
    "negative_binomial": "nb nb2 nbinom nbinom2 negbin negbin2 negbinom negbinomial glmernb",
    "gaussian": "normal norm gauss linear lmer",
}
# Near in spelling to a family here, but other laws, so "did you mean" would mislead.
_OTHER_LAWS = re.compile(
    r"nb1|nbinom1|negbin1|probit|cloglog|quasi|beta|zero|hurdle|trunc|inverse|lognormal|gamma"
    r"|^zi|student|^(gen|com)pois|multinomial"
)


def family_named(name: object) -> Family:
    """Return a family, or raise an InputError that gives its name here."""
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name]
    plain = re.sub(r"[^a-z0-9]", "", str(name).lower())
    advice = suggest(name, FAMILIES)
    if _OTHER_LAWS.search(plain):
        advice = f"Write it as a LatentModel, or choose from: {', '.join(FAMILIES)}."
    for ours, others in _OTHER_NAMES.items():
        if plain in (ours.replace("_", ""), *others.split()):
            advice = f"Its name here is {ours!r}."
    raise InputError(f"There is no family {name!r}. {advice}")
