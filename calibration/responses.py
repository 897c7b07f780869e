"""Simulated responses of each family, about as varied as real ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import expit, logit

from calibration.design import Array
from calibration.links import Link

# Shares are recorded to this many decimals, and kept off 0 and 1.
SHARE_DECIMALS = 6


@dataclass(frozen=True)
class Truth:
    """A centred predictor, its link, and each row's shift of an own parameter's log or logit."""

    eta: Array
    link: Link
    shifts: dict[str, Array] = field(default_factory=dict)

    def varied(self, name: str, typical: float) -> Array:
        return typical * np.exp(self.shifts.get(name, 0 * self.eta))

    def chances(self, rng: Generator) -> Array:
        origin = self.link.predictor(expit(rng.uniform(-2.5, 2.5)))
        return np.clip(self.link.chance(origin + self.link.unit * self.eta), 1e-12, 1 - 1e-12)


@dataclass(frozen=True)
class Response:
    """`information` is roughly each row's Fisher information on the centred predictor."""

    y: Array
    information: Array
    description: str
    trials: Array | int = 1
    events: Array | None = None


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sometimes_infinite(rng: Generator, low: float, high: float) -> float:
    return np.inf if rng.random() < 0.2 else log_uniform(rng, low, high)


def _successes(rng: Generator, truth: Truth, trials: Array, precision: float = np.inf) -> Response:
    chance, varied = truth.chances(rng), truth.varied("precision", precision)
    information = trials * chance * (1 - chance) / (1 + (trials - 1) / (1 + varied))
    if precision < np.inf:
        chance = rng.beta(varied * chance, varied * (1 - chance))
    y = rng.binomial(trials, chance)
    words = f"{y.sum()} of {trials.sum()} trials succeed, precision {precision:.3g}"
    return Response(y, information, words, trials)


def _binomial(rng: Generator, truth: Truth, is_overdispersed: bool = False) -> Response:
    precision = _sometimes_infinite(rng, 1, 200) if is_overdispersed else np.inf
    trials = 1 + rng.poisson(log_uniform(rng, 2, 300) * rng.gamma(4, 1 / 4, len(truth.eta)))
    return _successes(rng, truth, trials, precision)


def _ordinal(rng: Generator, truth: Truth) -> Response:
    n, levels = len(truth.eta), round(log_uniform(rng, 2.8, 11.4))
    shares = rng.dirichlet(np.full(levels, log_uniform(rng, 0.7, 10)))
    latent = truth.link.unit * truth.eta + truth.link.predictor(rng.random(n))
    cuts = np.quantile(latent, shares.cumsum()[:-1])
    _, y, counts = np.unique(np.digitize(latent, cuts), return_inverse=True, return_counts=True)
    words = f"{len(counts)} levels, the rarest with {counts.min()}"
    return Response(y, np.full(n, 0.3), words, max(int(y.max()), 1))


def _counts(
    rng: Generator, truth: Truth, is_overdispersed: bool, is_truncated: bool = False
) -> Response:
    size = _sometimes_infinite(rng, 0.3, 100) if is_overdispersed else np.inf
    mean = log_uniform(rng, 0.2, 500) * np.exp(np.clip(truth.eta, -15, 15))
    sizes = truth.varied("dispersion", size)
    if is_truncated:
        is_poisson = np.isinf(size)
        law = stats.poisson(mean) if is_poisson else stats.nbinom(sizes, sizes / (sizes + mean))
        y = np.maximum(law.isf(rng.random(len(mean)) * law.sf(0)), 1).astype(int)
    else:
        y = rng.poisson(mean if np.isinf(size) else rng.gamma(sizes, mean / sizes))
    words = f"median count {np.median(y):.0f}, dispersion {size:.3g}"
    return Response(y, mean / (1 + mean / sizes), words)


def _with_zeros(rng: Generator, truth: Truth, is_overdispersed: bool, is_hurdle: bool) -> Response:
    zero = 0.0 if rng.random() < 0.25 and not is_hurdle else log_uniform(rng, 0.04, 0.7)
    counts = _counts(rng, truth, is_overdispersed, is_hurdle)
    is_kept = rng.random(len(counts.y)) >= expit(logit(zero) + truth.shifts.get("zero", 0))
    words = f"{counts.description}, zero {zero:.2g}"
    return Response(counts.y * is_kept, counts.information * (1 - zero), words)


