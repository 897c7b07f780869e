"""The suite's problems that are not built in. The plain targets know their own laws exactly."""

from typing import Any, ClassVar

import numpy as np
from sympy import exp

from pmhmc.models import Density, LatentModel, Normal, normal_log_density

Moments = tuple[np.ndarray, np.ndarray]


class EightSchools(LatentModel):
    """The data are coaching effects and their standard errors, from Rubin (1981)."""

    priors: ClassVar = {"mu": "normal(0, 5)", "tau": "half_cauchy(5)"}

    def latent(self, theta: Any) -> Normal:
        return Normal(theta.mu, theta.tau)

    def log_density(self, theta: Any, x: Any, row: Any) -> Any:
        return normal_log_density(row.effect, x, row.se)


class Funnel(Density):
    """Neal's: x[0] is normal(0, 3), and is the log variance of the other nine."""

    size = 10

    def log_density(self, x: Any) -> Any:
        return -(x[0] ** 2) / 18 - (9 * x[0] + exp(-x[0]) * sum(x[1:] ** 2)) / 2

    def exact_moments(self) -> Moments:
        """The others have a kurtosis of 24,000, so that even exact draws would miss their sd."""
        return np.zeros(self.size), np.array([3.0] + 9 * [np.nan])

    def exact_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        log_variance = rng.normal(0, 3, (count, 1))
        return np.hstack([log_variance, rng.normal(0, np.exp(log_variance / 2), (count, 9))])


class Banana(Density):
    """x[0] is normal(0, 10), and x[1] is standard normal about a parabola in it."""

    size = 2

    def log_density(self, x: Any) -> Any:
        return -(x[0] ** 2) / 200 - (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2

    def exact_moments(self) -> Moments:
        return np.zeros(2), np.sqrt([100, 1 + 2 * (0.03 * 100) ** 2])

    def exact_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        first = rng.normal(0, 10, count)
        return np.column_stack([first, rng.normal(0.03 * (first**2 - 100))])


class IllConditioned(Density):
    """A normal law with sds from 0.01 to 10, and correlations of 0.95 to the power of the lag."""

    size = 20
    sds, correlation = np.geomspace(0.01, 10, size), 0.95

    def log_density(self, x: Any) -> Any:
        z = x / self.sds
        innovations = z[1:] - self.correlation * z[:-1]
        return -(z[0] ** 2 + sum(innovations**2) / (1 - self.correlation**2)) / 2

    def exact_moments(self) -> Moments:
        return np.zeros(self.size), self.sds

    def exact_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        lags = np.abs(np.subtract.outer(*2 * [np.arange(self.size)]))
        return self.sds * rng.multivariate_normal(
            np.zeros(self.size), self.correlation**lags, count
        )
