"""Response families: how each is simulated, and its density as a function of the predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, gammaln, logit

Array = np.ndarray


@dataclass(frozen=True)
class Rows:
    """A simulated response, with each row's Fisher information on its predictor."""

    y: Array
    trials: Array
    information: Array
    description: str


@dataclass(frozen=True)
class Extra:
    """A family's own positive parameter. `unit` is the scale s of the default priors."""

    name: str
    log_prior: Callable[[Array, float], Array]  # of its logarithm, given the unit
    starts: Callable[[float], tuple[float, float, float]]  # from noisy rows to quiet ones
    # Costly terms of the log density in (y, extra) alone, taken once for each distinct y.
    log_constant: Callable[[Array, Array], Array] | None = None
    compared_as_log: bool = False

    @property
    def label(self) -> str:
        return f"log {self.name}" if self.compared_as_log else self.name


@dataclass(frozen=True)
class Family:
    """`kernel` and `slopes` take y, trials, the linear predictor and the extra parameter."""

    kernel: Callable[..., Array]  # the log density, but for constants
    slopes: Callable[..., tuple[Array, Array]]  # its derivative, and minus the second
    link: Callable[[Array, Array], Array]  # the predictor that roughly fits (y, trials)
    simulate: Callable[[np.random.Generator, Array], Rows]  # given a centred predictor
    support: Literal["trials", "counts", "real"]
    response: str = "y"
    extra: Extra | None = None
    is_normal: bool = False


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _logistic_kernel(y: Array, trials: Array, eta: Array, _: Array) -> Array:
    return y * eta - trials * (np.maximum(eta, 0) + np.log(1 + np.exp(-np.abs(eta))))


def _logistic_slopes(y: Array, trials: Array, eta: Array, _: Array) -> tuple[Array, Array]:
    chance = 1 / (1 + np.exp(-eta))
    mean = trials * chance
    return y - mean, mean * (1 - chance)


def _poisson_slopes(y: Array, _: Array, eta: Array, __: Array) -> tuple[Array, Array]:
    mean = np.exp(eta)
    return y - mean, mean


def _log_odds(y: Array, trials: Array) -> Array:
    return logit((y + 0.5) / (trials + 1))


def _log_rate(y: Array, trials: Array) -> Array:
    return np.log((y + 0.5) / trials)


def _successes(rng: np.random.Generator, trials: Array, eta: Array) -> Rows:
    chance = expit(eta + rng.uniform(-2.5, 2.5))
    y = rng.binomial(trials, chance)
    words = f"{y.sum()} of {trials.sum()} trials succeed"
    return Rows(y, trials, trials * chance * (1 - chance), words)


def _binomial_rows(rng: np.random.Generator, eta: Array) -> Rows:
    trials = 1 + rng.poisson(log_uniform(rng, 2, 300) * rng.gamma(4, 1 / 4, len(eta)))
    return _successes(rng, trials, eta)


def _counts(rng: np.random.Generator, eta: Array, size: float = np.inf) -> Rows:
    mean = log_uniform(rng, 0.2, 500) * np.exp(np.minimum(eta, 20))
    y = rng.poisson(mean if np.isinf(size) else rng.gamma(size, mean / size))
    words = f"median count {np.median(y):.0f}, dispersion {size:.3g}"
    return Rows(y, np.ones_like(y), mean / (1 + mean / size), words)


def _negative_binomial_rows(rng: np.random.Generator, eta: Array) -> Rows:
    return _counts(rng, eta, np.inf if rng.random() < 0.2 else log_uniform(rng, 0.3, 100))


def _gaussian_rows(rng: np.random.Generator, eta: Array) -> Rows:
    sigma, unit = log_uniform(rng, 0.1, 3), rng.choice([1e-3, 1, 1, 1, 30, 1e4])
    y = unit * (rng.choice([0, 3, 100]) + eta + sigma * rng.normal(size=len(eta)))
    ones = np.ones_like(y)
    return Rows(y, ones, ones / sigma**2, f"sigma {sigma:.2g}, y in units of {unit:g}")


DISPERSION = Extra(
    "dispersion",
    log_prior=lambda log_size, _: -0.5 * ((log_size - 1) / 2.5) ** 2,
    starts=lambda _: (1, 5, 30),
    log_constant=lambda y, size: gammaln(y + size) - gammaln(size) - y * np.log(size),
    compared_as_log=True,
)
SIGMA = Extra(
    "sigma",
    log_prior=lambda log_sigma, unit: log_sigma - 0.5 * (np.exp(log_sigma) / (2.5 * unit)) ** 2,
    starts=lambda unit: (unit, unit / 2, unit / 10),
)

FAMILIES = {
    "gaussian": Family(
        lambda y, _, eta, sigma: -0.5 * ((y - eta) / sigma) ** 2 - np.log(sigma),
        lambda y, _, eta, sigma: ((y - eta) / sigma**2, np.ones_like(eta) / sigma**2),
        lambda y, trials: y / trials,
        _gaussian_rows,
        "real",
        extra=SIGMA,
        is_normal=True,
    ),
    "bernoulli": Family(
        _logistic_kernel,
        _logistic_slopes,
        _log_odds,
        lambda rng, eta: _successes(rng, np.ones(len(eta), int), eta),
        "trials",
    ),
    "binomial": Family(
        _logistic_kernel, _logistic_slopes, _log_odds, _binomial_rows, "trials", "cbind(y, n - y)"
    ),
    "poisson": Family(
        lambda y, _, eta, __: y * eta - np.exp(eta),
        _poisson_slopes,
        _log_rate,
        _counts,
        "counts",
    ),
    "negative_binomial": Family(
        lambda y, _, eta, size: y * eta - (y + size) * np.log1p(np.exp(eta) / size),
        lambda y, _, eta, size: _logistic_slopes(y, y + size, eta - np.log(size), size),
        _log_rate,
        _negative_binomial_rows,
        "counts",
        extra=DISPERSION,
    ),
}
