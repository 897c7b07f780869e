"""The response families' densities, as functions of the linear predictor eta."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, gammaln

from calibration.design import Array, Rows
from calibration.links import LINKS, log_chance_of_any, softplus
from calibration.priors import (
    DF,
    DISPERSION,
    GAMMA_SHAPE,
    PRECISION,
    SIGMA,
    WEIBULL_SHAPE,
    ZERO,
    OwnPrior,
)

Own = dict[str, Array]  # the family's own parameters, which broadcast against eta
DIFFERENCE_STEP = 0.01
LEAST_CHANCE = 1e-250


class Family(ABC):
    priors: tuple[OwnPrior, ...] = ()
    takes_links = False
    is_concave, is_normal = True, False  # in eta

    def __init__(self, link: str | None = None) -> None:
        self.link = LINKS[link or "logit"]

    @abstractmethod
    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        """Return the terms of the log density that depend on eta."""

    def constant(self, rows: Rows, own: Own) -> Array:
        """Return its other terms, but for those in the data alone."""
        return np.zeros(rows.y.shape)

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        """Return the kernel's derivative, and a weight of at least 0 for minus the second.

        They only place rules and proposals, so they need not be exact.
        """
        low, mid, high = (self.kernel(rows, eta + k * DIFFERENCE_STEP, own) for k in (-1, 0, 1))
        curvature = (2 * mid - low - high) / DIFFERENCE_STEP**2
        return (high - low) / (2 * DIFFERENCE_STEP), np.maximum(curvature, 0)

    def steepness(self, own: Own) -> Array | float:
        """Return about how many times the third derivative can exceed the second."""
        return 1.0

    @abstractmethod
    def guess(self, rows: Rows, own: Own) -> Array:
        """Return the eta that roughly fits each row."""

    def centre(self, rows: Rows) -> float:
        """Return the eta on which the default priors are centred."""
        return float(self.guess(Rows(*(column.sum() for column in rows)), {}))

    def unit(self, rows: Rows) -> float:
        """Return the scale of the default priors."""
        return self.link.unit

    def ends(self, rows: Rows) -> tuple[Array, Array]:
        """Mark the rows that the lowest eta fits best, and those that the highest does."""
        return np.zeros(len(rows.y), bool), np.zeros(len(rows.y), bool)


class Binomial(Family):
    takes_links = True

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        if self.link is LINKS["logit"]:
            return rows.y * eta - rows.trials * softplus(eta)
        failures = rows.trials - rows.y
        return rows.y * self.link.log_chance(eta) + failures * self.link.log_complement(eta)

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        if type(self) is not Binomial or self.link is not LINKS["logit"]:
            return super().slopes(rows, eta, own)
        chance = 1 / (1 + np.exp(np.minimum(-eta, 600)))
        mean = rows.trials * chance
        return rows.y - mean, mean * (1 - chance)

    def guess(self, rows: Rows, own: Own) -> Array:
        return self.link.predictor((rows.y + 0.5) / (rows.trials + 1))

    def ends(self, rows: Rows) -> tuple[Array, Array]:
        return rows.y == 0, rows.y == rows.trials


def _beta_shapes(family: Family, eta: Array, own: Own) -> tuple[Array, Array]:
    chances = family.link.chance(eta), family.link.complement(eta)
    a, b = (own["precision"] * np.maximum(each, LEAST_CHANCE) for each in chances)
    return a, b


class BetaBinomial(Binomial):
    priors, is_concave = (PRECISION,), False

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        a, b = _beta_shapes(self, eta, own)
        return gammaln(rows.y + a) - gammaln(a) + gammaln(rows.trials - rows.y + b) - gammaln(b)

    def constant(self, rows: Rows, own: Own) -> Array:
        return gammaln(own["precision"]) - gammaln(own["precision"] + rows.trials)


class Ordinal(Binomial):
    """Its own values are the thresholds `below` and `above` each row's level."""

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        return self.link.log_between(own["below"] - eta, own["above"] - eta)

    def guess(self, rows: Rows, own: Own) -> Array:
        inner = (own["below"] + own["above"]) / 2
        return np.select(self.ends(rows), [own["above"] - 0.5, own["below"] + 0.5], inner)

    def centre(self, rows: Rows) -> float:
        return 0.0


class Counts(Family):
    @abstractmethod
    def hazard(self, eta: Array, own: Own) -> Array:
        """Return minus the log of the chance of 0, before any zeros are added or taken."""

    def guess(self, rows: Rows, own: Own) -> Array:
        return np.log((rows.y + 0.5) / rows.trials)

    def ends(self, rows: Rows) -> tuple[Array, Array]:
        return rows.y == 0, rows.y < 0


class Poisson(Counts):
    def hazard(self, eta: Array, own: Own) -> Array:
        return np.exp(np.minimum(eta, 600))

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        return rows.y * eta - self.hazard(eta, own)

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return rows.y - mean, mean


class NegativeBinomial(Counts):
    priors = (DISPERSION,)

    def hazard(self, eta: Array, own: Own) -> Array:
        return own["dispersion"] * np.log1p(np.exp(np.minimum(eta, 600)) / own["dispersion"])

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        eta = np.minimum(eta, 600)  # as in the hazard, or the density would rise again beyond it
        return rows.y * eta - (rows.y / own["dispersion"] + 1) * self.hazard(eta, own)

    def constant(self, rows: Rows, own: Own) -> Array:
        size = own["dispersion"]
        return gammaln(rows.y + size) - gammaln(size) - rows.y * np.log(size)

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        chance = expit(eta - np.log(own["dispersion"]))
        mean = (rows.y + own["dispersion"]) * chance
        return rows.y - mean, mean * (1 - chance)


