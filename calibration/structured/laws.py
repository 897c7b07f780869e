"""The priors that a problem states. Each has a real coordinate, which is 0 at a typical value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from calibration.design import Array
from calibration.links import softplus
from calibration.priors import ATANH_BOUNDS, LOG_SD_BOUNDS


class Law(ABC):
    """`str` gives it as pmhmc reads it."""

    bounds = ATANH_BOUNDS

    @abstractmethod
    def value(self, x: Array) -> Array: ...

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return that of the coordinate, up to a constant."""


@dataclass(frozen=True)
class HalfNormal(Law):
    """Its scale is `width` times `unit`."""

    width: float
    unit: float
    bounds = LOG_SD_BOUNDS

    def value(self, x: Array) -> Array:
        return self.unit * np.exp(x)

    def log_density(self, x: Array) -> Array:
        return x - 0.5 * (np.exp(x) / self.width) ** 2

    def __str__(self) -> str:
        return f"half_normal({self.width * self.unit:.8g})"


@dataclass(frozen=True)
class LogNormal(Law):
    median: float
    sd: float

    def value(self, x: Array) -> Array:
        return self.median * np.exp(x)

    def log_density(self, x: Array) -> Array:
        return -0.5 * (x / self.sd) ** 2

    def __str__(self) -> str:
        return f"log_normal({np.log(self.median):.8g}, {self.sd:g})"


@dataclass(frozen=True)
class Beta(Law):
    a: float
    b: float
    bounds = (-18.0, 18.0)

    def value(self, x: Array) -> Array:
        return expit(x)

    def log_density(self, x: Array) -> Array:
        return self.a * x - (self.a + self.b) * softplus(x)

    def __str__(self) -> str:
        return f"beta({self.a:g}, {self.b:g})"


@dataclass(frozen=True)
class AnyCorrelation(Law):
    def value(self, x: Array) -> Array:
        return np.tanh(x)

    def log_density(self, x: Array) -> Array:
        return -2 * np.log(np.cosh(x))

    def __str__(self) -> str:
        return "uniform(-1, 1)"