def _real(rng: Generator, truth: Truth, has_outliers: bool = False) -> Response:
    sigma, unit = log_uniform(rng, 0.1, 3), rng.choice([1e-3, 1, 1, 1, 30, 1e4])
    origin, n = rng.choice([0, 3, 100]), len(truth.eta)
    df = _sometimes_infinite(rng, 2, 30) if has_outliers else np.inf
    sigmas = truth.varied("sigma", sigma)
    noise = rng.normal(size=n) if np.isinf(df) else rng.standard_t(df, n)
    y = unit * (origin + truth.eta + sigmas * noise)
    return Response(y, sigmas**-2, f"sigma {sigma:.2g}, df {df:.2g}, y in units of {unit:g}")


def _positive_unit(rng: Generator) -> float:
    return float(rng.choice([1e-3, 1, 1, 365, 1e5]))


def _log_normal(rng: Generator, truth: Truth) -> Response:
    sigma, unit, shrinkage = log_uniform(rng, 0.1, 3), _positive_unit(rng), log_uniform(rng, 0.1, 1)
    sigmas = truth.varied("sigma", sigma)
    y = unit * np.exp(shrinkage * rng.normal(truth.eta, sigmas))
    words = f"sigma {sigma:.2g}, all logs times {shrinkage:.2g}, y in units of {unit:g}"
    return Response(y, sigmas**-2, words)


def _gamma(rng: Generator, truth: Truth) -> Response:
    shape, unit = log_uniform(rng, 0.5, 100), _positive_unit(rng)
    shapes = truth.varied("shape", shape)
    y = unit * np.exp(truth.eta) * rng.gamma(shapes, 1 / shapes)
    return Response(y, shapes, f"shape {shape:.2g}, y in units of {unit:g}")


def _weibull(rng: Generator, truth: Truth) -> Response:
    shape, unit = log_uniform(rng, 0.5, 5), _positive_unit(rng)
    censored, has_dropouts = rng.choice([0, 0.2, 0.5, 0.7, 0.9]), rng.random() < 0.5
    shapes = truth.varied("shape", shape)
    times = unit * np.exp(truth.eta) * rng.weibull(shapes)
    stays = rng.uniform(0.1, 1, len(times)) if has_dropouts else 1
    ends = stays * np.quantile(times / stays, 1 - censored)
    words = f"shape {shape:.2g}, {censored:.0%} censored, y in units of {unit:g}"
    information = shapes**2 * (1 - censored)
    return Response(np.minimum(times, ends), information, words, events=1 * (times <= ends))


def _beta(rng: Generator, truth: Truth) -> Response:
    precision, mean = log_uniform(rng, 2, 300), truth.chances(rng)
    varied, least = truth.varied("precision", precision), 10.0**-SHARE_DECIMALS
    y = np.clip(
        rng.beta(varied * mean, varied * (1 - mean)).round(SHARE_DECIMALS), least, 1 - least
    )
    words = f"precision {precision:.3g}, median {np.median(y):.2g}"
    return Response(y, 1 + varied * mean * (1 - mean), words)


def _bernoulli(rng: Generator, truth: Truth) -> Response:
    return replace(_successes(rng, truth, np.ones(len(truth.eta), int)), trials=1)


SIMULATORS: dict[str, Callable[[Generator, Truth], Response]] = {
    "gaussian": _real,
    "bernoulli": _bernoulli,
    "binomial": _binomial,
    "poisson": partial(_counts, is_overdispersed=False),
    "negative_binomial": partial(_counts, is_overdispersed=True),
    "ordinal": _ordinal,
    "zero_inflated_poisson": partial(_with_zeros, is_overdispersed=False, is_hurdle=False),
    "zero_inflated_negative_binomial": partial(_with_zeros, is_overdispersed=True, is_hurdle=False),
    "hurdle_poisson": partial(_with_zeros, is_overdispersed=False, is_hurdle=True),
    "hurdle_negative_binomial": partial(_with_zeros, is_overdispersed=True, is_hurdle=True),
    "beta_binomial": partial(_binomial, is_overdispersed=True),
    "weibull": _weibull,
    "gamma": _gamma,
    "beta": _beta,
    "log_normal": _log_normal,
    "student_t": partial(_real, has_outliers=True),
}