class _WithZeros(Counts):
    plain: Counts
    is_concave = False

    def hazard(self, eta: Array, own: Own) -> Array:
        return self.plain.hazard(eta, own)

    def constant(self, rows: Rows, own: Own) -> Array:
        positive = self.plain.constant(rows, own) + np.log1p(-own["zero"])
        return np.where(rows.y > 0, positive, np.log(own["zero"]))


class ZeroInflated(_WithZeros):
    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        plain = self.plain.kernel(rows, eta, own)
        at_zero = np.log1p((1 / own["zero"] - 1) * np.exp(np.clip(plain, -100, 0)))
        return np.where(rows.y > 0, plain, at_zero)


class Hurdle(_WithZeros):
    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        eta = np.maximum(eta, -200)  # the count is surely 1 there, and the hazard must not be 0
        truncated = self.plain.kernel(rows, eta, own) - log_chance_of_any(self.hazard(eta, own))
        return np.where(rows.y > 0, truncated, 0)

    def ends(self, rows: Rows) -> tuple[Array, Array]:
        return rows.y == 1, rows.y < 0


class ZeroInflatedPoisson(ZeroInflated):
    plain, priors = Poisson(), (ZERO,)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    plain, priors = NegativeBinomial(), (DISPERSION, ZERO)


class HurdlePoisson(Hurdle):
    plain, priors, is_concave = Poisson(), (ZERO,), True


class HurdleNegativeBinomial(Hurdle):
    plain, priors = NegativeBinomial(), (DISPERSION, ZERO)


class _Additive(Family):
    """The response, or its log, is eta plus noise."""

    least_unit = 0.0

    def guess(self, rows: Rows, own: Own) -> Array:
        return 1.0 * rows.y

    def centre(self, rows: Rows) -> float:
        return float(self.guess(rows, {}).mean())

    def unit(self, rows: Rows) -> float:
        squares = (self.guess(rows, {}) - self.centre(rows)) ** 2
        return max(float(np.sqrt(squares.mean())), self.least_unit)


class Gaussian(_Additive):
    priors, is_normal = (SIGMA,), True

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        return -0.5 * ((self.guess(rows, own) - eta) / own["sigma"]) ** 2 - np.log(own["sigma"])

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        weights = np.ones_like(eta) / own["sigma"] ** 2
        return weights * (self.guess(rows, own) - eta), weights


class LogNormal(Gaussian):
    def guess(self, rows: Rows, own: Own) -> Array:
        return np.log(rows.y)


class StudentT(_Additive):
    priors, is_concave = (SIGMA, DF), False

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        df = own["df"]
        return -(df + 1) / 2 * np.log1p((rows.y - eta) ** 2 / (df * own["sigma"] ** 2))

    def constant(self, rows: Rows, own: Own) -> Array:
        df, sigma = own["df"], own["sigma"] * np.ones(rows.y.shape)
        return gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df) / 2 - np.log(sigma)

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        """The weights are those of reweighted least squares, scaled to average the information."""
        df, residuals = own["df"], rows.y - eta
        weights = (df + 1) / (df * own["sigma"] ** 2 + residuals**2)
        return weights * residuals, weights * (df + 1) / (df + 3)

    def steepness(self, own: Own) -> Array | float:
        return 1 / own["sigma"].mean(axis=0)


class _Times(_Additive):
    least_unit = 1.0

    def guess(self, rows: Rows, own: Own) -> Array:
        return np.log(rows.y)

    def centre(self, rows: Rows) -> float:
        return float(np.log(rows.y.sum() / rows.events.sum()))


class Gamma(_Times):
    priors = (GAMMA_SHAPE,)

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        return -own["shape"] * (eta + rows.y * np.exp(-eta))

    def constant(self, rows: Rows, own: Own) -> Array:
        return own["shape"] * np.log(own["shape"] * rows.y) - gammaln(own["shape"])

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        weights = own["shape"] * rows.y * np.exp(-eta)
        return weights - own["shape"], weights


class Weibull(_Times):
    priors = (WEIBULL_SHAPE,)

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        log_hazard = own["shape"] * (np.log(rows.y) - eta)
        return rows.events * log_hazard - np.exp(log_hazard)

    def constant(self, rows: Rows, own: Own) -> Array:
        return rows.events * np.log(own["shape"])

    def slopes(self, rows: Rows, eta: Array, own: Own) -> tuple[Array, Array]:
        hazard = np.exp(own["shape"] * (np.log(rows.y) - eta))
        return own["shape"] * (hazard - rows.events), own["shape"] ** 2 * hazard

    def steepness(self, own: Own) -> Array | float:
        return own["shape"].max(axis=0)

    def ends(self, rows: Rows) -> tuple[Array, Array]:
        return rows.y < 0, rows.events == 0


class Beta(Family):
    priors, takes_links, is_concave = (PRECISION,), True, False

    def kernel(self, rows: Rows, eta: Array, own: Own) -> Array:
        a, b = _beta_shapes(self, eta, own)
        return a * np.log(rows.y) + b * np.log1p(-rows.y) - gammaln(a) - gammaln(b)

    def constant(self, rows: Rows, own: Own) -> Array:
        return gammaln(own["precision"]) * np.ones(rows.y.shape)

    def guess(self, rows: Rows, own: Own) -> Array:
        return self.link.predictor(np.clip(rows.y, 0.01, 0.99))

    def centre(self, rows: Rows) -> float:
        return float(self.link.predictor(rows.y.mean()))


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Binomial,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "ordinal": Ordinal,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
    "hurdle_poisson": HurdlePoisson,
    "hurdle_negative_binomial": HurdleNegativeBinomial,
    "beta_binomial": BetaBinomial,
    "weibull": Weibull,
    "gamma": Gamma,
    "beta": Beta,
    "log_normal": LogNormal,
    "student_t": StudentT,
}
