"""Scalar parameters, and the map between their natural values and the sampler's theta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import expit, logit


class Density(IntEnum):
    """The forms of prior density that the compiled posterior knows, with their constants."""

    NORMAL = 0  # mean, sd
    STUDENT = 1  # centre, scale, degrees of freedom
    FREE_NORMAL = 2  # mean and sd of the log, or of the logit
    GAMMA = 3  # shape, rate
    INVERSE_GAMMA = 4  # shape, scale
    BETA = 5  # the two shapes, on (lower, upper)


@dataclass(frozen=True)
class Prior:
    density: Density
    constants: tuple[float, float, float]
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def has_flat_tails(self) -> bool:
        """Whether a log or logit can wander far where the likelihood has levelled off."""
        return self.density == Density.FREE_NORMAL and self.constants[1] >= 3

    def contains(self, value: float) -> bool:
        return self.lower < value < self.upper


@dataclass(frozen=True)
class Parameter:
    """`start` is a rough guess at the value, and `scale` the order of a change that matters.

    Theta is the value, its log or its logit, by the prior's bounds. With a `stretch_centre` c, that
    is c + sinh(theta) instead, which folds a long flat tail into a few units.
    """

    name: str
    prior: Prior
    start: float
    scale: float = 1.0
    stretch_centre: float = math.nan

    def value_at(self, theta: np.ndarray | float) -> Any:
        lower, upper = self.prior.lower, self.prior.upper
        free = theta if math.isnan(self.stretch_centre) else self.stretch_centre + np.sinh(theta)
        if lower == -math.inf:
            return free
        return lower + (np.exp(free) if upper == math.inf else (upper - lower) * expit(free))

    def theta_at(self, value: float) -> float:
        lower, upper = self.prior.lower, self.prior.upper
        if upper < math.inf:
            value = logit((value - lower) / (upper - lower))
        elif lower > -math.inf:
            value = math.log(value - lower)
        return value if math.isnan(self.stretch_centre) else math.asinh(value - self.stretch_centre)


def to_values(parameters: Sequence[Parameter], theta: np.ndarray) -> np.ndarray:
    """Map the last axis of `theta` to natural values."""
    with np.errstate(over="ignore"):
        return np.stack([p.value_at(theta[..., j]) for j, p in enumerate(parameters)], axis=-1)


def to_theta(parameters: Sequence[Parameter], values: np.ndarray) -> np.ndarray:
    return np.array([p.theta_at(value) for p, value in zip(parameters, values, strict=True)])
