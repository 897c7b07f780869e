"""Links for chances, each given by its distribution function F."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtr, ndtri

from calibration.design import Array


@dataclass(frozen=True)
class Link:
    """`unit` is the sd of F over that of the logistic law."""

    chance: Callable[[Array], Array]
    complement: Callable[[Array], Array]
    predictor: Callable[[Array], Array]
    log_chance: Callable[[Array], Array]
    log_complement: Callable[[Array], Array]
    log_between: Callable[[Array, Array], Array]  # log(F(upper) - F(lower))
    unit: float


def softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log(1 + np.exp(-np.abs(x)))


def log_chance_of_any(hazard: Array) -> Array:
    return np.log(-np.expm1(-hazard))


def _logistic_between(lower: Array, upper: Array) -> Array:
    return log_chance_of_any(upper - lower) - softplus(-upper) - softplus(lower)


def _normal_between(lower: Array, upper: Array) -> Array:
    # Mirrored into the left tail, where F keeps its digits.
    low, high = log_ndtr(np.minimum(lower, -upper)), log_ndtr(np.minimum(upper, -lower))
    return high + log_chance_of_any(high - low)


def _hazard(eta: Array) -> Array:
    return np.exp(np.clip(eta, -600, 600))


def _extreme_value_between(lower: Array, upper: Array) -> Array:
    passed = _hazard(lower)
    return log_chance_of_any(_hazard(upper) - passed) - passed


LINKS = {
    "logit": Link(
        chance=expit,
        complement=lambda eta: expit(-eta),
        predictor=logit,
        log_chance=lambda eta: -softplus(-eta),
        log_complement=lambda eta: -softplus(eta),
        log_between=_logistic_between,
        unit=1.0,
    ),
    "probit": Link(
        chance=ndtr,
        complement=lambda eta: ndtr(-eta),
        predictor=ndtri,
        log_chance=log_ndtr,
        log_complement=lambda eta: log_ndtr(-eta),
        log_between=_normal_between,
        unit=np.sqrt(3) / np.pi,
    ),
    "cloglog": Link(
        chance=lambda eta: -np.expm1(-_hazard(eta)),
        complement=lambda eta: np.exp(-_hazard(eta)),
        predictor=lambda chance: np.log(-np.log1p(-chance)),
        log_chance=lambda eta: log_chance_of_any(_hazard(eta)),
        log_complement=lambda eta: -_hazard(eta),
        log_between=_extreme_value_between,
        unit=np.sqrt(0.5),
    ),
}
